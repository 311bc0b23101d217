"""The smooth part of a penalty: a ridge, a pull towards given values, and the roughness of smooths."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.symmetric import Submatrix


@dataclass(frozen=True, eq=False)
class QuadraticPenalty:
    """(sum(ridge b^2) + sum(prior_weights (b - prior_means)^2) + b'Sb for each submatrix S) / 2"""

    ridge: Vector
    prior_weights: Vector
    prior_means: Vector
    submatrices: tuple[Submatrix, ...] = ()

    @staticmethod
    def zero(size: int) -> "QuadraticPenalty":
        zeros = np.zeros(size)
        return QuadraticPenalty(zeros, zeros, zeros)

    def value(self, b: Vector) -> float:
        by_coefficient = self.ridge @ b**2 + self.prior_weights @ (b - self.prior_means) ** 2
        by_submatrix = sum(b[positions] @ matrix @ b[positions] for positions, matrix in self.submatrices)
        return float((by_coefficient + by_submatrix) / 2)

    def gradient(self, b: Vector) -> Vector:
        gradient = self.ridge * b + self.prior_weights * (b - self.prior_means)
        for positions, matrix in self.submatrices:
            gradient[positions] += matrix @ b[positions]
        return gradient

    @cached_property
    def diagonal(self) -> Vector:
        """The diagonal of its Hessian."""
        diagonal = self.ridge + self.prior_weights
        for positions, matrix in self.submatrices:
            diagonal[positions] += matrix.diagonal()
        return diagonal

    def take(self, positions: Array) -> "QuadraticPenalty":
        """Return the penalty on these coefficients, which may repeat."""
        assert not self.submatrices
        return QuadraticPenalty(self.ridge[positions], self.prior_weights[positions], self.prior_means[positions])

    def plus_ridge(self, ridge: Vector) -> "QuadraticPenalty":
        return QuadraticPenalty(self.ridge + ridge, self.prior_weights, self.prior_means, self.submatrices)

    def plus_submatrix(self, added: Submatrix) -> "QuadraticPenalty":
        return replace(self, submatrices=(*self.submatrices, added))
