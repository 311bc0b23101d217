"""The group lasso, which sets all of a term's coefficients to 0 at once."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import Face, NonsmoothPenalty
from linkfit.penalties.lasso import BoundedLasso
from linkfit_scorer.expressions.guards import TINY

NO_GROUP = -1

_MOST_NEWTON_STEPS = 50
_BISECTIONS = 60
_SETTLED = 1e-15


@dataclass(frozen=True, eq=False)
class GroupLasso(NonsmoothPenalty):
    """The sum over groups of the length of factors * b, plus a lasso on the other coefficients, and bounds on any."""

    single: BoundedLasso
    groups: Array  # each coefficient's, or NO_GROUP
    factors: Vector  # 0 outside the groups

    def value(self, b: Vector) -> float:
        return self.single.value(b) + float(self._lengths(self.factors * b).sum())

    def proximal(self, b: Vector, steps: Vector | float) -> Vector:
        """In a group whose result has the length r, it is b r / (r + steps factors^2), kept within the bounds."""
        of_singles = self.single.proximal(b, steps)
        stiffness = steps * self.factors**2
        if not stiffness.any():
            return of_singles
        stiffness = np.where(self._is_grouped, stiffness, 1.0)
        lengths = self._by_bisection(b, stiffness) if self._has_bounds else self._by_newton(b, stiffness)
        return np.where(self._is_grouped, self._shrunk(b, stiffness, lengths), of_singles)

    def _shrunk(self, b: Vector, stiffness: Vector, lengths: Vector) -> Vector:
        r = lengths[self.groups]
        return np.clip(b * r / (r + stiffness), self.single.lower, self.single.upper) + 0.0

    def _by_newton(self, b: Vector, stiffness: Vector) -> Vector:
        """Solve 1 / |factors b / (r + stiffness)| = 1 for r. The left side is concave, so steps from 0 only rise."""
        lengths = np.zeros(self._count)
        for _ in range(_MOST_NEWTON_STEPS):
            denominators = lengths[self.groups] + stiffness
            ratios = self.factors * b / denominators
            sizes = self._lengths(ratios)
            slopes = self._sums(ratios**2 / denominators)
            steps = np.maximum(sizes - 1, 0.0) * sizes**2 / np.maximum(slopes, TINY)
            lengths = lengths + steps
            if (steps <= _SETTLED * lengths).all():
                break
        return lengths

    def _by_bisection(self, b: Vector, stiffness: Vector) -> Vector:
        """The result's length over r falls as r grows, and r is right where that is 1."""
        low = np.zeros(self._count)
        high = self._lengths(self.factors * np.maximum(abs(b), abs(self.single.proximal(b, 0.0))))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_short = self._lengths(self.factors * self._shrunk(b, stiffness, middle)) > middle
            low = np.where(is_too_short, middle, low)
            high = np.where(is_too_short, high, middle)
        return low

    def least_subgradient(self, b: Vector, gradient: Vector) -> Vector:
        """In a group at 0, it is the shortest as 1 / factors measures length."""
        least = self.single.least_subgradient(b, gradient + self._slopes(b))
        excess = self._lengths(least / np.where(self._is_grouped, self.factors, 1.0))
        remaining = np.maximum(1 - 1 / np.maximum(excess, TINY), 0.0)[self.groups]
        return np.where(self._is_at_zero(b), least * remaining, least)

    @cached_property
    def shrinks(self) -> Array:
        return self.single.shrinks | self._is_grouped

    def face(self, b: Vector) -> Face:
        flat = self.single.face(b)
        is_free = flat.is_free & ~self._is_at_zero(b)
        return Face(is_free, flat.gradient + self._slopes(b), flat.lower, flat.upper, partial(self._curvature, b))

    def _curvature(self, b: Vector) -> Array:
        """A group's length r has the Hessian (diag(factors^2) - g g') / r, where g is its gradient."""
        slopes = self._slopes(b)
        is_moving = self._is_grouped & ~self._is_at_zero(b)
        reciprocals = is_moving / np.maximum(self._lengths(self.factors * b)[self.groups], TINY)
        curvature = np.outer(-slopes * reciprocals, slopes)
        curvature *= self._share_a_group
        curvature[np.diag_indices(len(b))] += self.factors**2 * reciprocals
        return curvature

    def restricted_to(self, wanted: Array) -> "GroupLasso":
        return replace(self, single=self.single.restricted_to(wanted))

    def with_slacks(self, lower: Vector, upper: Vector) -> "GroupLasso":
        groups = np.append(self.groups, np.full(len(lower), NO_GROUP))
        return GroupLasso(self.single.with_slacks(lower, upper), groups, np.append(self.factors, np.zeros(len(lower))))

    def _slopes(self, b: Vector) -> Vector:
        """Return the gradient of the groups' lengths, or 0 in a group that is at 0."""
        return self.factors**2 * b / np.maximum(self._lengths(self.factors * b)[self.groups], TINY)

    def _is_at_zero(self, b: Vector) -> Array:
        return self._is_grouped & (self._sums(1.0 * (b != 0))[self.groups] == 0)

    def _lengths(self, values: Vector) -> Vector:
        return np.sqrt(self._sums(values**2))

    def _sums(self, values: Vector) -> Vector:
        return np.bincount(self.groups + 1, values, self._count + 1)[1:]

    @cached_property
    def _count(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def _is_grouped(self) -> Array:
        return self.groups != NO_GROUP

    @cached_property
    def _share_a_group(self) -> Array:
        return self.groups[:, None] == self.groups

    @cached_property
    def _has_bounds(self) -> bool:
        return bool(np.isfinite([self.single.lower, self.single.upper])[:, self._is_grouped].any())
