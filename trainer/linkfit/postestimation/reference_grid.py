"""The grid of predictor values over which marginal means are taken, as emmeans has it.

The whole grid has a row for every combination of levels, which is far too many. But the mean of an effect's columns
depends only on the variables that it reads. So each effect is averaged over a small grid of just those.

For the means of a in y ~ a * b + c, the effect a:b has the small grid of a and b, in which the rows with one level of a
make a block. The effect c has the small grid of c, which is one block. A mean takes one block's average from each.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.limits import check_memory
from linkfit.linalg.grouped import consecutive
from linkfit.postestimation.model_matrix import ModelMatrix
from linkfit.postestimation.variables import Variable, focal_variable, typical_variables
from linkfit.results.record import Record
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.model import Rows
from linkfit_scorer.names import listing

Varying = tuple[str, ...]  # the variables of a small grid

_BYTES_PER_VALUE = 8 * 4  # The grid is copied a few times.


class ReferenceGrid(NamedTuple):
    """It has a mean for each combination of the focal variables' values. The first of them varies fastest."""

    focal: list[Variable]
    rows: Array  # (means, columns): the mean row of the model matrix
    offsets: Vector
    is_estimable: Array  # whether the training rows can tell each mean
    is_comparable: Array  # likewise for differences along the first variable, in which other terms cancel

    def labels(self) -> dict[str, Array]:
        positions = _combinations([len(variable) for variable in self.focal])
        return {variable.label: variable.shown[places] for variable, places in zip(self.focal, positions, strict=True)}


def reference_grid(record: Record, names: Sequence[str], at: Mapping[str, Any], offset: bool) -> ReferenceGrid:
    """`record` has no random effects. `names` are the focal columns, and `at` gives any columns their values."""
    variables = typical_variables(record, at, offset)
    focal = [focal_variable(record, name, variables) for name in names]
    if len({variable.name for variable in focal}) < len(focal):
        raise ParameterError(f"The column and `by` must differ, but they are {listing(names)}.")
    return _Averager(record, variables | {variable.name: variable for variable in focal}, focal, offset).grid()


