"""The likelihood of a linear mixed model with one group, whose levels are independent.

A level's rows split into their projection on its random columns Z, and a rest that no random effect touches. With
Z'Z = R'R, the projection has the covariance V = I + R L L' R' in units of the residual variance. Sums of squares are
then the rest's plus the projection's, and nothing cancels in them however large L is.
"""

from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.linalg.stacks import inverted, plus_identity, sandwiched, times
from linkfit.solvers.mixed.profiled import LeastSquares, Profiled, ProfiledLikelihood

_NOTHING_LEFT = 1e-13  # the share of a sum of squares that rounding can leave of it


class OneGroup(ProfiledLikelihood):
    @property
    def zz(self) -> Array:
        """Z'Z, as (random effects, random effects, levels)."""
        return self.sums.zz.blocks[0, 0]

    @cached_property
    def zx(self) -> Array:
        """Z'[X r], as (random effects, fixed effects + 1, levels)."""
        return self.sums.zz.pattern.split(self.sums.zx)[0].swapaxes(1, 2)

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """Each level's R and its projections R'^-1 Z'[X r]; and the cross products of what they leave of [X r]."""
        size = len(self.zz)
        xx = self.sums.xx
        rows = np.ascontiguousarray(np.concatenate([self.zz, self.zx], axis=1))
        for k in range(size):  # This is Cholesky's method, with a row of zeros where a level lacks a direction.
            pivot = rows[k, k]
            rows[k] /= np.sqrt(np.where(pivot > _NOTHING_LEFT * self.zz[k, k], pivot, np.inf))
            rows[k, :k] = 0.0
            rows[k + 1 :] -= rows[k, k + 1 : size, None] * rows[k]
        projections = np.ascontiguousarray(rows[:, size:])
        within = xx - _cross_products(projections, projections)
        varies = within.diagonal() > _NOTHING_LEFT * xx.diagonal()
        return rows[:, :size], projections, within * np.outer(varies, varies)

    def rounding_error(self, root: Array) -> float:
        return 0.0

    def profiled(self, root: Array) -> Profiled:
        triangles, projections, within = self._split
        loadings = root.T @ triangles  # R L
        inverse, log_determinants = inverted(plus_identity(times(loadings, loadings.swapaxes(0, 1))))
        solved = times(inverse, projections)  # V^-1 [X r]
        products = within + _cross_products(projections, solved)
        least_squares = LeastSquares.of(products)
        information = least_squares.information
        combination = least_squares.to_residuals

        solved_residuals = combination @ solved
        squares_within = max(combination @ within @ combination, 0.0)
        squares_between = (solved_residuals * (combination @ projections)).sum()
        squares = max(squares_within + squares_between, self.sums.squares_floor)
        variance = squares / self.count

        transposed = triangles.swapaxes(0, 1)
        residual_sums = times(transposed, solved_residuals)  # Z'V^-1 e
        zvz = times(transposed, times(inverse, triangles)).sum(axis=-1)
        by_covariance = zvz - residual_sums @ residual_sums.T / variance
        if self.reml:
            zvx = times(transposed, solved[:, :-1])
            by_covariance -= zvx.reshape(len(root), -1) @ (information.inverse() @ zvx).reshape(len(root), -1).T
        deviance = self.deviance(log_determinants.sum(), squares, information)
        effects = root @ (root.T @ residual_sums)
        return Profiled(deviance, by_covariance @ root, least_squares, variance, effects.ravel())

    def conditional_covariances(self, root: Array) -> list[Array]:
        return [self.conditional(root)[0]]

    def conditional(self, root: Array) -> tuple[Array, Array]:
        """With M = L'Z'ZL + I, return each level's L M^-1 L' and log det M."""
        inverse, log_determinants = inverted(plus_identity(sandwiched(root, self.zz, root)))
        return sandwiched(root.T, inverse, root.T), log_determinants


def _cross_products(left: Array, right: Array) -> Array:
    """Return the sum over the levels of left' right."""
    return (left @ right.swapaxes(1, 2)).sum(axis=0)
