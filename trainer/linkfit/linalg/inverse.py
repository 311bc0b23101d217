"""The inverse of a matrix in blocks, which is never written out if its leading block is large."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector


@dataclass(frozen=True, eq=False)
class BlockInverse:
    """P = E + A A'. E is the inverse of the leading block, and A has a column for each of the other coefficients."""

    dense_positions: Array
    leading_positions: Array
    leading_inverse: Vector  # the diagonal of E
    dense_root: Array  # the rows of A at the dense positions
    leading_root: Array  # and those at the leading ones

    @cached_property
    def diagonal(self) -> Vector:
        diagonal = np.empty(len(self.dense_positions) + len(self.leading_positions))
        diagonal[self.dense_positions] = _row_squares(self.dense_root)
        diagonal[self.leading_positions] = self.leading_inverse + _row_squares(self.leading_root)
        return diagonal

    def directions(self) -> Array:
        """Return vectors v, as rows, such that x'Px is the sum of (x'v)^2 for every row x of the model matrix.

        Such a row has at most one leading column, so a single vector serves for all of E.
        """
        count = len(self.dense_positions)
        vectors = np.zeros((count + 1, len(self.diagonal)))
        vectors[:count, self.dense_positions] = self.dense_root.T
        vectors[:count, self.leading_positions] = self.leading_root.T
        vectors[count, self.leading_positions] = np.sqrt(self.leading_inverse)
        return vectors

    def traces_of_pairs(self, diagonals: Array) -> Array:
        """Return tr(P D_j P D_k) for each pair of the diagonal matrices D, which are given as rows."""
        on_dense = diagonals[:, self.dense_positions]
        traces = on_dense @ np.square(self.dense_root @ self.dense_root.T) @ on_dense.T
        on_leading = diagonals[:, self.leading_positions]
        e = self.leading_inverse
        traces += on_leading * (e * (2 * self.diagonal[self.leading_positions] - e)) @ on_leading.T

        # Each of the few D that reach into the leading block has there a small matrix G = A'DA.
        reaching = np.flatnonzero(on_leading.any(axis=1)).tolist()
        projected = {j: self.leading_root.T * on_leading[j] @ self.leading_root for j in reaching}
        for j, matrix in projected.items():
            with_dense = on_dense @ ((self.dense_root @ matrix) * self.dense_root).sum(axis=1)
            traces[j] += with_dense
            traces[:, j] += with_dense
            traces[j, reaching] += [np.vdot(matrix, other) for other in projected.values()]
        return traces

    def off_diagonal_squares(self, diagonal: Vector) -> float:
        """Return tr(P D P D) without the terms of P's diagonal, beside which the others could be lost to rounding."""
        dense = self.dense_root * np.sqrt(diagonal[self.dense_positions, None])
        leading = self.leading_root * np.sqrt(diagonal[self.leading_positions, None])
        among_dense = np.square(np.triu(dense @ dense.T, 1)).sum()
        projected = leading.T @ leading
        among_leading = np.square(projected).sum() - np.square(_row_squares(leading)).sum()
        return float(2 * among_dense + among_leading + 2 * np.vdot(dense @ projected, dense))


def _row_squares(matrix: Array) -> Vector:
    return np.einsum("ij,ij->i", matrix, matrix)
