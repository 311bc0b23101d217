"""The loops of coordinate descent (Friedman, Hastie and Tibshirani, 2010)."""

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.jit import kernel


@kernel
def _best(b: float, gradient: float, curvature: float, l1: float, lower: float, upper: float) -> float:
    if curvature <= 0:
        return min(max(0.0 if l1 > 0 else b, lower), upper)
    pull = curvature * b - gradient
    return min(max(np.sign(pull) * max(abs(pull) - l1, 0.0) / curvature, lower), upper)


@kernel
def covariance(
    diagonal: Array, cross: Array, core: Array, gradient: Array, l1: Array, lower: Array, upper: Array,
    b: Array, sweeps: int,
) -> None:  # fmt: skip
    """Updates the gradient from the Gram matrix. The pivot factor's coefficients come first."""
    skip = len(diagonal)
    rest, moved = gradient[skip:], np.zeros(len(core))
    for _ in range(sweeps):
        for j in range(skip):
            for k in range(len(core)):  # what the others' moves did to this gradient, in the order of memory
                gradient[j] += cross[j, k] * moved[k]
            step = _best(b[j], gradient[j], diagonal[j], l1[j], lower[j], upper[j]) - b[j]
            if step:
                b[j] += step
                gradient[j] += step * diagonal[j]
                for k in range(len(core)):
                    rest[k] += step * cross[j, k]
        for j in range(len(core)):
            at = skip + j
            best = _best(b[at], rest[j], core[j, j], l1[at], lower[at], upper[at])
            moved[j] = step = best - b[at]
            b[at] = best
            if step:
                for k in range(len(core)):
                    rest[k] += step * core[j, k]


@kernel
def naive(
    starts: Array, rows: Array, values: Array, height: int, ridge: Array, diagonal: Array, gradient: Array,
    l1: Array, lower: Array, upper: Array, b: Array, sweeps: int,
) -> None:  # fmt: skip
    """Updates the residuals, from the weighted model matrix by columns. Most sweeps skip the zeros."""
    fitted, start = np.zeros(height), b.copy()
    for sweep in range(3 * sweeps):
        for j in range(len(b)):
            if b[j] == 0 and sweep % sweeps:
                continue
            slope = gradient[j] + ridge[j] * (b[j] - start[j])
            for entry in range(starts[j], starts[j + 1]):
                slope += values[entry] * fitted[rows[entry]]
            best = _best(b[j], slope, diagonal[j], l1[j], lower[j], upper[j])
            if best != b[j]:
                for entry in range(starts[j], starts[j + 1]):
                    fitted[rows[entry]] += (best - b[j]) * values[entry]
                b[j] = best
