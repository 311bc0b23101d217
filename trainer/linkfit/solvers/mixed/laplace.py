"""Binomial and Poisson mixed models by the Laplace approximation, with its exact gradient.

A group's effects are u = L v, where v is standard normal and L is a root of their covariance T. With v at its
conditional mode, A = Z'WZ and M = L'AL + I, minus the log-likelihood is the sum over the groups of

    loss + (|v|^2 + log det M) / 2
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import ShardedLoss
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.solvers.mixed.groups import GroupSums, MixedFit, Wanted, group_sums, inverted_system, sandwiched, times
from linkfit.solvers.mixed.search import Limits, is_singular, search
from linkfit_scorer.errors import DataError

# In u, which is on the link scale.
_MODE_TOLERANCE = 1e-10  # of a Newton step
_LONGEST_STEP = 3.0
_FARTHEST_START = 100.0  # from the last modes; a predicted start that is further off is not trusted

_MOST_STEPS = 100
_SUM_ROUNDING = 1e-11  # of a group's loss, relative to itself
_ROW_ROUNDING = 1e-14  # of a row's loss, relative to its working weight

# With more rows or more groups than these, the likelihood is close to quadratic and one start is enough.
_THOROUGH_ROWS = 20_000
_THOROUGH_GROUPS = 100


class _ConditionalModes(NamedTuple):
    value: float  # minus the log-likelihood
    spherical: Array  # v
    effects: Array  # u
    inverse: Array  # of M


class _Expansion(NamedTuple):
    """The rows' losses to second order, about some fixed and random effects."""

    fixed: Vector
    effects: Array
    sums: GroupSums


