"""Everything in an objective but the loss."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point


@dataclass(frozen=True, eq=False)
class Penalty:
    """sum(l1 |b|) + sum(l2 b^2) / 2 + sum(rho (b - given)^2) / 2 + the blocks' b'Sb / 2, within bounds."""

    l1: Vector
    l2: Vector
    rho: Vector
    given: Vector
    lower: Vector
    upper: Vector
    blocks: tuple[tuple[Array, Array], ...] = ()  # positions, and S

    @staticmethod
    def none(size: int) -> "Penalty":
        zeros = np.zeros(size)
        return Penalty(zeros, zeros, zeros, zeros, zeros - np.inf, zeros + np.inf)

    @cached_property
    def is_smooth(self) -> bool:
        return not (self.l1.any() or np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def is_zero(self) -> bool:
        """Within the bounds."""
        return not (self.l1.any() or self.diagonal.any())

    def value(self, b: Vector) -> float:
        if self.is_zero:
            return 0.0
        quadratic = self.l2 @ b**2 + self.rho @ (b - self.given) ** 2
        return float(self.l1 @ abs(b) + (quadratic + sum(b[at] @ block @ b[at] for at, block in self.blocks)) / 2)

    def gradient(self, b: Vector) -> Vector:
        """Of the quadratic part."""
        gradient = self.l2 * b + self.rho * (b - self.given)
        for at, block in self.blocks:
            gradient[at] += block @ b[at]
        return gradient

    def objective(self, point: Point) -> float:
        return point.value + self.value(point.coefficients)

    def slope(self, point: Point) -> Vector:
        """The least subgradient of the objective, which is 0 at the optimum."""
        b = point.coefficients
        gradient = point.gradient + self.gradient(b)
        up = np.where(b >= self.upper, np.inf, gradient + np.where(b >= 0, self.l1, -self.l1))
        down = np.where(b <= self.lower, -np.inf, gradient + np.where(b > 0, self.l1, -self.l1))
        return np.minimum(up, 0.0) + np.maximum(down, 0.0)

    @cached_property
    def diagonal(self) -> Vector:
        """Of the quadratic part's Hessian."""
        diagonal = self.l2 + self.rho
        for at, block in self.blocks:
            diagonal[at] += block.diagonal()
        return diagonal

    def added_to(self, hessian: Any) -> Any:
        return hessian.plus(self.l2 + self.rho, self.blocks) if self.diagonal.any() else hessian

    def shrink(self, b: Vector, step: Any) -> Vector:
        """The proximal map of the L1 term and the bounds."""
        return self.clip(np.sign(b) * np.maximum(abs(b) - step * self.l1, 0.0))

    def clip(self, b: Vector) -> Vector:
        return np.minimum(np.maximum(b, self.lower), self.upper)

    def take(self, at: Array) -> "Penalty":
        """For these coefficients, which may repeat. There must be no blocks yet."""
        return Penalty(self.l1[at], self.l2[at], self.rho[at], self.given[at], self.lower[at], self.upper[at])

    def within(self, wanted: Array | None) -> "Penalty":
        """With the other coefficients held at 0."""
        if wanted is None:
            return self
        return replace(self, lower=np.where(wanted, self.lower, 0.0), upper=np.where(wanted, self.upper, 0.0))

    def with_block(self, positions: Array, block: Array) -> "Penalty":
        if np.count_nonzero(block) > np.count_nonzero(block.diagonal()):
            return replace(self, blocks=(*self.blocks, (positions, block)))
        l2 = self.l2.copy()
        l2[positions] += block.diagonal()
        return replace(self, l2=l2)

    def with_net(self, weights: Vector, scales: Vector, alpha: float, strength: float) -> "Penalty":
        """Plus the elastic net on b * scales, with a weight per coefficient."""
        l1, l2 = strength * alpha * weights * scales, strength * (1 - alpha) * weights * scales**2
        return replace(self, l1=self.l1 + l1, l2=self.l2 + l2)