@dataclass(frozen=True, eq=False)
class _Averager:
    record: Record
    variables: Mapping[str, Variable]
    focal: list[Variable]
    offset: bool

    def grid(self) -> ReferenceGrid:
        design = self.record.design
        mean_count = math.prod(map(len, self.focal))
        of_effects = [self._varying(effect.columns) for effect in design.effects]
        of_offset = self._varying([design.roles.offset] if self.offset and design.roles.offset else [])
        small_grids = list(dict.fromkeys([of_offset, *of_effects]))
        row_count = sum(math.prod(len(self.variables[name]) for name in varying) for varying in small_grids)
        size = row_count * len(self.record.model.columns) + (mean_count + len(small_grids)) * design.layout.width
        check_memory(_BYTES_PER_VALUE * size, "The grid of marginal means", "Choose some levels with `at`.")

        places, blocks, block_of_mean = self._stacked(small_grids)
        rows = self._encoded(places, len(blocks))
        means = ModelMatrix.of(self.record).means_by_group(rows.data, blocks)

        mean_rows = np.ones((mean_count, len(design.names)))
        is_estimable = np.ones(mean_count, bool)
        is_comparable = np.ones(mean_count, bool)
        for effect, span, varying in zip(design.effects, design.spans, of_effects, strict=True):
            mean_rows[:, span] = means[block_of_mean[varying], span]
            is_known = self._is_known(effect, span, rows, blocks, means)[block_of_mean[varying]]
            is_estimable &= is_known
            is_comparable &= is_known | (self.focal[0].name not in varying)
        offsets = (
            np.zeros(len(means)) if rows.offset is None else np.bincount(blocks, rows.offset) / np.bincount(blocks)
        )
        return ReferenceGrid(self.focal, mean_rows, offsets[block_of_mean[of_offset]], is_estimable, is_comparable)

    def _varying(self, columns: Sequence[str]) -> Varying:
        """Return the variables behind these columns that have several values, or are focal."""
        derivation = self.record.design.derivation
        focal_names = {variable.name for variable in self.focal}
        set_directly = [name for name in columns if name in self.variables]
        read = [*set_directly, *derivation.sources_of(name for name in columns if name not in set_directly)]
        return tuple(sorted({name for name in read if len(self.variables[name]) > 1 or name in focal_names}))

    def _stacked(self, small_grids: list[Varying]) -> tuple[dict[str, Array], Array, dict[Varying, Array]]:
        """Put the small grids one below the other. A block is the rows of one of them that a mean averages.

        Return each variable's positions among its values, each row's block, and for each grid the block of each mean.
        """
        focal_names = [variable.name for variable in self.focal]
        of_means = dict(zip(focal_names, _combinations(list(map(len, self.focal))), strict=True))
        grids = [
            dict(zip(varying, _combinations([len(self.variables[name]) for name in varying]), strict=True))
            for varying in small_grids
        ]
        lengths = [math.prod(len(self.variables[name]) for name in varying) for varying in small_grids]
        blocks = []
        block_of_mean = {}
        first_block = 0
        for varying, grid, length in zip(small_grids, grids, lengths, strict=True):
            in_rows = np.zeros(length, np.intp)
            in_means = np.zeros(math.prod(map(len, self.focal)), np.intp)
            for name in filter(grid.__contains__, focal_names):
                in_rows = in_rows * len(self.variables[name]) + grid[name]
                in_means = in_means * len(self.variables[name]) + of_means[name]
            blocks.append(first_block + in_rows)
            block_of_mean[varying] = first_block + in_means
            first_block += int(in_rows.max()) + 1

        places = {name: np.zeros(sum(lengths), np.intp) for name in self.variables}
        for grid, rows in zip(grids, consecutive(lengths), strict=True):
            for name, positions in grid.items():
                places[name][rows] = positions
        return places, np.concatenate(blocks), block_of_mean

    def _encoded(self, places: Mapping[str, Array], count: int) -> Rows:
        """No level is imputed here, so that a combination which training did not see stays recognizable."""
        model = self.record.model
        columns = tuple(replace(one, fill=None) if isinstance(one, Categorical) else one for one in model.columns)
        raw = {name: one.cells(places[name]) for name, one in self.variables.items() if not one.is_derived}
        rows = replace(model, columns=columns).encode(raw, offset=self.offset, count=count)
        if rows.invalid:
            raise DataError(f"{listing(rows.invalid)} is invalid at the grid's values. Give others with `at`.")
        derived = {name: one.values[places[name]] for name, one in self.variables.items() if one.is_derived}
        offset = derived.get(model.offset_column or "", rows.offset)
        return replace(rows, data=rows.data | derived, offset=offset)

    def _is_known(self, effect: Effect, span: slice, rows: Rows, blocks: Array, means: Array) -> Array:
        """For each block, whether the training rows tell the effect's mean there.

        They do not if it has a cell without rows, or a column that was dropped as collinear.
        """
        is_dropped = self.record.is_collinear[span]
        if isinstance(effect, FactorEffect):
            lacks_rows = np.bincount(blocks, effect.codes(rows.data) == len(effect.cells)) > 0
            if len(effect.factors) > 1:  # Its empty or repeated cells cost it columns, but the others are known.
                return ~lacks_rows
            return ~lacks_rows & ~means[:, span][:, is_dropped].any(axis=1)
        is_focal = self.focal[0].name in self._varying(effect.columns)
        return np.full(len(means), not (is_focal and isinstance(effect, NumericEffect) and is_dropped.any()))


def _combinations(sizes: Sequence[int]) -> Array:
    """Return every combination of positions, as (variables, combinations). The first varies fastest."""
    return np.indices(sizes[::-1]).reshape(len(sizes), math.prod(sizes))[::-1]
