"""A smooth's penalties, in coordinates that make all of them diagonal.

The margins' penalties of a tensor product commute, and so does the penalty on a null space. So they share their
eigenvectors, and log det+ of their weighted sum is a sum of logarithms, which is exact however the weights differ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector

_ROUNDING = 1e-14  # of an eigenvalue, beside the largest


class Roughness(NamedTuple):
    eigenvalues: Array  # (penalties, coefficients): the diagonal of each penalty
    directions: Array | None = None  # the eigenvectors, if they are not the coefficients themselves

    @staticmethod
    def of(matrix: Array) -> "Roughness":
        diagonal = matrix.diagonal()
        if np.count_nonzero(matrix) == np.count_nonzero(diagonal):  # Then even the smallest eigenvalues are exact.
            return Roughness(diagonal[None])
        eigenvalues, directions = np.linalg.eigh(matrix)
        return Roughness(np.where(eigenvalues > _ROUNDING * eigenvalues[-1], eigenvalues, 0.0)[None], directions)

    @property
    def is_null(self) -> Array:
        """A mask of the directions that no penalty touches."""
        return self.eigenvalues.sum(axis=0) == 0

    def among(self, kept: Array) -> "Roughness":
        """Return the penalties on these coefficients, with the others at 0."""
        if self.directions is None:
            return Roughness(self.eigenvalues[:, kept])
        return Roughness.of(self.matrix([1.0])[np.ix_(kept, kept)])  # Only a single penalty ever has directions.

    def with_null_penalty(self) -> "Roughness":
        """Add the projection on the null space, under which the whole smooth can shrink to 0 (Marra and Wood, 2011)."""
        return self._replace(eigenvalues=np.vstack([self.eigenvalues, self.is_null]))

    def total(self, weights: Sequence[float]) -> Vector:
        return np.asarray(weights) @ self.eigenvalues

    def matrix(self, weights: Sequence[float]) -> Array:
        assert self.directions is not None
        return self.directions * self.total(weights) @ self.directions.T
