"""A mixed model whose fixed effects are confined to origin + basis @ free, as a submodel or a profile has them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.solvers.mixed.laplace_likelihood import LaplaceLikelihood
from linkfit.solvers.mixed.linear_sums import LinearSums


def restricted_sums(sums: LinearSums, origin: Vector, basis: Array) -> LinearSums:
    """The columns become X basis, and the residuals r - X (origin - start). So no row is read again."""
    to_restricted = block_diag(basis, 1.0)
    to_restricted[:-1, -1] = sums.start - origin
    xx = to_restricted.T @ sums.xx @ to_restricted
    return replace(sums, start=np.zeros(basis.shape[1]), zx=sums.zx @ to_restricted, xx=xx)


@dataclass(frozen=True, eq=False)
class RestrictedLikelihood:
    """A `Likelihood` whose parameters are the free ones, and then the family's."""

    whole: LaplaceLikelihood
    origin: Vector
    basis: Array

    @property
    def terms(self) -> Sequence[slice]:
        return self.whole.terms

    @property
    def level_information(self) -> Array:
        return self.whole.level_information

    def rounding_error(self, root: Array) -> float:
        return self.whole.rounding_error(root)

    def __call__(self, parameters: Vector, root: Array) -> tuple[float, Vector, Array]:
        value, by_parameters, by_root = self.whole(self.of_whole(parameters), root)
        by_fixed, by_family = np.split(by_parameters, [len(self.origin)])
        return value, np.append(by_fixed @ self.basis, by_family), by_root

    def fixed_information(self, parameters: Vector, root: Array) -> Array:
        return self.basis.T @ self.whole.fixed_information(self.of_whole(parameters), root) @ self.basis

    def of_whole(self, parameters: Vector) -> Vector:
        free, of_family = np.split(parameters, [self.basis.shape[1]])
        return np.append(self.origin / self.whole.eta_unit + self.basis @ free, of_family)
