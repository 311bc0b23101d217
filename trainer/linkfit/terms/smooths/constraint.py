"""A smooth sums to zero over the training rows, so that it does not repeat the intercept."""

import numpy as np

from linkfit.arrays import Array


def sum_to_zero(means: Array, root: Array, unpenalized: int) -> tuple[Array, Array]:
    """Return directions that sum to zero over the rows, smoothest first, and the penalty root'root along them.

    That penalty is diagonal. `means` are those of the basis functions over the rows.
    The number of `unpenalized` directions comes from theory. Rounding would leave a straight line some penalty, which
    a large scale would then shrink to nothing.
    """
    free = np.linalg.qr(means[:, None], mode="complete")[0][:, 1:]
    _, singular_values, vectors = np.linalg.svd(root @ free)
    sizes = np.pad(singular_values, (0, len(vectors) - len(singular_values)))[::-1] ** 2
    sizes[:unpenalized] = 0.0
    rotation = free @ vectors[::-1].T
    projections = np.cos(np.arange(len(means))) @ rotation  # Any fixed rule for the signs would do.
    rotation *= np.where(projections < 0, -1.0, 1.0)
    # Scaled so that the columns are of about unit size, and an elastic net treats them like any others.
    return rotation * len(means) ** 0.5, len(means) * np.diag(sizes)
