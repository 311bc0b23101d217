"""A factorization along a planned structure, and the entries of the inverse that lie in the matrix's own pattern.

Those entries are all that the gradient of a log determinant needs, and they cost no more than two factorizations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linkfit.arrays import Array, Vector
from linkfit.linalg.sparse.structure import Structure


@dataclass(frozen=True, eq=False)
class SparseCholesky:
    structure: Structure
    values: Vector  # L and D in the sparse columns, and the Cholesky factor in the dense corner

    @staticmethod
    def of(structure: Structure, entries: Vector) -> "SparseCholesky | None":
        """`entries` has a value for each entry of the pattern. A matrix that is not positive definite gives None."""
        values = np.zeros(structure.starts[-1])
        values[structure.positions] = entries
        if structure.sparse_count:
            from linkfit.linalg.sparse import kernels

            if not kernels.eliminate(*_columns(structure), values):
                return None
        corner = _corner(structure, values)
        has_failed = len(corner) and lapack.dpotrf(corner, lower=True, clean=False, overwrite_a=True)[1]
        return None if has_failed or not np.isfinite(corner.diagonal()).all() else SparseCholesky(structure, values)

    @property
    def log_determinant(self) -> float:
        structure = self.structure
        pivots = self.values[structure.starts[: structure.sparse_count]]
        return float(np.log(pivots).sum() + 2 * np.log(_corner(structure, self.values).diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """`right` is a vector, or (rows, vectors)."""
        structure = self.structure
        ordered = np.ascontiguousarray(right[structure.order].reshape(len(right), -1))
        if structure.sparse_count:
            from linkfit.linalg.sparse import kernels

            kernels.solve_forward(*_columns(structure), self.values, ordered)
        if structure.dense_count:
            of_corner = ordered[structure.sparse_count :]
            of_corner[:], _ = lapack.dpotrs(_corner(structure, self.values), of_corner, lower=True)
        if structure.sparse_count:
            kernels.solve_backward(*_columns(structure), self.values, ordered)
        solution = np.empty(right.shape)
        solution[structure.order] = ordered.reshape(right.shape)
        return solution

    def inverse_entries(self) -> Vector:
        """Return the inverse's value at each entry of the pattern."""
        structure = self.structure
        inverse = np.zeros(len(self.values))
        if structure.dense_count:
            corner = _corner(structure, inverse)
            corner[:] = _corner(structure, self.values)
            lapack.dpotri(corner, lower=True, overwrite_c=True)
        if structure.sparse_count:
            from linkfit.linalg.sparse import kernels

            kernels.invert(*_columns(structure), self.values, inverse)
        return inverse[structure.positions]


def _columns(structure: Structure) -> tuple[Array, Array, int]:
    return structure.starts, structure.rows, structure.sparse_count


def _corner(structure: Structure, values: Vector) -> Array:
    """Return a view in LAPACK's order, which LAPACK then overwrites in place."""
    size = structure.dense_count
    return values[structure.starts[structure.sparse_count] :].reshape(size, size).T
