"""Criteria of smoothness on a working linear model, from its Gram matrix alone. For least squares they are exact.

The model's residual sum of squares is residual + 2 gradient'(b - start) + (b - start)' gram (b - start).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import unit_vectors
from linkfit_scorer.expressions.guards import TINY

_ROUNDING = 1e-14  # of an eigenvalue, beside the largest


class SmoothnessPenalty(NamedTuple):
    """One smooth's S, over all the coefficients that it touches."""

    positions: Array
    matrix: Array

    def spectrum(self) -> tuple[Vector, Array]:
        """The eigenvalues above 0, and their directions."""
        diagonal = self.matrix.diagonal()
        if np.count_nonzero(self.matrix) == np.count_nonzero(diagonal):  # Then even the smallest are exact.
            return diagonal[diagonal > 0], np.eye(len(diagonal))[:, diagonal > 0]
        sizes, directions = np.linalg.eigh(self.matrix)
        is_penalized = sizes > _ROUNDING * sizes[-1]
        return sizes[is_penalized], directions[:, is_penalized]


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Least squares in the smooths' coefficients b alone: minimize yty - 2 b'xty + b' gram b."""

    gram: Array
    xty: Vector
    yty: float
    eliminated: int  # the number of other coefficients
    rows: float | None  # None if the dispersion is known to be 1
    penalties: list[SmoothnessPenalty]

    @staticmethod
    def of(
        gram: BlockMatrix, start: Point, penalties: Sequence[SmoothnessPenalty], rows: float | None
    ) -> "WorkingModel":
        """Eliminate the other coefficients by a Schur complement.

        `start` holds half the residual sum of squares, and its gradient.
        """
        smooth = np.concatenate([penalty.positions for penalty in penalties])
        is_other = np.ones(gram.size, bool)
        is_other[smooth] = False
        columns = gram @ unit_vectors(gram.size, smooth)
        solve = gram.solver(is_other)
        regressions = solve(columns[is_other])  # of the smooths' columns on the others
        schur = columns[smooth] - columns[is_other].T @ regressions
        other_gradient = start.gradient[is_other]
        gradient = start.gradient[smooth] - other_gradient @ regressions
        b = start.coefficients[smooth]
        yty = 2 * start.value - other_gradient @ solve(other_gradient) - 2 * gradient @ b + b @ schur @ b
        renumbered = [one._replace(positions=np.flatnonzero(np.isin(smooth, one.positions))) for one in penalties]
        return WorkingModel(schur, schur @ b - gradient, yty, int(is_other.sum()), rows, renumbered)

    @cached_property
    def ranks(self) -> Array:
        return np.array([len(penalty.spectrum()[0]) for penalty in self.penalties])

    @property
    def unpenalized(self) -> int:
        """The dimension of the penalties' null space."""
        return self.eliminated + len(self.xty) - int(self.ranks.sum())

    @property
    def noise(self) -> float:
        """The rounding error of a criterion, which comes from subtracting what the smooths explain."""
        squares = self.yty - self.xty @ Cholesky(BlockMatrix.of(self.gram)).solve(self.xty)
        return 1e-15 * abs(self.yty) * self._profiled(squares, self.rows or 0.0)[1]

    def rho_ranges(self) -> Array:
        """(smooths, 2): the least and the greatest rho at which the penalty of some direction equals its data."""
        ends = []
        for penalty in self.penalties:
            sizes, directions = penalty.spectrum()
            gram = self.gram[np.ix_(penalty.positions, penalty.positions)]
            data = (directions * (gram @ directions)).sum(axis=0)
            # Where other columns explain all of a smooth, rounding may leave its sums of squares negative.
            ratios = np.maximum(data, 1e-12 * abs(data).max() + 1e-200) / sizes
            ends.append([ratios.min(), ratios.max()])
        return np.log(ends)

    def reml(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """Minus twice the restricted log-likelihood, with the dispersion profiled out if it is unknown."""
        cholesky = self._cholesky(rho)
        b = cholesky.solve(self.xty)
        fit, rate = self._profiled(self.yty - b @ self.xty, (self.rows or 0.0) - self.unpenalized)
        value = fit + cholesky.log_determinant() - self.ranks @ rho
        if not with_gradient:
            return value, np.zeros(0)
        return value, self._traces(rho, rate * np.outer(b, b) + cholesky.inverse()) - self.ranks

    def gcv(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """n log GCV; or, if the dispersion is known, n UBRE."""
        cholesky = self._cholesky(rho)
        b = cholesky.solve(self.xty)
        shrinkage = self.xty - self.gram @ b  # which equals S b
        fit, rate = self._profiled(self.yty - b @ self.xty - b @ shrinkage, self.rows or 0.0)
        influence = cholesky.solve(self.gram)
        edf = self.eliminated + influence.trace()
        if self.rows is None:
            cost = 2 * edf
            cost_rate = 2.0
        else:
            residual_df = max(self.rows - edf, 1e-6)
            cost = -2 * self.rows * np.log(residual_df)
            cost_rate = 2 * self.rows / residual_df
        if not with_gradient:
            return fit + cost, np.zeros(0)
        by_fit = 2 * rate * np.outer(cholesky.solve(shrinkage), b)
        return fit + cost, self._traces(rho, by_fit - cost_rate * cholesky.solve(influence.T))

    def _cholesky(self, rho: Vector) -> Cholesky:
        penalized = self.gram.copy()
        for weight, (positions, matrix) in zip(np.exp(rho), self.penalties, strict=True):
            penalized[np.ix_(positions, positions)] += weight * matrix
        return Cholesky(BlockMatrix.of(penalized))

    def _traces(self, rho: Vector, matrix: Array) -> Vector:
        """tr(matrix exp(rho_j) S_j) for each smooth."""
        return np.exp(rho) * [(matrix[np.ix_(at, at)] * penalty).sum() for at, penalty in self.penalties]

    def _profiled(self, squares: float, count: float) -> tuple[float, float]:
        """The term that measures fit, and its derivative by the sum of squares."""
        if self.rows is None:
            return squares, 1.0
        squares = max(squares, 0.0) + 1e-13 * abs(self.yty) + TINY
        return count * np.log(squares), count / squares
