"""Binomial and Poisson mixed models by the Laplace approximation, with its exact gradient.

With u = L v the effects at their modes, the objective is sum(loss) + sum(|v|^2 + log det M) / 2.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import ShardedLoss
from linkfit.solvers.mixed.groups import MixedFit, Watch, group_sums, lower_triangle, shrinkage, times
from linkfit.solvers.small import minimize

_TOLERANCE = 1e-15
_MODE_TOLERANCE = 1e-11
_MODE_STEPS = 100


class _Laplace:
    def __init__(self, loss: ShardedLoss, shape: tuple[int, int]) -> None:
        self._loss = loss
        self._pull = np.zeros(shape)  # u = T pull, which needs no inverse of T. Kept as the next search's start.

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        fixed, factor = self.split(x)
        value, effects, shrunk = self.modes(fixed, factor)
        if not np.isfinite(value):
            return np.inf, np.zeros(len(x))
        sums = self.sums(fixed, effects, with_fixed=True, shrunk=shrunk)
        answer = times(shrunk, sums.pulls)  # the modes move too
        by_fixed = self._loss.basis.gradient(sums.gradient - np.einsum("gic,ig->c", sums.cross, answer))[0]
        moving = (sums.pulls - times(sums.products, answer)) @ sums.scores.T
        spread = (sums.products - times(sums.products, times(shrunk, sums.products))).sum(axis=-1)
        by_factor = (spread - sums.scores @ sums.scores.T - moving - moving.T) @ factor
        return value, np.concatenate([by_fixed, by_factor[np.tril_indices(len(factor))]])

    def split(self, x: Vector) -> tuple[Vector, Array]:
        size = self._loss.basis.size
        return x[:size], lower_triangle(x[size:], len(self._pull))

    def sums(self, fixed: Vector, effects: Array, **options: Any) -> Any:
        task = partial(group_sums, family=self._loss.row_loss, raw=self._loss.raw(fixed), effects=effects, **options)
        return self._loss.shards.sum(task)

    @np.errstate(all="ignore")
    def modes(self, fixed: Vector, factor: Array) -> tuple[float, Array, Array]:
        """Newton steps for all groups at once, each halved on its own. Returns the objective, u and K."""
        covariance = factor @ factor.T
        pull, step, best = self._pull, np.zeros(self._pull.shape), np.full(self._pull.shape[1], np.inf)
        for _ in range(_MODE_STEPS):
            effects = covariance @ (pull + step)
            sums = self.sums(fixed, effects)
            values = sums.losses + ((pull + step) * effects).sum(axis=0) / 2
            is_better = values <= best + 1e-11 * (1 + abs(best))
            pull, best = np.where(is_better, pull + step, pull), np.where(is_better, values, best)
            shrunk, log_determinants = shrinkage(factor, sums.products)
            slope = sums.scores + pull
            step = np.where(is_better, times(sums.products, times(shrunk, slope)) - slope, step / 2)
            change = abs(covariance @ step).max(axis=0)
            if not np.isfinite(change).all():
                break
            if is_better.all() and change.max() < _MODE_TOLERANCE:
                self._pull = pull
                return best.sum() + log_determinants.sum() / 2, effects, shrunk
            step /= np.maximum(change / 2, 1.0)
        self._pull = np.zeros(pull.shape)
        return np.inf, effects, shrunk

    def information(self, fixed: Vector, effects: Array, shrunk: Array) -> Array:
        """Of the fixed effects, with the random ones integrated out."""
        sums, basis = self.sums(fixed, effects, with_fixed=True, with_gram=True), self._loss.basis
        cross = basis.gradient(sums.cross.reshape(-1, basis.layout.width)).reshape(*sums.cross.shape[:2], -1)
        gram = basis.gram({(0, 0): sums.gram}, np.arange(basis.layout.width)).dense()
        return gram - np.einsum("gia,ijg,gjb->ab", cross, shrunk, cross, optimize=True)


def laplace(loss: ShardedLoss, fixed: Vector, factor: Array, groups: int, most: int, watch: Watch) -> MixedFit:
    """`loss` has a factor of 1."""
    function, triangle = _Laplace(loss, (len(factor), groups)), np.tril_indices(len(factor))
    information = function.information(fixed, *function.modes(fixed, factor)[1:])
    curvature = block_diag(information, 2 * groups * np.eye(len(triangle[0])))
    start = np.concatenate([fixed, factor[triangle]])
    found = minimize(function, start, _TOLERANCE, most, curvature, lambda _, value: watch(2 * value))
    fixed, factor = function.split(found.x)
    value, effects, shrunk = function.modes(fixed, factor)
    covariance = Cholesky(Gram.of(function.information(fixed, effects, shrunk))).inverse()
    converged = found.converged and np.isfinite(value)
    return MixedFit(fixed, covariance, factor @ factor.T, 1.0, effects, shrunk, 2 * value, found.iterations, converged)
