"""The exact inverse of X'WX + ridge for more dense columns than rows, from a matrix of rows by rows.

With A = W^(1/2) X and R the ridge, Woodbury's identity gives (A'A + R)^-1 = R^-1 - R^-1 A' (I + A R^-1 A')^-1 A R^-1.
The few coefficients without a ridge are solved for first, by their Schur complement.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import ShardedLoss
from linkfit.linalg.dense import DenseCholesky, reciprocals
from linkfit.linalg.symmetric import Solve
from linkfit.penalties.base import Penalty
from linkfit.solvers.working_sets.gathered import GatheredColumns

_BATCH = 1000  # columns that are copied at once


class RowSpaceSource:
    """It holds the whole model matrix in this process."""

    def __init__(self, loss: ShardedLoss) -> None:
        self._loss = loss
        self._products: tuple[Vector, Array] | None = None

    @cached_property
    def _gathered(self) -> GatheredColumns:
        size = self._loss.coefficient_map.size
        gathered = GatheredColumns(self._loss, np.ones(size, bool), np.float64)
        for end in range(_BATCH, size + _BATCH, _BATCH):
            gathered.add(np.arange(size) < end)
        return gathered

    @property
    def columns(self) -> Array:
        """X', as (coefficients, rows)."""
        return self._gathered.columns.dense[: self._loss.coefficient_map.size]

    @np.errstate(all="ignore")
    def at(self, coefficients: Vector, from_all_rows: bool = False) -> "_RowSpace":
        gathered = self._gathered
        eta = gathered.offset + coefficients @ self.columns
        _, curvatures = next(self._loss.row_loss.curvature(gathered.y, eta[None], False))
        return _RowSpace(self, np.sqrt(gathered.weights * curvatures))

    def row_products(self, inverse_ridge: Vector) -> Array:
        """Return X R^-1 X'. Along a path it only changes by a factor, so it is computed once."""
        largest = inverse_ridge.max()
        shape = inverse_ridge / largest
        if self._products is None or not np.allclose(self._products[0], shape, rtol=1e-9, atol=0.0):
            products = np.zeros((self.columns.shape[1],) * 2)
            for first in range(0, len(shape), _BATCH):
                scaled = self.columns[first : first + _BATCH] * np.sqrt(shape[first : first + _BATCH, None])
                products += scaled.T @ scaled
            self._products = shape, products
        return largest * self._products[1]


@dataclass(frozen=True, eq=False)
class _RowSpace:
    source: RowSpaceSource
    roots: Vector  # of the rows' weights

    def norm(self, step: Vector) -> float:
        return float(np.linalg.norm(self.roots * (step @ self.source.columns))) if step.any() else 0.0

    def solver(self, penalty: Penalty, is_free: Array) -> Solve:
        columns = self.source.columns
        inverse_ridge = reciprocals(penalty.quadratic.diagonal) * is_free
        unpenalized = np.flatnonzero(is_free & (inverse_ridge == 0))
        inner = self.source.row_products(inverse_ridge) if inverse_ridge.any() else np.zeros((len(self.roots),) * 2)
        inner *= self.roots
        inner *= self.roots[:, None]
        inner.flat[:: len(inner) + 1] += 1.0
        of_rows = DenseCholesky(inner, inner.diagonal())
        weighted = columns[unpenalized] * self.roots
        solved = of_rows.solve(weighted.T)
        schur = weighted @ solved
        of_unpenalized = DenseCholesky(schur, schur.diagonal())

        def solve(right: Vector) -> Vector:
            by_ridge = inverse_ridge * right
            by_row = of_rows.solve(self.roots * (by_ridge @ columns))
            on_unpenalized = of_unpenalized.solve(right[unpenalized] - weighted @ by_row)
            solution = by_ridge - inverse_ridge * (columns @ (self.roots * (by_row + solved @ on_unpenalized)))
            solution[unpenalized] = on_unpenalized
            return solution

        return solve
