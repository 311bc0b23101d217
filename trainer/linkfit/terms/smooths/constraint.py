"""A smooth sums to zero over the training rows, so that it does not repeat the intercept."""

import numpy as np

from linkfit.arrays import Array, Vector


def sum_to_zero(means: Array, root: Array, unpenalized: int) -> tuple[Array, Vector]:
    """Return directions that sum to zero over the rows, smoothest first, and the penalty root'root along each.

    `means` are those of the basis functions over the rows.
    """
    return _eigenbasis(complement(means), root, unpenalized)


def unconstrained(root: Array, unpenalized: int) -> tuple[Array, Vector]:
    """The same for a smooth that keeps its constant."""
    return _eigenbasis(np.eye(root.shape[1]), root, unpenalized)


def complement(vector: Vector) -> Array:
    """Return orthonormal columns that span the directions at right angles to this one."""
    return np.linalg.qr(vector[:, None], mode="complete")[0][:, 1:]


def _eigenbasis(free: Array, root: Array, unpenalized: int) -> tuple[Array, Vector]:
    """Diagonalize the penalty within the `free` directions.

    The number of `unpenalized` directions comes from theory. Rounding would leave a straight line some penalty, which
    a large scale would then shrink to nothing.
    """
    functions = len(free)
    _, singular_values, vectors = np.linalg.svd(root @ free)
    eigenvalues = np.pad(singular_values, (0, len(vectors) - len(singular_values)))[::-1] ** 2
    eigenvalues[:unpenalized] = 0.0
    rotation = free @ vectors[::-1].T
    projections = np.cos(np.arange(functions)) @ rotation  # Any fixed rule for the signs would do.
    rotation *= np.where(projections < 0, -1.0, 1.0)
    # Scaled so that the columns are of about unit size, and an elastic net treats them like any others.
    return rotation * functions**0.5, functions * eigenvalues
