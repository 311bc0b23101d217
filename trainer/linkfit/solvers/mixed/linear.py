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
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import ShardedLoss
from linkfit.solvers.mixed.groups import MixedFit, group_sums, inverted, sandwiched, times
from linkfit.solvers.mixed.search import Watch, is_singular, search

_NOTHING_LEFT = 1e-13  # the share of a sum of squares that rounding can leave of it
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
    """Of [X r], where r is the residual of the least squares fit `start`, whose squares lose no digits to a mean."""

    start: Vector
    count: float  # of the observations
    zz: Array  # (random, random, groups)
    zx: Array  # (random, fixed + 1, groups)
    xx: Array  # (fixed + 1, fixed + 1)

    @staticmethod
    def of(loss: ShardedLoss, start: Vector, gram: Gram, shape: tuple[int, int], count: float) -> "Statistics":
        """`loss` has a factor of 1, and `gram` is its Hessian."""
        task = partial(group_sums, family=loss.row_loss, raw=loss.raw(start), effects=np.zeros(shape), with_fixed=True)
        sums = loss.shards.sum(task)
        assert sums.cross is not None and sums.gradient is not None
        zx = loss.basis.gradient(sums.cross.reshape(-1, sums.cross.shape[-1])).reshape(*shape[::-1], -1)
        zx = np.concatenate([zx.transpose(1, 2, 0), -sums.scores[:, None]], axis=1)
        xr = -loss.basis.gradient(sums.gradient)
        xx = np.block([[gram.dense(), xr.T], [xr, np.array([[2 * sums.losses.sum()]])]])
        return Statistics(start, count, sums.products, np.ascontiguousarray(zx), xx)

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

    def profiled(self, factor: Array, reml: bool) -> Profiled:
        roots, projections, within = self._split
        loadings = np.einsum("ijg,jk->ikg", roots, factor)
        inverse, log_determinants = inverted(times(loadings, loadings.swapaxes(0, 1)) + np.eye(len(factor))[..., None])
        weighted = times(inverse, projections)
        products = within + _cross_products(projections, weighted)
        information = Cholesky(Gram.of(products[:-1, :-1]))
        shift = information.solve(products[:-1, -1])
        residual = np.append(-shift, 1.0)  # as a combination of [X r]
        left = residual @ weighted
        squares = max(residual @ within @ residual, 0.0) + (left * (residual @ projections)).sum()
        squares = max(squares, 1e-15 * self.xx[-1, -1], 1e-300)
        count = self.count - reml * len(shift)
        deviance = log_determinants.sum() + count * (1 + np.log(2 * np.pi * squares / count))
        transposed = roots.swapaxes(0, 1)
        scores = times(transposed, left)
        by_covariance = times(transposed, times(inverse, roots)).sum(axis=-1) - count / squares * scores @ scores.T
        if reml:
            deviance += information.log_determinant()
            apart = times(transposed, weighted[:, :-1])
            by_covariance -= apart.reshape(len(factor), -1) @ (information.inverse() @ apart).reshape(len(factor), -1).T
        return Profiled(deviance, by_covariance @ factor, shift, information, squares / count, scores)

    def conditional(self, factor: Array) -> tuple[Array, Array]:
        """With M = L'Z'ZL + I: the covariance L M^-1 L' of each group's effects given its rows, and log det M."""
        inverse, log_determinants = inverted(sandwiched(factor, self.zz) + np.eye(len(factor))[..., None])
        return sandwiched(factor.T, inverse), log_determinants

    def fit_at(self, factor: Array, reml: bool, iterations: int, converged: bool) -> MixedFit:
        at = self.profiled(factor, reml)
        return MixedFit(
            fixed=self.start + at.shift,
            fixed_covariance=at.variance * at.information.inverse(),
            covariance=at.variance * factor @ factor.T,
            residual_variance=at.variance,
            effects=factor @ (factor.T @ at.scores),
            effect_covariances=at.variance * self.conditional(factor)[0],
            deviance=at.deviance,
            iterations=iterations,
            converged=converged,
            is_singular=is_singular(factor, self.zz.mean(axis=-1)),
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
    def precision(self) -> Array:
        return self.statistics.zz.mean(axis=-1)

    def __call__(self, fixed: Vector, factor: Array) -> tuple[float, Vector, Array]:
        at = self.statistics.profiled(factor, self.reml)
        return at.deviance / 2, np.zeros(0), at.gradient

    def fixed_information(self, fixed: Vector, factor: Array) -> Array:
        return np.zeros((0, 0))


def direct(statistics: Statistics, factor: Array, reml: bool, most: int, watch: Watch) -> MixedFit:
    is_thorough = statistics.zz.shape[-1] <= _THOROUGH_GROUPS
    found = search(_ProfiledLikelihood(statistics, reml), np.zeros(0), factor, most, watch, is_thorough)
    return statistics.fit_at(found.factor, reml, found.iterations, found.converged)