class _LaplaceLikelihood:
    def __init__(self, loss: ShardedLoss, fixed: Vector, shape: tuple[int, int]) -> None:
        """`shape` is (random effects, groups)."""
        self._loss = loss
        self._shape = shape
        # Each search for the modes begins where the last one ended.
        self._last = _Expansion(fixed, np.zeros(shape), self._sums(fixed, np.zeros(shape), Wanted(fixed=True)))
        self.group_information = self._last.sums.zwz.mean(axis=-1)
        self.noise = _ROW_ROUNDING * float(self.group_information.trace()) * shape[1]

    @np.errstate(all="ignore")
    def __call__(self, fixed: Vector, root: Array) -> tuple[float, Vector, Array]:
        """Return the value, and its derivatives by the fixed effects b and by L.

        The modes move with b and L. They solve L'Z's + v = 0, and the value's derivative by v is
        h = L'Z'(s + a) + v, where `GroupSums` defines s and a. With d = M^-1 h, the chain rule gives

            by b:  X'(s + a) - X'WZ L d
            by L:  A L M^-1 + (Z'(s + a) - A L d) v' - Z's d'
        """
        modes = self.conditional_modes(fixed, root)
        if modes is None:
            return np.inf, np.zeros(len(fixed)), np.zeros(root.shape)
        wanted = Wanted(fixed=True, conditional_covariances=sandwiched(root.T, modes.inverse))
        sums = self._sums(fixed, modes.effects, wanted)
        assert sums.determinant_scores is not None and sums.gradient is not None and sums.zwx is not None
        self._last = _Expansion(fixed, modes.effects, sums)

        v = modes.spherical
        by_effects = sums.determinant_scores + sums.scores
        d = times(modes.inverse, root.T @ by_effects + v)
        by_fixed = self._loss.coefficient_map.gradient(sums.gradient - np.einsum("gic,ig->c", sums.zwx, root @ d))[0]
        within_determinant = times(sums.zwz, np.einsum("ij,jkg->ikg", root, modes.inverse)).sum(axis=-1)
        through_effects = (by_effects - times(sums.zwz, root @ d)) @ v.T - sums.scores @ d.T
        return modes.value, by_fixed, within_determinant + through_effects

    def fixed_information(self, fixed: Vector, root: Array) -> Array:
        """With the random effects integrated out, it is X'WX - X'WZ L M^-1 L' Z'WX."""
        modes = self.conditional_modes(fixed, root)
        if modes is None:
            return np.full((len(fixed), len(fixed)), np.nan)
        basis = self._loss.coefficient_map
        sums = self._sums(fixed, modes.effects, Wanted(fixed=True, gram=True))
        assert sums.zwx is not None and sums.gram is not None
        zwx = basis.gradient(sums.zwx.reshape(-1, basis.layout.width)).reshape(*sums.zwx.shape[:2], -1)
        xwx = basis.gram({(0, 0): sums.gram}, np.arange(basis.layout.width)).dense()
        solved = np.einsum("ijg,gjb->gib", sandwiched(root.T, modes.inverse), zwx)
        return xwx - zwx.reshape(-1, len(fixed)).T @ solved.reshape(-1, len(fixed))

    @np.errstate(all="ignore")
    def conditional_modes(self, fixed: Vector, root: Array) -> _ConditionalModes | None:
        """Start from the modes of the last expansion. Should those be far off or lead nowhere, start from 0."""
        last_fixed, effects, sums = self._last
        shift = self._loss.raw(fixed - last_fixed)[0]
        assert sums.zwx is not None
        working_response = times(sums.zwz, effects) - sums.scores - (sums.zwx @ shift).T  # as Z'W times it
        predicted = times(inverted_system(root, sums.zwz)[0], root.T @ working_response)
        is_near = abs(root @ predicted - effects).max() < _FARTHEST_START
        found = self._newton(fixed, root, predicted) if is_near and effects.any() else None
        return found or self._newton(fixed, root, np.zeros(self._shape))

    def _newton(self, fixed: Vector, root: Array, spherical: Array) -> _ConditionalModes | None:
        """Take steps for all groups at once, and halve each on its own."""
        step = np.zeros(self._shape)
        least = np.full(self._shape[1], np.inf)
        for _ in range(_MOST_STEPS):
            trial = spherical + step
            sums = self._sums(fixed, root @ trial, Wanted())
            values = sums.losses + (trial * trial).sum(axis=0) / 2
            allowance = _SUM_ROUNDING * (1 + abs(values)) + _ROW_ROUNDING * sums.zwz.trace()
            is_better = values <= least + allowance
            spherical = np.where(is_better, trial, spherical)
            least = np.where(is_better, values, least)
            inverse, log_determinants = inverted_system(root, sums.zwz)
            gradient = root.T @ sums.scores + trial
            step = np.where(is_better, -times(inverse, gradient), step / 2)
            change = abs(root @ step).max(axis=0)
            if not np.isfinite(change).all():
                return None
            is_found = (change < _MODE_TOLERANCE) | (abs(gradient * step).sum(axis=0) < _MODE_TOLERANCE**2)
            if is_better.all() and is_found.all():
                value = least.sum() + log_determinants.sum() / 2
                return _ConditionalModes(value, spherical, root @ spherical, inverse)
            step /= np.maximum(change / _LONGEST_STEP, 1.0)
        return None

    def _sums(self, fixed: Vector, effects: Array, wanted: Wanted) -> GroupSums:
        family = self._loss.row_loss
        assert isinstance(family, ExponentialFamily)
        task = partial(group_sums, family=family, raw=self._loss.raw(fixed), effects=effects, wanted=wanted)
        return self._loss.shards.sum(task)


def laplace(loss: ShardedLoss, fixed: Vector, root: Array, groups: int, limits: Limits) -> MixedFit:
    """Maximize the likelihood, from these fixed effects and this L. `loss` must be a plain sum over the rows."""
    likelihood = _LaplaceLikelihood(loss, fixed, (len(root), groups))
    is_thorough = groups <= _THOROUGH_GROUPS and loss.shards.sum(len) <= _THOROUGH_ROWS
    found = search(likelihood, fixed, root, limits, is_thorough)
    modes = likelihood.conditional_modes(found.fixed, found.root)
    if modes is None:
        raise DataError(
            "The groups' effects cannot be found from any start. Check the response and the offset for outliers."
        )
    return MixedFit(
        fixed=found.fixed,
        fixed_covariance=Cholesky(BlockMatrix.of(likelihood.fixed_information(found.fixed, found.root))).inverse(),
        covariance=found.root @ found.root.T,
        residual_variance=1.0,
        effects=modes.effects,
        effect_covariances=sandwiched(found.root.T, modes.inverse),
        deviance=2 * modes.value,
        iterations=found.iterations,
        converged=found.converged,
        is_singular=is_singular(found.root, likelihood.group_information),
    )
