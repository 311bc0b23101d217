"""The linear mixed model, from one pass for each group's sufficient statistics.

T = variance * L L'. The likelihood is profiled over the fixed effects and the residual variance, as in lme4
(Bates et al., 2015), and maximized over L with an exact gradient.

A group's rows split into their projection on its random columns Z, and a rest that no random effect touches. With
Z'Z = R'R, the projection has the covariance V = I + R L L' R' in units of the residual variance. Sums of squares are
then the rest's plus the projection's, and nothing cancels in them however large L is.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import ShardedLoss
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.solvers.mixed.groups import MixedFit, Wanted, group_sums, inverted, inverted_system, sandwiched, times
from linkfit.solvers.mixed.search import Limits, is_singular, search
from linkfit_scorer.expressions.guards import TINY

_NOTHING_LEFT = 1e-13  # the share of a sum of squares that rounding can leave of it
_ROUNDING = 1e-15  # of the sum of squares that a fit starts from
_CONFOUNDED = 1e-9  # the share of a random effect that the fixed ones leave, at or below their rounding
_THOROUGH_GROUPS = 1000  # with more, the likelihood is close to quadratic


class Profiled(NamedTuple):
    deviance: float
    gradient: Array  # of half the deviance, by L
    shift: Vector  # of the fixed effects from `Statistics.start`
    information: Cholesky
    variance: float
    scores: Array  # Z'V^-1 (y - Xb) of each group, which T turns into its effects


@dataclass(frozen=True, eq=False)
class Statistics:
    """The response is replaced with r, its residual in the least squares fit `start`, to lose no digits to a mean."""

    start: Vector
    count: float  # of the observations
    zz: Array  # Z'Z, as (random, random, groups)
    zx: Array  # Z'[X r], as (random, fixed + 1, groups)
    xx: Array  # [X r]'[X r], as (fixed + 1, fixed + 1)

    @staticmethod
    def of(loss: ShardedLoss, start: Vector, gram: BlockMatrix, shape: tuple[int, int], count: float) -> "Statistics":
        """`loss` must be a plain sum over the rows, and `gram` is its Hessian."""
        assert isinstance(loss.row_loss, ExponentialFamily)
        task = partial(group_sums, family=loss.row_loss, raw=loss.raw(start), effects=np.zeros(shape))
        sums = loss.shards.sum(partial(task, wanted=Wanted(fixed=True)))
        assert sums.zwx is not None and sums.gradient is not None
        zx = loss.coefficient_map.gradient(sums.zwx.reshape(-1, sums.zwx.shape[-1])).reshape(*shape[::-1], -1)
        zx = np.concatenate([zx.transpose(1, 2, 0), -sums.scores[:, None]], axis=1)
        xr = -loss.coefficient_map.gradient(sums.gradient)
        xx = np.block([[gram.dense(), xr.T], [xr, np.array([[2 * sums.losses.sum()]])]])
        return Statistics(start, count, sums.zwz, np.ascontiguousarray(zx), xx)

    def per(self, unit: float) -> "Statistics":
        """With every weight divided by `unit`."""
        return Statistics(self.start, self.count / unit, self.zz / unit, self.zx / unit, self.xx / unit)

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """Each group's R and its projections R'^-1 Z'[X r]; and the cross products of what they leave of [X r]."""
        size = len(self.zz)
        rows = np.concatenate([self.zz, self.zx], axis=1)
        for k in range(size):  # This is Cholesky's method, with a row of zeros where a group lacks a direction.
            pivot = rows[k, k]
            rows[k] /= np.sqrt(np.where(pivot > _NOTHING_LEFT * self.zz[k, k], pivot, np.inf))
            rows[k, :k] = 0.0
            rows[k + 1 :] -= rows[k, k + 1 : size, None] * rows[k]
        projections = np.ascontiguousarray(rows[:, size:])
        within = self.xx - _cross_products(projections, projections)
        varies = within.diagonal() > _NOTHING_LEFT * self.xx.diagonal()
        return rows[:, :size], projections, within * np.outer(varies, varies)

    @property
    def squares_floor(self) -> float:
        """The floor for a residual sum of squares, so that a perfect fit still has a logarithm."""
        return float(max(_ROUNDING * self.xx[-1, -1], TINY))

    def profiled(self, root: Array, reml: bool) -> Profiled:
        """With b the generalized least squares fit, e = y - Xb and n the count (less the fixed effects for REML),

            deviance = log det V + n (1 + log(2 pi e'V^-1 e / n))    and for REML also  + log det X'V^-1 X

        Its derivative by L L' is Z'V^-1 Z - (n / e'V^-1 e) Z'V^-1 e e'V^-1 Z,
        and for REML also - Z'V^-1 X (X'V^-1 X)^-1 X'V^-1 Z.
        """
        triangles, projections, within = self._split
        loadings = np.einsum("ijg,jk->ikg", triangles, root)
        inverse, log_determinants = inverted(times(loadings, loadings.swapaxes(0, 1)) + np.eye(len(root))[..., None])
        solved = times(inverse, projections)  # V^-1 [X r]
        products = within + _cross_products(projections, solved)
        information = Cholesky(BlockMatrix.of(products[:-1, :-1]))
        shift = information.solve(products[:-1, -1])

        combination = np.append(-shift, 1.0)  # e = [X r] combination
        solved_residuals = combination @ solved
        squares_within = max(combination @ within @ combination, 0.0)
        squares_between = (solved_residuals * (combination @ projections)).sum()
        squares = max(squares_within + squares_between, self.squares_floor)
        count = self.count - reml * len(shift)
        deviance = log_determinants.sum() + count * (1 + np.log(2 * np.pi * squares / count))

        transposed = triangles.swapaxes(0, 1)
        scores = times(transposed, solved_residuals)
        zvz = times(transposed, times(inverse, triangles)).sum(axis=-1)
        by_covariance = zvz - count / squares * scores @ scores.T
        if reml:
            deviance += information.log_determinant()
            zvx = times(transposed, solved[:, :-1])
            by_covariance -= zvx.reshape(len(root), -1) @ (information.inverse() @ zvx).reshape(len(root), -1).T
        return Profiled(deviance, by_covariance @ root, shift, information, squares / count, scores)

    @property
    def is_confounded(self) -> bool:
        """Whether the fixed effects can reproduce some random effect in every group.

        The restricted likelihood sees only what they leave, Z'Z - Z'X (X'X)^-1 X'Z, and is then flat in its variance.
        """
        size = len(self.zz)
        zx = self.zx[:, :-1]
        solved = Cholesky(BlockMatrix.of(self.xx[:-1, :-1])).inverse() @ zx
        total = self.zz.sum(axis=-1)
        left = total - zx.reshape(size, -1) @ solved.reshape(size, -1).T
        sizes = np.sqrt(total.diagonal())
        return bool(np.linalg.eigvalsh(left / np.outer(sizes, sizes))[0] < _CONFOUNDED)

    def conditional(self, root: Array) -> tuple[Array, Array]:
        """With M = L'Z'ZL + I: the covariance L M^-1 L' of each group's effects given its rows, and log det M."""
        inverse, log_determinants = inverted_system(root, self.zz)
        return sandwiched(root.T, inverse), log_determinants

    def fit_at(self, root: Array, reml: bool, iterations: int, converged: bool) -> MixedFit:
        at = self.profiled(root, reml)
        return MixedFit(
            fixed=self.start + at.shift,
            fixed_covariance=at.variance * at.information.inverse(),
            covariance=at.variance * root @ root.T,
            residual_variance=at.variance,
            effects=root @ (root.T @ at.scores),
            effect_covariances=at.variance * self.conditional(root)[0],
            deviance=at.deviance,
            iterations=iterations,
            converged=converged,
            is_singular=is_singular(root, self.zz.mean(axis=-1)),
        )


def _cross_products(left: Array, right: Array) -> Array:
    """The sum over the groups of left' right."""
    return (left @ right.swapaxes(1, 2)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class _ProfiledLikelihood:
    statistics: Statistics
    reml: bool
    noise = 0.0

    @property
    def group_information(self) -> Array:
        return self.statistics.zz.mean(axis=-1)

    def __call__(self, fixed: Vector, root: Array) -> tuple[float, Vector, Array]:
        at = self.statistics.profiled(root, self.reml)
        return at.deviance / 2, np.zeros(0), at.gradient

    def fixed_information(self, fixed: Vector, root: Array) -> Array:
        return np.zeros((0, 0))


def direct(statistics: Statistics, root: Array, reml: bool, limits: Limits) -> MixedFit:
    is_thorough = statistics.zz.shape[-1] <= _THOROUGH_GROUPS
    found = search(_ProfiledLikelihood(statistics, reml), np.zeros(0), root, limits, is_thorough)
    return statistics.fit_at(found.root, reml, found.iterations, found.converged)
