"""The likelihood of a linear mixed model with crossed or nested groups, from one factorization of M = L'Z'ZL + I.

By Woodbury's identity V^-1 = I - Z L M^-1 L' Z', and det V = det M.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.grouped import Factorization, GroupedMatrix
from linkfit.solvers.mixed.profiled import LeastSquares, Profiled, ProfiledLikelihood
from linkfit_scorer.errors import DataError

_ROUNDING = 1e-15  # of the log-likelihood, relative to the trace of M
_NO_DEVIATION = 1e-10  # beside the largest singular value of L
# A variance is kept below so many times the squared standard error of an average level. M would lose its I to rounding.
_MOST_SIGNAL = 1e13


class _Solution(NamedTuple):
    root: Array
    profiled: Profiled
    factor: Factorization
    inverse: GroupedMatrix  # of M
    residual_sums: Vector  # Z'V^-1 e


@dataclass(eq=False)
class SeveralGroups(ProfiledLikelihood):
    _last: _Solution | None = None  # The Hessian and the results are asked for at the root that was evaluated last.

    def __call__(self, parameters: Vector, root: Array) -> tuple[float, Vector, Array]:
        if (root.T @ self.level_information @ root).max() > _MOST_SIGNAL or self._solution_if_any(root) is None:
            return np.inf, np.zeros(0), np.zeros(root.shape)
        return super().__call__(parameters, root)

    def rounding_error(self, root: Array) -> float:
        return _ROUNDING * float(np.trace(root.T @ self.sums.zz.total_block() @ root))

    def profiled(self, root: Array) -> Profiled:
        return self._solution(root).profiled

    def conditional_covariances(self, root: Array) -> list[Array]:
        return self._solution(root).inverse.sandwiched(root.T).level_blocks()

    def average_information(self, root: Array, changes: Array) -> Array:
        """A `RoughHessian`: the mean of the observed and the expected one, whose traces cancel (Gilmour et al., 1995).

        Let a = Z'V^-1 e, and w = d(L L') a for each change dL. For two changes it is

            (w1' Z'V^-1 Z w2 - a'w1 a'w2 / e'V^-1 e) / (2 variance)  +  2 trace(G dL1 dL2')

        where G is the gradient by L L'. The last part is all that remains at a variance of zero.
        """
        zz = self.sums.zz
        pattern = zz.pattern
        _, profiled, factor, _, residual_sums = self._solution(root)
        w = np.column_stack(
            [pattern.transformed(change @ root.T + root @ change.T, residual_sums) for change in changes]
        )
        zzw = zz @ w
        spherical = pattern.transformed(root.T, zzw)
        quadratic = w.T @ zzw - spherical.T @ factor.solve(spherical)
        of_variance = np.outer(residual_sums @ w, residual_sums @ w) / (profiled.variance * self.count)
        twice_by_covariance = np.zeros(root.shape)  # The gradient by L is 2 G L.
        for term in self.terms:
            inverse_root = np.linalg.pinv(root[term, term], rcond=_NO_DEVIATION)
            twice_by_covariance[term, term] = profiled.gradient[term, term] @ inverse_root
        of_root = np.einsum("iab,ac,jcb->ij", changes, twice_by_covariance, changes)
        hessian = (quadratic - of_variance) / (2 * profiled.variance) + of_root
        return (hessian + hessian.T) / 2

    def _solution(self, root: Array) -> _Solution:
        solution = self._solution_if_any(root)
        if solution is None:
            raise DataError("The starting variances are too large beside the residual's. Give smaller ones, or none.")
        return solution

    def _solution_if_any(self, root: Array) -> _Solution | None:
        if self._last is None or not np.array_equal(self._last.root, root):
            self._last = None  # This frees its factor before the next one is made.
            factor = self.sums.zz.sandwiched(root).factor_plus_identity()
            self._last = None if factor is None else self._solved(root, factor)
        return self._last

    def _solved(self, root: Array, factor: Factorization) -> _Solution:
        sums = self.sums
        pattern = sums.zz.pattern
        right = pattern.transformed(root.T, sums.zx)
        solved = factor.solve(right)  # L'Z'V^-1 [X r]
        products = sums.xx - right.T @ solved
        least_squares = LeastSquares.of(products)
        information = least_squares.information
        combination = least_squares.to_residuals

        squares = max(combination @ products @ combination, sums.squares_floor)
        variance = squares / self.count
        spherical = solved @ combination
        effects = pattern.transformed(root, spherical)
        residual_sums = sums.zx @ combination - sums.zz @ effects

        inverse = factor.selected_inverse()
        gradient = sums.zz.trace_gradient(root, inverse) - pattern.outer_sums(residual_sums, spherical) / variance
        if self.reml:
            zvx = sums.zx[:, :-1] - sums.zz @ pattern.transformed(root, solved[:, :-1])
            gradient -= pattern.outer_sums(zvx, solved[:, :-1] @ information.inverse())
        deviance = self.deviance(factor.log_determinant, squares, information)
        profiled = Profiled(deviance, gradient, least_squares, variance, effects)
        return _Solution(root, profiled, factor, inverse, residual_sums)
