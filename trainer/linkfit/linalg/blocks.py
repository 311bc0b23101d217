"""A symmetric matrix in blocks, and its factorization.

    | D   C |     D is the leading block, which is large but has a structure,
    | C'  A |     A is the dense block, and C lies between them.

D is eliminated first, which leaves the Schur complement A - C' D^-1 C. A factor of 100,000 levels then costs 100,000
times the number of other coefficients, and not 100,000 squared. Without a leading block, the matrix is just A.
"""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import COLLINEAR, DenseCholesky, bfgs_update, dependent_columns
from linkfit.linalg.diagonal import DiagonalBlock
from linkfit.linalg.inverse import BlockInverse
from linkfit.linalg.symmetric import Solve, Submatrix

_CLEAR = 1e-6  # If every column keeps this share of its sum of squares, rounding cannot be what it keeps.
_MOST_DENSE = 3000  # coefficients for which a dense copy is cheap
_MOST_UPDATED = 1000  # coefficients; beyond this, factoring an updated matrix costs more than the update saves


@dataclass(frozen=True, eq=False)
class LeadingBlock:
    positions: Array  # of its coefficients
    matrix: DiagonalBlock  # D
    cross: Array  # C


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    dense_positions: Array
    dense_block: Array  # A
    leading: LeadingBlock | None = None

    @staticmethod
    def of(matrix: Array) -> "BlockMatrix":
        return BlockMatrix(np.arange(len(matrix)), matrix)

    @property
    def size(self) -> int:
        return len(self.dense_positions) + (len(self.leading.positions) if self.leading else 0)

    def __matmul__(self, vectors: Array) -> Array:
        leading = self.leading
        if leading is None:
            return self.dense_block @ vectors
        on_leading = vectors[leading.positions]
        on_dense = vectors[self.dense_positions]
        product = np.empty(vectors.shape)
        product[leading.positions] = leading.matrix @ on_leading + leading.cross @ on_dense
        product[self.dense_positions] = leading.cross.T @ on_leading + self.dense_block @ on_dense
        return product

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        leading = self.leading
        if leading and other.leading:
            matrix = leading.matrix + other.leading.matrix
            leading = LeadingBlock(leading.positions, matrix, leading.cross + other.leading.cross)
        return BlockMatrix(self.dense_positions, self.dense_block + other.dense_block, leading)

    def __mul__(self, multiplier: float) -> "BlockMatrix":
        leading = self.leading
        if leading:
            leading = LeadingBlock(leading.positions, leading.matrix * multiplier, leading.cross * multiplier)
        return BlockMatrix(self.dense_positions, self.dense_block * multiplier, leading)

    def diagonal(self) -> Vector:
        diagonal = np.empty(self.size)
        diagonal[self.dense_positions] = self.dense_block.diagonal()
        if self.leading:
            diagonal[self.leading.positions] = self.leading.matrix.diagonal()
        return diagonal

    def plus(self, diagonal: Vector, submatrices: tuple[Submatrix, ...] = ()) -> "BlockMatrix":
        """The submatrices must lie within the dense block."""
        dense_block = self.dense_block.copy()
        dense_block.flat[:: len(dense_block) + 1] += diagonal[self.dense_positions]
        for positions, matrix in submatrices:
            within = np.searchsorted(self.dense_positions, positions)
            dense_block[np.ix_(within, within)] += matrix
        leading = self.leading
        if leading:
            leading = LeadingBlock(leading.positions, leading.matrix.plus(diagonal[leading.positions]), leading.cross)
        return BlockMatrix(self.dense_positions, dense_block, leading)

    def subset(self, keep: Array) -> "BlockMatrix":
        """Return the rows and columns where the mask `keep` is set."""
        if keep.all():
            return self
        renumbered = np.cumsum(keep) - 1
        keep_dense = keep[self.dense_positions]
        dense_block = self.dense_block.compress(keep_dense, 0).compress(keep_dense, 1)
        leading = None
        if self.leading and (keep_leading := keep[self.leading.positions]).any():
            leading = LeadingBlock(
                positions=renumbered[self.leading.positions[keep_leading]],
                matrix=self.leading.matrix.subset(keep_leading),
                cross=self.leading.cross[keep_leading][:, keep_dense],
            )
        return BlockMatrix(renumbered[self.dense_positions[keep_dense]], dense_block, leading)

    def block(self, positions: Array) -> Array:
        """Return the rows and columns at these ascending positions, written out."""
        return self.subset(np.isin(np.arange(self.size), positions)).dense()

    def rotated(self, positions: Array, directions: Array) -> "BlockMatrix":
        """Return Q'AQ, for a Q that has these directions at some positions of the dense block, and is else I."""
        within = np.searchsorted(self.dense_positions, positions)
        dense_block = self.dense_block.copy()
        dense_block[:, within] = dense_block[:, within] @ directions
        dense_block[within] = directions.T @ dense_block[within]
        leading = self.leading
        if leading:
            cross = leading.cross.copy()
            cross[:, within] = cross[:, within] @ directions
            leading = LeadingBlock(leading.positions, leading.matrix, cross)
        return BlockMatrix(self.dense_positions, dense_block, leading)

    def with_last_merged(self, positions: Array, shares: Vector) -> "BlockMatrix":
        """Return the matrix without its last coefficients, which are those at `positions` times the `shares`."""
        kept = len(self.dense_positions) - len(positions)
        within = np.searchsorted(self.dense_positions, positions)

        def merged(matrix: Array) -> Array:
            columns = matrix[:, :kept].copy()
            columns[:, within] += matrix[:, kept:] * shares
            return columns

        leading = self.leading and LeadingBlock(self.leading.positions, self.leading.matrix, merged(self.leading.cross))
        return BlockMatrix(self.dense_positions[:kept], merged(merged(self.dense_block).T), leading)

    def dense(self) -> Array:
        leading = self.leading
        if leading is None:
            return self.dense_block
        matrix = np.zeros((self.size, self.size))
        matrix[np.ix_(leading.positions, leading.positions)] = leading.matrix.dense()
        matrix[np.ix_(leading.positions, self.dense_positions)] = leading.cross
        matrix[np.ix_(self.dense_positions, leading.positions)] = leading.cross.T
        matrix[np.ix_(self.dense_positions, self.dense_positions)] = self.dense_block
        return matrix

    def secant(self, step: Vector, change: Vector, largest_correction: float) -> "BlockMatrix":
        if self.leading or self.size > _MOST_UPDATED:  # An update would fill the leading block in.
            return self
        updated = bfgs_update(self.dense_block, step, change, largest_correction)
        return self if updated is None else BlockMatrix(self.dense_positions, updated)

    def solver(self, keep: Array | None = None) -> Solve:
        return Cholesky(self if keep is None else self.subset(keep)).solve

    def collinear(self, share: float = COLLINEAR) -> Array:
        """Return a mask of the columns of which earlier ones leave less than this share of the sum of squares."""
        cholesky = Cholesky(self)
        if cholesky.least_pivot > _CLEAR:
            return np.zeros(self.size, bool)
        if self.leading is None or self.size <= _MOST_DENSE:
            return dependent_columns(self.dense(), self.diagonal(), share)
        # The leading block then counts as coming first, wherever its columns are.
        is_collinear = np.zeros(self.size, bool)
        is_collinear[self.leading.positions] = self.leading.matrix.dependent_columns()
        is_collinear[self.dense_positions] = dependent_columns(cholesky.schur, self.dense_block.diagonal(), share)
        return is_collinear


