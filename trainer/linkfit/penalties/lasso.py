"""The lasso and bounds, which each act on one coefficient at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import Coordinatewise, Face, NonsmoothPenalty, Penalty
from linkfit.penalties.quadratic import QuadraticPenalty


@dataclass(frozen=True, eq=False)
class BoundedLasso(NonsmoothPenalty):
    """sum(l1 |b|), with lower <= b <= upper"""

    l1: Vector
    lower: Vector
    upper: Vector

    def value(self, b: Vector) -> float:
        return float(self.l1 @ abs(b))

    def proximal(self, b: Vector, steps: Vector | float) -> Vector:
        soft_thresholded = np.sign(b) * np.maximum(abs(b) - steps * self.l1, 0.0)
        return np.minimum(np.maximum(soft_thresholded, self.lower), self.upper)

    def least_subgradient(self, b: Vector, gradient: Vector) -> Vector:
        from_above = np.where(b >= self.upper, np.inf, gradient + np.where(b >= 0, self.l1, -self.l1))
        from_below = np.where(b <= self.lower, -np.inf, gradient + np.where(b > 0, self.l1, -self.l1))
        return np.minimum(from_above, 0.0) + np.maximum(from_below, 0.0)

    @cached_property
    def shrinks(self) -> Array:
        return self.l1 > 0

    @cached_property
    def is_absent(self) -> bool:
        return not self._acts_on.any()

    @cached_property
    def only_fixes(self) -> bool:
        return not self._acts_on[self.lower < self.upper].any()

    def face(self, b: Vector) -> Face:
        """A coefficient keeps its sign, so 0 is one more bound for it."""
        is_free = (b > self.lower) & (b < self.upper) & ((b != 0) | ~self.shrinks)
        lower = np.where(self.shrinks & (b > 0), np.maximum(self.lower, 0.0), self.lower)
        upper = np.where(self.shrinks & (b < 0), np.minimum(self.upper, 0.0), self.upper)
        return Face(is_free, self.l1 * np.sign(b), lower, upper)

    @property
    def coordinatewise(self) -> Coordinatewise:
        return Coordinatewise(self.l1, self.lower, self.upper)

    def take(self, positions: Array) -> "BoundedLasso":
        return BoundedLasso(self.l1[positions], self.lower[positions], self.upper[positions])

    def restricted_to(self, wanted: Array) -> "BoundedLasso":
        return BoundedLasso(self.l1, np.where(wanted, self.lower, 0.0), np.where(wanted, self.upper, 0.0))

    def plus_lasso(self, l1: Vector) -> "BoundedLasso":
        return BoundedLasso(self.l1 + l1, self.lower, self.upper)

    def with_slacks(self, lower: Vector, upper: Vector) -> "BoundedLasso":
        l1 = np.append(self.l1, np.zeros(len(lower)))
        return BoundedLasso(l1, np.append(self.lower, lower), np.append(self.upper, upper))

    @cached_property
    def _acts_on(self) -> Array:
        return self.shrinks | np.isfinite(self.lower) | np.isfinite(self.upper)


def no_penalty(size: int) -> Penalty:
    return Penalty(
        QuadraticPenalty.zero(size), BoundedLasso(np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))
    )
