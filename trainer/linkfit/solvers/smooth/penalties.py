"""The penalties of all smooths. S is the sum of exp(rho_j) S_j and those of given weight. All are diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector


@dataclass(frozen=True, eq=False)
class SmoothnessPenalties:
    diagonals: Array  # (penalties, coefficients): the diagonal of each S_j
    given: Vector  # what the penalties of known weight add to S

    @cached_property
    def is_penalized(self) -> Array:
        return self.diagonals.sum(axis=0) + self.given > 0

    @property
    def rank(self) -> int:
        return int(self.is_penalized.sum())

    @cached_property
    def alone_and_together(self) -> list[Array]:
        """Each penalty's position, and then the positions of each set of penalties that share coefficients."""
        touches = (self.diagonals > 0).astype(float)
        sets = {tuple(np.flatnonzero(shared)) for shared in touches @ touches.T}
        return [*np.arange(len(touches))[:, None], *(np.array(one) for one in sorted(sets) if len(one) > 1)]

    def subset(self, keep: Array) -> "SmoothnessPenalties":
        return SmoothnessPenalties(self.diagonals[:, keep], self.given[keep])

    def weighted(self, rho: Vector) -> Array:
        """Return the diagonal of each exp(rho_j) S_j, which is also the derivative of S by rho_j."""
        return np.exp(rho)[:, None] * self.diagonals

    def total(self, rho: Vector) -> Vector:
        return np.exp(rho) @ self.diagonals + self.given

    def log_determinant(self, rho: Vector) -> float:
        """Return log det+ S, which leaves out the zeros."""
        return float(np.log(self.total(rho)[self.is_penalized]).sum())

    def shares(self, rho: Vector) -> Array:
        """Return each penalty's share of each entry of S. Its sum over the entries is d log det+ S / d rho_j."""
        return self.weighted(rho) / np.where(self.is_penalized, self.total(rho), 1.0)
