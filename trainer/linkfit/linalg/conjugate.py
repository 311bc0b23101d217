"""Conjugate gradients, for a matrix that may be singular. SciPy's would divide by zero in a flat direction."""

from collections.abc import Callable

import numpy as np

from linkfit.arrays import Vector

_RIDGE = 1e-9  # beside the diagonal, so that a step along a flat direction is long but finite


def conjugate_gradients(
    times: Callable[[Vector], Vector], right: Vector, inverse_diagonal: Vector, tolerance: float, most_steps: int
) -> Vector:
    """Solve to this tolerance for the residual, in the norm of the inverse diagonal. Where that is 0, so is x."""
    ridge = np.divide(_RIDGE, inverse_diagonal, out=np.zeros(len(right)), where=inverse_diagonal > 0)
    x = np.zeros(len(right))
    residual = right.copy()
    direction = inverse_diagonal * residual
    squared_size = residual @ direction
    for _ in range(most_steps):
        if squared_size <= tolerance**2:
            break
        image = times(direction) + ridge * direction
        length = squared_size / (direction @ image)
        x += length * direction
        residual -= length * image
        before = squared_size
        squared_size = residual @ (inverse_diagonal * residual)
        direction = inverse_diagonal * residual + squared_size / before * direction
    return x
