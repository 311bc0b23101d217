"""Sweeps of coordinate descent over a quadratic model (Friedman, Hastie and Tibshirani, 2010).

Both kinds take the model's gradient at the coefficients `start`, and return the coefficients after so many sweeps.
"""

from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.jit import kernel
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import Coordinatewise

_ACTIVE_SWEEPS = 3  # Sweeps over just the non-zero coefficients are so cheap that there are this many times more.


def by_covariance(matrix: BlockMatrix, gradient: Vector, penalty: Coordinatewise, start: Vector, sweeps: int) -> Vector:
    """Keep the gradient up to date, from the columns of the Hessian."""
    dense_block = np.ascontiguousarray(matrix.dense_block)
    if matrix.leading:
        order = np.concatenate([matrix.leading.positions, matrix.dense_positions])
        blocks = matrix.leading.matrix.diagonal(), np.ascontiguousarray(matrix.leading.cross), dense_block
    else:
        order = matrix.dense_positions
        blocks = np.zeros(0), np.zeros((0, matrix.size)), dense_block
    in_order = start[order]
    _covariance_sweeps(blocks, gradient[order], tuple(values[order] for values in penalty), in_order, sweeps)
    b = np.empty(len(start))
    b[order] = in_order
    return b


def by_residuals(matrix: Any, gradient: Vector, penalty: Coordinatewise, start: Vector, sweeps: int) -> Vector:
    """Keep the fitted values up to date, from the weighted model matrix of a `RootHessian`."""
    root = matrix.root
    columns = root.indptr.astype(np.int64), root.indices.astype(np.int64), root.data, root.shape[0]
    b = start.copy()
    _residual_sweeps(columns, (gradient, matrix.diagonal(), matrix.ridge), tuple(penalty), b, sweeps)
    return b


@kernel
def best_coordinate(b: float, gradient: float, curvature: float, l1: float, lower: float, upper: float) -> float:
    """Return one coefficient's optimum: its Newton step, soft-thresholded and clipped."""
    if curvature <= 0:
        return min(max(0.0 if l1 > 0 else b, lower), upper)
    unpenalized = curvature * b - gradient  # times the curvature
    return min(max(np.sign(unpenalized) * max(abs(unpenalized) - l1, 0.0) / curvature, lower), upper)


@kernel
def _covariance_sweeps(blocks: Any, gradient: Array, penalty: Any, b: Array, sweeps: int) -> None:
    """The leading block's coefficients come first."""
    diagonal, cross, dense = blocks
    l1, lower, upper = penalty
    leading_count = len(diagonal)
    dense_gradient = gradient[leading_count:]
    dense_steps = np.zeros(len(dense))
    for _ in range(sweeps):
        for j in range(leading_count):
            for k in range(len(dense)):  # The dense steps reach this gradient only now, in the order of memory.
                gradient[j] += cross[j, k] * dense_steps[k]
            step = best_coordinate(b[j], gradient[j], diagonal[j], l1[j], lower[j], upper[j]) - b[j]
            if step:
                b[j] += step
                gradient[j] += step * diagonal[j]
                for k in range(len(dense)):
                    dense_gradient[k] += step * cross[j, k]
        for j in range(len(dense)):
            at = leading_count + j
            best = best_coordinate(b[at], dense_gradient[j], dense[j, j], l1[at], lower[at], upper[at])
            step = best - b[at]
            dense_steps[j] = step
            b[at] = best
            if step:
                for k in range(len(dense)):
                    dense_gradient[k] += step * dense[j, k]


@kernel
def _residual_sweeps(columns: Any, model: Any, penalty: Any, b: Array, sweeps: int) -> None:
    """Coefficients at 0 are visited only once in `sweeps` sweeps."""
    starts, rows, values, row_count = columns
    start_gradient, diagonal, ridge = model
    l1, lower, upper = penalty
    fitted_change = np.zeros(row_count)
    start = b.copy()
    for sweep in range(_ACTIVE_SWEEPS * sweeps):
        for j in range(len(b)):
            if b[j] == 0 and sweep % sweeps:
                continue
            gradient = start_gradient[j] + ridge[j] * (b[j] - start[j])
            for entry in range(starts[j], starts[j + 1]):
                gradient += values[entry] * fitted_change[rows[entry]]
            best = best_coordinate(b[j], gradient, diagonal[j], l1[j], lower[j], upper[j])
            if best != b[j]:
                for entry in range(starts[j], starts[j + 1]):
                    fitted_change[rows[entry]] += (best - b[j]) * values[entry]
                b[j] = best
