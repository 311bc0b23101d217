"""The linear mixed model, from one pass for each group's sufficient statistics.

T = variance * L L'. The likelihood is profiled over the fixed effects and the residual variance, as in lme4
(Bates et al., 2015), and minimized over L by Newton's method with an exact gradient.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import ShardedLoss
from linkfit.solvers.mixed.groups import MixedFit, Watch, group_sums, lower_triangle, shrinkage, times
from linkfit.solvers.small import minimize

_TOLERANCE = 1e-13


class _Profiled(NamedTuple):
    deviance: float
    gradient: Array  # by L
    shift: Vector  # of the fixed effects from `Statistics.start`
    information: Cholesky
    variance: float
    shrunk: Array
    effects: Array


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of r, the residual of the least squares fit `start`. Its squares lose no digits to a large mean."""

    start: Vector
    weight: float
    zz: Array  # (random, random, groups)
    zx: Array  # (random, fixed, groups)
    zr: Array  # (random, groups)
    xx: Array
    xr: Vector
    rr: float

    @staticmethod
    def of(loss: ShardedLoss, start: Vector, gram: Gram, shape: tuple[int, int], weight: float) -> "Statistics":
        """`loss` has a factor of 1, and `gram` is its Hessian."""
        task = partial(group_sums, family=loss.row_loss, raw=loss.raw(start), effects=np.zeros(shape), with_fixed=True)
        sums = loss.shards.sum(task)
        assert sums.cross is not None and sums.gradient is not None
        zx = loss.basis.gradient(sums.cross.reshape(-1, sums.cross.shape[-1])).reshape(*shape[::-1], -1)
        xr, zx = -loss.basis.gradient(sums.gradient)[0], np.ascontiguousarray(zx.transpose(1, 2, 0))
        return Statistics(start, weight, sums.products, zx, -sums.scores, gram.dense(), xr, 2 * sums.losses.sum())

    def profiled(self, factor: Array, reml: bool) -> _Profiled:
        shrunk, log_determinants = shrinkage(factor, self.zz)
        kx, kr = times(shrunk, self.zx), times(shrunk, self.zr)
        information = Cholesky(Gram.of(self.xx - (self.zx @ kx.swapaxes(1, 2)).sum(axis=0)))
        right = self.xr - (self.zx @ kr[..., None]).sum(axis=0)[:, 0]
        shift = information.solve(right)
        squares = max(self.rr - (self.zr * kr).sum() - right @ shift, 1e-15 * self.rr, 1e-300)
        count = self.weight - reml * len(shift)
        deviance = log_determinants.sum() + count * (1 + np.log(2 * np.pi * squares / count))
        effects = kr - shift @ kx
        left = self.zr - shift @ self.zx - times(self.zz, effects)  # Z'V^-1 (y - Xb)
        slope = (self.zz - times(self.zz, times(shrunk, self.zz))).sum(axis=-1) - count / squares * left @ left.T
        if reml:
            deviance += information.log_determinant()
            apart = self.zx - times(self.zz, kx)
            slope -= apart.reshape(len(factor), -1) @ (information.inverse() @ apart).reshape(len(factor), -1).T
        return _Profiled(deviance, 2 * slope @ factor, shift, information, squares / count, shrunk, effects)

    def fit_at(self, factor: Array, reml: bool, iterations: int, converged: bool) -> MixedFit:
        at = self.profiled(factor, reml)
        return MixedFit(
            self.start + at.shift, at.variance * at.information.inverse(), at.variance * factor @ factor.T, at.variance,
            at.effects, at.variance * at.shrunk, at.deviance, iterations, converged,
        )  # fmt: skip


def direct(statistics: Statistics, factor: Array, reml: bool, most: int, watch: Watch) -> MixedFit:
    size = len(factor)

    def deviance(values: Vector) -> tuple[float, Vector]:
        at = statistics.profiled(lower_triangle(values, size), reml)
        return at.deviance, at.gradient[np.tril_indices(size)]

    found = minimize(deviance, factor[np.tril_indices(size)], _TOLERANCE, most, watch=lambda _, value: watch(value))
    return statistics.fit_at(lower_triangle(found.x, size), reml, found.iterations, found.converged)


def expectation_maximization(
    s: Statistics, fixed: Vector, effects: Array | None, covariance: Array, variance: float,
    epsilon: float, most: int, watch: Watch,
) -> MixedFit:  # fmt: skip
    """Until no estimate moves by `epsilon`. Given `effects` stand in for those of the first E step."""
    solve, shift, groups = Cholesky(Gram.of(s.xx)).solve, fixed - s.start, s.zr.shape[1]
    last, iteration, change = np.inf, 0, np.inf
    while change >= epsilon and iteration < most:
        shrunk, log_determinants = shrinkage(root(covariance / variance), s.zz)
        residual = s.zr - shift @ s.zx
        expected = times(shrunk, residual)
        squares = s.rr - 2 * shift @ s.xr + shift @ s.xx @ shift - (residual * expected).sum()
        deviance = log_determinants.sum() + s.weight * np.log(2 * np.pi * variance) + squares / variance
        if iteration and watch(deviance):
            break
        effects = expected if iteration or effects is None else effects
        right = s.xr - (s.zx @ effects[..., None]).sum(axis=0)[:, 0]
        shift = solve(right)
        squares = s.rr - shift @ right - (effects * (2 * s.zr - times(s.zz, effects))).sum()
        covariance = (effects @ effects.T + variance * shrunk.sum(axis=-1)) / groups
        variance = max(squares + variance * (s.zz * shrunk).sum(), 1e-15 * s.rr, 1e-300) / s.weight
        now = np.concatenate([shift, effects.ravel(), covariance.ravel(), [variance]])
        last, iteration, change = now, iteration + 1, abs(now - last).max()  # type: ignore[assignment]
    return s.fit_at(root(covariance / variance), False, iteration, bool(change < epsilon))


def root(covariance: Array) -> Array:
    """A lower triangular L with L L' equal to a matrix that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))).T).R.T
