"""Lets folds share their passes though each fills in missing numbers with its own mean.

A fold's column is that of all rows, plus the difference of the two means wherever the value was missing. So the shared
rows get one indicator for each such column, whose coefficient is that difference times the column's own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import Chunk, is_missing
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.engine.folds import Imputation
from linkfit.engine.loss import ShardedLoss
from linkfit.fitting.objective import Objective
from linkfit.terms.parametric.effects import NumericEffect
from linkfit_scorer.model.columns import Numeric

_INDICATOR = "\0missing "  # No column's name starts so.


def imputed_by_mean(objective: Objective) -> list[str]:
    training = objective.data.training
    summaries = training.rows.summaries
    plugs = training.specification.missing.plugs
    numbers = [name for name in objective.design.inputs if name in summaries.numeric]
    return [name for name in numbers if summaries.missing(name) and name not in plugs]


@dataclass(frozen=True, eq=False)
class SharedImputation:
    whole: Objective
    effects: list[NumericEffect]  # of the imputed columns, each of which is in no other
    positions: Array  # of their coefficients
    loss: ShardedLoss  # whose further coefficients are those of the indicators

    @staticmethod
    def of(whole: Objective) -> "SharedImputation":
        names = imputed_by_mean(whole)
        design = whole.design
        found = {
            span.start: effect
            for effect, span in zip(design.effects, design.spans, strict=True)
            if isinstance(effect, NumericEffect) and effect.columns[0] in names
        }
        own = whole.index.positions[list(found)]
        positions = np.unique(own[own >= 0])
        effects = list(found.values())
        if not effects:
            return SharedImputation(whole, effects, positions, whole.loss)
        indicators = [_INDICATOR + effect.columns[0] for effect in effects]
        extended = replace(
            design,
            columns=(*design.columns, *map(Numeric, indicators)),
            effects=(*design.effects, *(NumericEffect((name,), [name], (0.0,), 0.0, 1.0) for name in indicators)),
        )
        further = np.where(own >= 0, whole.index.size + positions.searchsorted(own), -1)
        index = CoefficientIndex(np.vstack([whole.index.positions, further]))
        training = whole.data.training
        rows = replace(training.rows, chunks=training.rows.chunks.map(partial(_with_indicators, names)))
        data = replace(whole.data, training=replace(training, rows=rows)).with_design(extended)
        loss = replace(whole.loss, shards=data.shards, coefficient_map=index.coefficient_map(extended), sample=None)
        return SharedImputation(whole, effects, positions, loss)

    def of_fold(self, held_in: Summaries) -> Imputation:
        design = self.whole.design
        of_all_rows = self.whole.data.training.rows.summaries.numeric
        differences = np.zeros(len(design.names))
        for effect, span in zip(design.effects, design.spans, strict=True):
            if effect in self.effects:
                name = effect.columns[0]
                differences[span] = (held_in.numeric[name].mean - of_all_rows[name].mean) / effect.scales
        return Imputation(self.positions, differences[self.whole.index.columns[self.positions]])

    def objective_of(self, held_in: Summaries) -> Objective:
        """Return the objective over all rows, as the fold with these summaries imputes them."""
        whole = self.whole
        if not self.effects:
            return whole
        fills = {effect.columns[0]: held_in.numeric[effect.columns[0]].mean for effect in self.effects}
        columns = tuple(
            replace(column, fill=fills[column.name]) if isinstance(column, Numeric) and column.name in fills else column
            for column in whole.design.columns
        )
        shared_map = self.loss.coefficient_map
        matrix = shared_map.matrix @ self.of_fold(held_in).matrix(whole.index.size)
        loss = replace(self.loss, coefficient_map=replace(shared_map, matrix=matrix))
        return replace(whole, data=replace(whole.data, design=replace(whole.design, columns=columns)), loss=loss)


def _with_indicators(names: list[str], chunk: Chunk) -> Chunk:
    return chunk.having({_INDICATOR + name: is_missing(chunk.columns[name]).astype(float) for name in names})
