"""Criteria of smoothness on a working linear model, from its Gram matrix alone. For least squares they are exact.

With G the Gram matrix, P = (G + S)^-1, b = P xty, and dS_j the derivative of S by rho_j, the formulas need only

    db / d rho_j = -P dS_j b        dP / d rho_j = -P dS_j P
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import unit_vectors
from linkfit.solvers.quasi_newton import Trial
from linkfit.solvers.smooth.penalties import SmoothnessPenalties
from linkfit_scorer.expressions.guards import TINY


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Least squares: minimize yty - 2 b'xty + b' gram b + b'Sb."""

    gram: BlockMatrix
    xty: Vector
    yty: float
    eliminated: int  # the number of unpenalized coefficients that are already solved for
    rows: float | None  # None if the dispersion is known to be 1
    penalties: SmoothnessPenalties

    @staticmethod
    def of(gram: BlockMatrix, start: Point, penalties: SmoothnessPenalties, rows: float | None) -> "WorkingModel":
        """`start` holds half the residual sum of squares, and its gradient.

        The new origin is the best fit whose penalized coefficients are 0. So yty is as small as it can be.
        """
        is_other = ~penalties.is_penalized
        is_other[is_other] = ~gram.subset(is_other).collinear()
        solve_for_others = gram.solver(is_other)
        step = np.where(penalties.is_penalized, -start.coefficients, 0.0)
        step[is_other] = -solve_for_others((start.gradient + gram @ step)[is_other])
        xty = -(start.gradient + gram @ step)
        yty = 2 * start.value + step @ (start.gradient - xty)

        # Eliminating the others would fill in a leading block that has a penalty.
        if gram.leading and penalties.is_penalized[gram.leading.positions].any():
            kept = penalties.is_penalized | is_other
            return WorkingModel(gram.subset(kept), xty[kept], yty, 0, rows, penalties.subset(kept))
        kept = penalties.is_penalized
        columns = gram @ unit_vectors(gram.size, np.flatnonzero(kept))
        schur = columns[kept] - columns[is_other].T @ solve_for_others(columns[is_other])
        return WorkingModel(BlockMatrix.of(schur), xty[kept], yty, int(is_other.sum()), rows, penalties.subset(kept))

    @property
    def unpenalized(self) -> int:
        """The dimension of the penalties' null space."""
        return self.eliminated + len(self.xty) - self.penalties.rank

    @cached_property
    def noise(self) -> float:
        """The rounding error of a criterion, which comes from subtracting what the smooths explain."""
        squares = self.yty - self.xty @ Cholesky(self.gram).solve(self.xty)
        return 1e-15 * abs(self.yty) * self._profiled(squares, self.rows or 0.0)[1]

    def rho_ranges(self) -> Array:
        """(penalties, 2): the least and the greatest rho at which the penalty of some coefficient equals its data."""
        diagonal = self.gram.diagonal()
        ends = []
        for penalty in self.penalties.diagonals:
            data = diagonal[penalty > 0]
            # Where other columns explain all of a smooth, rounding may leave its sums of squares negative.
            ratios = np.maximum(data, 1e-12 * abs(data).max() + 1e-200) / penalty[penalty > 0]
            ends.append([ratios.min(), ratios.max()])
        return np.log(ends)

    def edf(self, rho: Vector) -> float:
        """Return the trace of P G = I - P S."""
        return self._edf(rho, self._cholesky(rho).inverse_diagonal())

    def reml(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """Minus twice the restricted log-likelihood, with the dispersion profiled out if it is unknown."""
        cholesky = self._cholesky(rho)
        b = cholesky.solve(self.xty)
        fit, rate = self._profiled(self.yty - b @ self.xty, self._restricted_rows)
        value = fit + cholesky.log_determinant() - self.penalties.log_determinant(rho)
        if not with_gradient:
            return value, np.zeros(0)
        by_entry = rate * b * b + cholesky.inverse_diagonal()
        return value, self.penalties.weighted(rho) @ by_entry - self.penalties.shares(rho).sum(axis=1)

    def reml_hessian(self, trial: Trial) -> Array:
        """Since dS_j is its own derivative by rho_j, the gradient comes back on the diagonal."""
        rho = trial.x
        cholesky = self._cholesky(rho)
        b = cholesky.solve(self.xty)
        _, rate = self._profiled(self.yty - b @ self.xty, self._restricted_rows)
        weighted = self.penalties.weighted(rho)
        slopes = weighted * b  # dS_j b, which is how the penalty's gradient changes
        of_fit = -2 * rate * slopes @ cholesky.solve(slopes.T)
        if self.rows is not None and self._restricted_rows:
            of_fit -= rate**2 / self._restricted_rows * np.outer(slopes @ b, slopes @ b)
        shares = self.penalties.shares(rho)
        of_determinants = shares @ shares.T - cholesky.inverse_in_blocks().traces_of_pairs(weighted)
        return np.diag(trial.gradient) + of_fit + of_determinants

    def gcv(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        """n log GCV; or, if the dispersion is known, n UBRE."""
        cholesky = self._cholesky(rho)
        inverse = cholesky.inverse_in_blocks()
        b = cholesky.solve(self.xty)
        total = self.penalties.total(rho)
        shrinkage = total * b
        fit, rate = self._profiled(self.yty - b @ self.xty - b @ shrinkage, self.rows or 0.0)
        edf = self._edf(rho, inverse.diagonal)
        if self.rows is None:
            cost = 2 * edf
            cost_rate = 2.0
        else:
            residual_df = max(self.rows - edf, 1e-6)
            cost = -2 * self.rows * np.log(residual_df)
            cost_rate = 2 * self.rows / residual_df
        if not with_gradient:
            return fit + cost, np.zeros(0)
        weighted = self.penalties.weighted(rho)
        squares_slopes = 2 * weighted @ (b * cholesky.solve(shrinkage))
        with_total = inverse.traces_of_pairs(np.vstack([weighted, total]))[:-1, -1]
        edf_slopes = with_total - weighted @ inverse.diagonal
        return fit + cost, rate * squares_slopes + cost_rate * edf_slopes

    @property
    def _restricted_rows(self) -> float:
        return (self.rows or 0.0) - self.unpenalized

    def _cholesky(self, rho: Vector) -> Cholesky:
        return Cholesky(self.gram.plus(self.penalties.total(rho)))

    def _edf(self, rho: Vector, inverse_diagonal: Vector) -> float:
        return self.eliminated + float((1 - self.penalties.total(rho) * inverse_diagonal).sum())

    def _profiled(self, squares: float, count: float) -> tuple[float, float]:
        """The term that measures fit, and its derivative by the sum of squares."""
        if self.rows is None:
            return squares, 1.0
        squares = max(squares, 0.0) + 1e-13 * abs(self.yty) + TINY
        return count * np.log(squares), count / squares
