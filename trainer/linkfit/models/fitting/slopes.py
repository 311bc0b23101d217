"""The columns whose coefficients vary by group, in a hierarchical model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import with_groups
from linkfit.data.chunk import Chunk
from linkfit.design.design import INTERCEPT
from linkfit.engine.shard import Shard
from linkfit.models.fitting.training import Training
from linkfit.parameters import HGLMParams
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import distinct, quote

_MOST_EFFECTS = 30


@dataclass(frozen=True, eq=False)
class Slopes:
    """Fits use them centred and scaled, which only turns T."""

    group: Categorical
    inputs: Inputs
    names: list[str]
    sources: list[tuple[str, int]]
    centers: Vector
    scales: Vector

    def extend(self, shard: Shard, chunk: Chunk) -> Shard:
        values, slopes = self.inputs.of(chunk), np.ones((len(self.names), chunk.count))
        for k, (name, level) in enumerate(self.sources):
            if name:
                slopes[k] = (values[name] - self.centers[k]) / self.scales[k] if level < 0 else values[name] == level
        return replace(with_groups(self.group, shard, chunk), slopes=slopes)

    @property
    def to_original(self) -> Array:
        matrix = np.diag(1 / self.scales)
        matrix[0] -= self.centers / self.scales
        return matrix


def slopes_of(training: Training, params: HGLMParams, random: tuple[str, ...]) -> Slopes:
    assert training.roles.group is not None
    group, known, inputs = (
        training.categorical(training.roles.group),
        training.summaries,
        Inputs(training.design.inputs),
    )
    if len(group.levels) < 2:
        raise DataError(
            f"group_column {quote(group.name)} has a single group, so no variance between groups can be estimated."
        )
    rows = [(INTERCEPT, ("", -1), 0.0, 1.0)] if params.random_intercept else []
    for name in random:
        if name in known.numeric and name in inputs.columns:
            spread = known.numeric[name]
            scale = spread.sd if params.random_intercept else math.hypot(spread.sd, spread.mean)
            rows.append((name, (name, -1), spread.mean * params.random_intercept, scale or 1.0))
        elif name in inputs.columns:
            has_base = params.random_intercept or any(level >= 0 for _, (_, level), _, _ in rows)
            rows += [(f"{name}.{level}", (name, k), 0.0, 1.0) for k, level in enumerate(inputs.levels(name))][has_base:]
    if not rows:
        raise DataError("None of the random_columns varies, so there is no random effect.")
    if len(rows) > _MOST_EFFECTS:
        raise LimitError(
            f"random_columns makes {len(rows)} random effects per group, but the limit is {_MOST_EFFECTS}."
        )
    is_repeated = params.weights_kind == "frequency" and known.weight > known.rows
    if training.family.is_least_squares and len(group.levels) == known.rows and not is_repeated:
        raise DataError(
            f"Every group in {quote(group.name)} has one row, so group and residual variance cannot be told apart."
        )
    names, sources, centers, scales = zip(*rows, strict=True)
    return Slopes(group, inputs, distinct(names), list(sources), np.array(centers), np.array(scales))