class Cholesky:
    """`least_pivot` is the least share of a column's sum of squares that the earlier columns leave over."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self._matrix = matrix
        self.schur = matrix.dense_block
        leading = matrix.leading
        if leading:
            self._leading_inverse = leading.matrix.inverse()
            whitened = self._leading_inverse.root() @ leading.cross
            self.schur = matrix.dense_block - whitened.T @ whitened
        self._dense = DenseCholesky(self.schur, matrix.dense_block.diagonal())
        is_leading_singular = leading is not None and leading.matrix.dependent_columns().any()
        self.least_pivot = 0.0 if is_leading_singular else self._dense.least_pivot

    def solve(self, right: Array) -> Array:
        """Solve for one right-hand side, or for one per column."""
        leading = self._matrix.leading
        if leading is None:
            return self._dense.solve(right)
        dense_positions = self._matrix.dense_positions
        eliminated = self._leading_inverse @ right[leading.positions]
        on_dense = self._dense.solve(right[dense_positions] - leading.cross.T @ eliminated)
        solution = np.empty(right.shape)
        solution[dense_positions] = on_dense
        solution[leading.positions] = eliminated - self._leading_inverse @ (leading.cross @ on_dense)
        return solution

    def inverse(self) -> Array:
        return self.solve(np.eye(self._matrix.size))

    def log_determinant(self) -> float:
        leading = self._matrix.leading
        return self._dense.log_determinant() + (leading.matrix.log_determinant() if leading else 0.0)

    def inverse_in_blocks(self) -> BlockInverse:
        """With S the Schur complement, the inverse has the blocks S^-1 and D^-1 + D^-1 C S^-1 C' D^-1."""
        matrix = self._matrix
        root = self._dense.inverse_root()
        if matrix.leading is None:
            return BlockInverse(matrix.dense_positions, np.zeros(0, np.intp), np.zeros(0), root, root[:0])
        leading_root = -(self._leading_inverse @ matrix.leading.cross) @ root
        diagonal = self._leading_inverse.diagonal()
        return BlockInverse(matrix.dense_positions, matrix.leading.positions, diagonal, root, leading_root)

    def inverse_diagonal(self) -> Vector:
        return self.inverse_in_blocks().diagonal
