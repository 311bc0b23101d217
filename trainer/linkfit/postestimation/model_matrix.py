"""Sums of a model matrix's rows, and the means that follow from linear predictors, for rows that were made up."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk
from linkfit.design.design import Design
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily, Family
from linkfit.results.record import Record
from linkfit_scorer.model.columns import MISSING, Categorical, Coded


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """It takes rows as the scorer's terms read them, and gives combinations of the effects' own coefficients."""

    design: Design

    @staticmethod
    def of(record: Record) -> "ModelMatrix":
        return ModelMatrix(replace(record.design.original_design, allows_joint_tables=False))

    def sums(self, values: Mapping[str, Array], multipliers: Array) -> Array:
        """Return multipliers (vectors, rows) times X."""
        shard = self._shard(values, multipliers.shape[1])
        total = np.zeros((len(multipliers), self.design.layout.width))
        for block in shard.backend.blocks(shard, self._stored, len(multipliers), True):
            block.add_transposed(np.ascontiguousarray(multipliers[:, block.rows]), total)
        return total @ self._to_raw

    def means_by_group(self, values: Mapping[str, Array], groups: Array) -> Array:
        """Return the mean row of X in each group. The groups are numbered from 0, and none is empty."""
        shard = self._shard(values, len(groups))
        sizes = np.bincount(groups)
        total = np.zeros((len(sizes), 1, self.design.layout.width))
        for block in shard.backend.blocks(shard, self._stored, 1, True):
            block.add_grouped(1 / sizes[None, groups[block.rows]], groups[block.rows], total)
        return total[:, 0] @ self._to_raw

    def _shard(self, values: Mapping[str, Array], count: int) -> Shard:
        cells: dict[str, Cells] = {}
        for name, column in self.design.inputs.items():
            if isinstance(column, Categorical):
                cells[name] = Coded(np.where(values[name] < len(column.levels), values[name], MISSING), column.levels)
            else:
                cells[name] = values[name]
        numbers = frozenset(name for name in cells if not isinstance(cells[name], Coded))
        return self.design.encode_inputs(Chunk(cells, count), complete=numbers)

    @property
    def _stored(self) -> Array:
        return np.arange(len(self.design.layout.centers))

    @cached_property
    def _to_raw(self) -> Array:
        return self.design.entries.matrix((self.design.layout.width, len(self.design.names)))


def of_solver_vector(record: Record, rows: Array) -> Array:
    """From gradients (estimates, predictors, columns) by the effects' own coefficients to those by the solver's."""
    by_predictor = (record.design.combinations_of(rows[:, k]) for k in range(rows.shape[1]))
    return np.sum([record.index.combinations(of_beta, k) for k, of_beta in enumerate(by_predictor)], axis=0)


@np.errstate(all="ignore")
def means_and_slopes(family: Family, eta: Array, classes: int) -> tuple[Array, Array]:
    """From eta (predictors, rows): the means (outcomes, rows), and their slopes (outcomes, predictors, rows).

    A family of several classes has an outcome for each. Its probability is exp(-loss) of a row of that class.
    """
    if isinstance(family, ExponentialFamily):
        mean = family.link.mean(eta[0])
        return mean.mu[None], (mean.slope + np.zeros(eta.shape))[None]
    by_class = [family.loss_and_score(np.full(eta.shape[1], float(k)), eta[None]) for k in range(classes)]
    probabilities = np.exp([-losses[0] for losses, _ in by_class])
    return probabilities, -probabilities[:, None] * np.array([scores[0] for _, scores in by_class])
