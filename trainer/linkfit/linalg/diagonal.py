"""The block D that a factorization eliminates first. Its methods are all that the elimination asks of a block."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import reciprocals


@dataclass(frozen=True, eq=False)
class DiagonalBlock:
    """No row has two levels of one factor, so that factor's block of X'WX is diagonal.

    A level without information has a 0 there, and its inverse counts as 0.
    """

    values: Vector

    def __matmul__(self, vectors: Array) -> Array:
        return (self.values * vectors.T).T

    def __add__(self, other: "DiagonalBlock") -> "DiagonalBlock":
        return DiagonalBlock(self.values + other.values)

    def __mul__(self, multiplier: float) -> "DiagonalBlock":
        return DiagonalBlock(self.values * multiplier)

    def diagonal(self) -> Vector:
        return self.values

    def dense(self) -> Array:
        return np.diag(self.values)

    def plus(self, diagonal: Vector) -> "DiagonalBlock":
        return DiagonalBlock(self.values + diagonal)

    def subset(self, keep: Array) -> "DiagonalBlock":
        return DiagonalBlock(self.values[keep])

    def inverse(self) -> "DiagonalBlock":
        return DiagonalBlock(reciprocals(self.values))

    def root(self) -> "DiagonalBlock":
        return DiagonalBlock(np.sqrt(self.values))

    def log_determinant(self) -> float:
        return float(np.log(self.values).sum())

    def dependent_columns(self) -> Array:
        return self.values <= 0
