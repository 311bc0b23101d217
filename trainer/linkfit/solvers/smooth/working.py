"""Criteria of smoothness on a working linear model, from its Gram matrix alone. For least squares they are exact.

The model's residual sum of squares is residual + 2 gradient'(b - start) + (b - start)' gram (b - start).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import Point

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
    """Reduced to the smooths' coefficients: minimize total - 2 b'right + b' gram b."""

    gram: Array
    right: Vector
    total: float
    others: int  # the coefficients that were eliminated
    rows: float | None  # None if the dispersion is known to be 1
    penalties: list[SmoothnessPenalty]

    @staticmethod
    def of(gram: Gram, start: Point, penalties: Sequence[SmoothnessPenalty], rows: float | None) -> "WorkingModel":
        """`start` holds half the residual sum of squares, and its gradient."""
        own = np.concatenate([penalty.positions for penalty in penalties])
        other = np.ones(gram.size, bool)
        other[own] = False
        picks = np.zeros((gram.size, len(own)))
        picks[own, np.arange(len(own))] = 1.0
        columns = gram @ picks
        solve = gram.solver(other)
        through = solve(columns[other])
        reduced = columns[own] - columns[other].T @ through
        gradient = start.gradient
        slope = gradient[own] - gradient[other] @ through
        b = start.coefficients[own]
        total = 2 * start.value - gradient[other] @ solve(gradient[other]) - 2 * slope @ b + b @ reduced @ b
        inside = [one._replace(positions=np.flatnonzero(np.isin(own, one.positions))) for one in penalties]
        return WorkingModel(reduced, reduced @ b - slope, total, int(other.sum()), rows, inside)

    @cached_property
    def ranks(self) -> Array:
        return np.array([len(penalty.spectrum()[0]) for penalty in self.penalties])

    @property
    def unpenalized(self) -> int:
        """The dimension of the penalties' null space."""
        return self.others + len(self.right) - int(self.ranks.sum())

    @property
    def noise(self) -> float:
        """The rounding error of a criterion, which comes from subtracting what the smooths explain."""
        squares = self.total - self.right @ Cholesky(Gram.of(self.gram)).solve(self.right)
        return 1e-15 * abs(self.total) * self._profiled(squares, self.rows or 0.0)[1]

    def balances(self) -> Array:
        """(smooths, 2): the least and the greatest rho at which the penalty of some direction equals its data."""
        ends = []
        for penalty in self.penalties:
            sizes, directions = penalty.spectrum()
            gram = self.gram[np.ix_(penalty.positions, penalty.positions)]
            data = (directions * (gram @ directions)).sum(axis=0)
            ratios = np.maximum(data, 1e-12 * data.max() + 1e-200) / sizes
            ends.append([ratios.min(), ratios.max()])
        return np.log(ends)

    def reml(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """Minus twice the restricted log-likelihood, with the dispersion profiled out if it is unknown."""
        factor = self._factor(rho)
        b = factor.solve(self.right)
        fit, rate = self._profiled(self.total - b @ self.right, (self.rows or 0.0) - self.unpenalized)
        value = fit + factor.log_determinant() - self.ranks @ rho
        if not with_gradient:
            return value, np.zeros(0)
        return value, self._traces(rho, rate * np.outer(b, b) + factor.inverse()) - self.ranks

    def gcv(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """n log GCV; or, if the dispersion is known, n UBRE."""
        factor = self._factor(rho)
        b = factor.solve(self.right)
        shrinkage = self.right - self.gram @ b  # which equals S b
        fit, rate = self._profiled(self.total - b @ self.right - b @ shrinkage, self.rows or 0.0)
        influence = factor.solve(self.gram)
        edf = self.others + influence.trace()
        if self.rows is None:
            cost, cost_rate = 2 * edf, 2.0
        else:
            left = max(self.rows - edf, 1e-6)
            cost, cost_rate = -2 * self.rows * np.log(left), 2 * self.rows / left
        if not with_gradient:
            return fit + cost, np.zeros(0)
        by_fit = 2 * rate * np.outer(factor.solve(shrinkage), b)
        return fit + cost, self._traces(rho, by_fit - cost_rate * factor.solve(influence.T))

    def _factor(self, rho: Vector) -> Cholesky:
        penalized = self.gram.copy()
        for weight, (positions, matrix) in zip(np.exp(rho), self.penalties, strict=True):
            penalized[np.ix_(positions, positions)] += weight * matrix
        return Cholesky(Gram.of(penalized))

    def _traces(self, rho: Vector, matrix: Array) -> Vector:
        """tr(matrix exp(rho_j) S_j) for each smooth."""
        return np.exp(rho) * [(matrix[np.ix_(at, at)] * penalty).sum() for at, penalty in self.penalties]

    def _profiled(self, squares: float, count: float) -> tuple[float, float]:
        """The term that measures fit, and its derivative by the sum of squares."""
        if self.rows is None:
            return squares, 1.0
        squares = max(squares, 0.0) + 1e-13 * abs(self.total) + 1e-300
        return count * np.log(squares), count / squares
