"""The columns Z of a random term, whose coefficients vary by group."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import with_groups
from linkfit.columns.rows import UsableRows
from linkfit.data.chunk import Chunk
from linkfit.engine.shard import Shard
from linkfit.terms.effect import INTERCEPT
from linkfit.terms.kinds import RandomTerm
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import distinct, quote

NO_LEVEL = -1
_MOST_EFFECTS = 30


class RandomColumn(NamedTuple):
    """A column of ones, a numeric column, or the indicator of one level."""

    name: str  # of its random effect
    source: str = ""  # the input column, or none for the intercept
    level: int = NO_LEVEL
    center: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class RandomColumns:
    """Fits use them centred and scaled. That changes the basis of the effects' covariance, but not the model."""

    group: Categorical
    inputs: Inputs
    columns: list[RandomColumn]

    @property
    def names(self) -> list[str]:
        return distinct([column.name for column in self.columns])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of random effects and of groups."""
        return len(self.columns), len(self.group.levels)

    @property
    def centers(self) -> Vector:
        return np.array([column.center for column in self.columns])

    @property
    def scales(self) -> Vector:
        return np.array([column.scale for column in self.columns])

    @property
    def to_original(self) -> Array:
        """The map from a group's effects on these columns to those on the user's."""
        matrix = np.diag(1 / self.scales)
        matrix[0] -= self.centers / self.scales
        return matrix

    def added_to(self, shard: Shard, chunk: Chunk) -> Shard:
        values = self.inputs.of(chunk)
        z = np.ones((len(self.columns), chunk.count))
        for k, column in enumerate(self.columns):
            if column.level != NO_LEVEL:
                z[k] = values[column.source] == column.level
            elif column.source:
                z[k] = (values[column.source] - column.center) / column.scale
        return replace(with_groups(self.group, shard, chunk), slopes=z)


def random_columns(term: RandomTerm, rows: UsableRows, inputs: Inputs, labels: Mapping[str, str]) -> RandomColumns:
    group = rows.categorical(term.group)
    if len(group.levels) < 2:
        raise DataError(
            f"group_column {quote(group.name)} has a single group, so no variance between groups can be estimated."
        )
    columns = [RandomColumn(INTERCEPT)] if term.has_intercept else []
    for name in term.columns:
        if name not in inputs.columns:  # It was left out as constant or empty.
            continue
        if name in rows.summaries.numeric:
            columns.append(_slope(name, rows, term.has_intercept))
        else:
            # As with fixed effects, a factor loses its first level once something else spans the constant.
            loses_first = term.has_intercept or any(column.level != NO_LEVEL for column in columns)
            label = labels.get(name, name)
            indicators = [RandomColumn(f"{label}.{level}", name, k) for k, level in enumerate(inputs.levels(name))]
            columns += indicators[1:] if loses_first else indicators
    if not columns:
        raise DataError("None of the random_columns varies, so there is no random effect.")
    if len(columns) > _MOST_EFFECTS:
        raise LimitError(
            f"random_columns makes {len(columns)} random effects per group, but the limit is {_MOST_EFFECTS}."
        )
    return RandomColumns(group, inputs, columns)


def _slope(name: str, rows: UsableRows, has_intercept: bool) -> RandomColumn:
    """Only a random intercept can absorb a shift. Without one, the column is scaled by its root mean square."""
    moments = rows.summaries.numeric[name]
    if has_intercept:
        return RandomColumn(name, name, center=moments.mean, scale=moments.sd or 1.0)
    return RandomColumn(name, name, scale=math.hypot(moments.sd, moments.mean) or 1.0)
