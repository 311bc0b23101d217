"""Linear algebra on many small matrices at once. The last axis of an array runs over the matrices."""

import numpy as np

from linkfit.arrays import Array


def times(matrices: Array, other: Array) -> Array:
    """Return each matrix times its own vector or matrix."""
    return np.einsum("ijg,j...g->i...g", matrices, other)


def sandwiched(left: Array, matrices: Array, right: Array) -> Array:
    """Return left' A right for each matrix A."""
    rows, columns, count = matrices.shape
    half = left.T @ matrices.reshape(rows, -1)
    return right.T @ half.reshape(-1, columns, count)


def inverted(matrices: Array) -> tuple[Array, Array]:
    """Return the inverse and the log determinant of each symmetric matrix, by the sweep operator.

    The log determinant of one that is not positive definite is not finite.
    """
    swept = matrices.copy()
    log_determinants = np.zeros(matrices.shape[-1])
    for k in range(len(swept)):
        row = swept[k].copy()
        pivot = row[k]
        log_determinants += np.log(pivot)
        swept -= row[:, None] * (row / pivot)
        swept[k] = swept[:, k] = row / pivot
        swept[k, k] = -1 / pivot
    return -swept, log_determinants


def plus_identity(matrices: Array) -> Array:
    return matrices + np.eye(len(matrices))[..., None]
