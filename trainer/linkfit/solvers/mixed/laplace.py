"""Binomial and Poisson mixed models by the Laplace approximation, with its exact gradient.

A group's effects are u = L v, where v is standard normal. With v at its mode, A = Z'WZ and M = L'AL + I, minus the
log-likelihood is the sum over the groups of loss + (|v|^2 + log det M) / 2.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import ShardedLoss
from linkfit.solvers.mixed.groups import GroupSums, MixedFit, group_sums, inverted, sandwiched, times
from linkfit.solvers.mixed.search import Watch, is_singular, search
from linkfit_scorer.errors import DataError

_MODE_TOLERANCE = 1e-10  # of a Newton step in u
_MODE_STEPS = 100
_LONGEST_STEP = 3.0  # in u, which is on the link scale
_ROUNDING = 1e-14  # of a row's loss, relative to its working weight
_THOROUGH_ROWS = 20_000
_THOROUGH_GROUPS = 100  # with more groups and more rows than these, the likelihood is close to quadratic


class _Modes(NamedTuple):
    value: float
    spherical: Array  # v
    effects: Array  # u
    inverse: Array  # of M
    sums: GroupSums


class _Laplace:
    def __init__(self, loss: ShardedLoss, fixed: Vector, shape: tuple[int, int]) -> None:
        self._loss = loss
        self._shape = shape
        # Where the last search for the modes ended, which is where the next begins.
        self._last = fixed, np.zeros(shape), self._sums(fixed, np.zeros(shape), with_fixed=True)
        self.precision = self._last[2].products.mean(axis=-1)
        self.noise = _ROUNDING * float(self.precision.trace()) * shape[1]

    @np.errstate(all="ignore")
    def __call__(self, fixed: Vector, factor: Array) -> tuple[float, Vector, Array]:
        modes = self.modes(fixed, factor)
        if modes is None:
            return np.inf, np.zeros(len(fixed)), np.zeros(factor.shape)
        spherical, inverse = modes.spherical, modes.inverse
        sums = self._sums(fixed, modes.effects, with_fixed=True, shrunk=sandwiched(factor.T, inverse))
        assert sums.pulls is not None and sums.gradient is not None and sums.cross is not None
        self._last = fixed, modes.effects, sums
        # The modes move too. They minimize all but log det M, so that term, and their own rounding, is what counts.
        pulls = sums.pulls + sums.scores
        answer = times(inverse, factor.T @ pulls + spherical)
        by_fixed = self._loss.basis.gradient(sums.gradient - np.einsum("gic,ig->c", sums.cross, factor @ answer))[0]
        by_determinant = times(sums.products, np.einsum("ij,jkg->ikg", factor, inverse)).sum(axis=-1)
        by_modes = (pulls - times(sums.products, factor @ answer)) @ spherical.T - sums.scores @ answer.T
        return modes.value, by_fixed, by_determinant + by_modes

    def fixed_information(self, fixed: Vector, factor: Array) -> Array:
        """With the random effects integrated out."""
        modes = self.modes(fixed, factor)
        if modes is None:
            return np.full((len(fixed), len(fixed)), np.nan)
        basis = self._loss.basis
        sums = self._sums(fixed, modes.effects, with_fixed=True, with_gram=True)
        assert sums.cross is not None and sums.gram is not None
        cross = basis.gradient(sums.cross.reshape(-1, basis.layout.width)).reshape(*sums.cross.shape[:2], -1)
        gram = basis.gram({(0, 0): sums.gram}, np.arange(basis.layout.width)).dense()
        through = np.einsum("ijg,gjb->gib", sandwiched(factor.T, modes.inverse), cross)
        return gram - cross.reshape(-1, len(fixed)).T @ through.reshape(-1, len(fixed))

    @np.errstate(all="ignore")
    def modes(self, fixed: Vector, factor: Array) -> _Modes | None:
        """From those of the quadratic model at the last modes; or, should that be far off, from 0."""
        last_fixed, effects, sums = self._last
        shift = self._loss.raw(fixed - last_fixed)[0]
        assert sums.cross is not None
        target = times(sums.products, effects) - sums.scores - (sums.cross @ shift).T
        predicted = times(_inverse(factor, sums.products)[0], factor.T @ target)
        is_near = abs(factor @ predicted - effects).max() < _MODE_STEPS
        found = self._newton(fixed, factor, predicted) if is_near and effects.any() else None
        return found or self._newton(fixed, factor, np.zeros(self._shape))

    def _newton(self, fixed: Vector, factor: Array, spherical: Array) -> _Modes | None:
        """Steps for all groups at once, each halved on its own."""
        step = np.zeros(self._shape)
        least = np.full(self._shape[1], np.inf)
        for _ in range(_MODE_STEPS):
            trial = spherical + step
            sums = self._sums(fixed, factor @ trial)
            values = sums.losses + (trial * trial).sum(axis=0) / 2
            allowance = 1e-11 * (1 + abs(values)) + _ROUNDING * sums.products.trace()
            is_better = values <= least + allowance
            spherical = np.where(is_better, trial, spherical)
            least = np.where(is_better, values, least)
            inverse, log_determinants = _inverse(factor, sums.products)
            slope = factor.T @ sums.scores + trial
            step = np.where(is_better, -times(inverse, slope), step / 2)
            change = abs(factor @ step).max(axis=0)
            if not np.isfinite(change).all():
                return None
            is_found = (change < _MODE_TOLERANCE) | (abs(slope * step).sum(axis=0) < _MODE_TOLERANCE**2)
            if is_better.all() and is_found.all():
                return _Modes(least.sum() + log_determinants.sum() / 2, spherical, factor @ spherical, inverse, sums)
            step /= np.maximum(change / _LONGEST_STEP, 1.0)
        return None

    def _sums(self, fixed: Vector, effects: Array, **options: Any) -> GroupSums:
        task = partial(group_sums, family=self._loss.row_loss, raw=self._loss.raw(fixed), effects=effects, **options)
        return self._loss.shards.sum(task)


def _inverse(factor: Array, products: Array) -> tuple[Array, Array]:
    """Each group's M^-1 and log det M."""
    return inverted(sandwiched(factor, products) + np.eye(len(factor))[..., None])


def laplace(loss: ShardedLoss, fixed: Vector, factor: Array, groups: int, most: int, watch: Watch) -> MixedFit:
    """`loss` has a factor of 1."""
    likelihood = _Laplace(loss, fixed, (len(factor), groups))
    is_thorough = groups <= _THOROUGH_GROUPS and loss.shards.sum(len) <= _THOROUGH_ROWS
    found = search(likelihood, fixed, factor, most, watch, is_thorough)
    modes = likelihood.modes(found.fixed, found.factor)
    if modes is None:
        raise DataError(
            "The groups' effects cannot be found from any start. Check the response and the offset for outliers."
        )
    return MixedFit(
        fixed=found.fixed,
        fixed_covariance=Cholesky(Gram.of(likelihood.fixed_information(found.fixed, found.factor))).inverse(),
        covariance=found.factor @ found.factor.T,
        residual_variance=1.0,
        effects=modes.effects,
        effect_covariances=sandwiched(found.factor.T, modes.inverse),
        deviance=2 * modes.value,
        iterations=found.iterations,
        converged=found.converged,
        is_singular=is_singular(found.factor, likelihood.precision),
    )
