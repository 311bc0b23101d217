"""An active-set method that frees or holds one coefficient at a time, for a lasso and bounds.

The steps of a fused term are nearly collinear. Coordinate descent then frees many that do not belong, and each costs a
factorization to undo. Here a change costs only an update of rank one to the inverse of the free coefficients' matrix.
"""

import numpy as np
from scipy.linalg import blas, lapack

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import NonsmoothPenalty

_CHANGES_PER_COEFFICIENT = 4
_LEAST_PIVOT = 1e-10  # the share of a column that the free ones must leave over, for it to join them


class _FreeInverse:
    """The inverse of the matrix's free rows and columns, with zeros for the others. It keeps the lower triangle."""

    def __init__(self, matrix: Array, is_free: Array) -> None:
        self._matrix = matrix
        held = np.flatnonzero(~is_free)
        apart = np.array(matrix.T, order="F")
        apart[held] = 0.0
        apart[:, held] = 0.0
        apart[held, held] = 1.0
        triangle, failed = lapack.dpotrf(apart, lower=True, overwrite_a=True)
        self.exists = not failed and bool((triangle.diagonal() ** 2 > _LEAST_PIVOT * matrix.diagonal())[is_free].all())
        self._lower = lapack.dpotri(triangle, lower=True, overwrite_c=True)[0]
        self._lower[held, held] = 0.0

    def __matmul__(self, vector: Vector) -> Vector:
        return blas.dsymv(1.0, self._lower, vector, lower=True)

    def hold(self, position: int) -> None:
        column = np.append(self._lower[position, :position], self._lower[position:, position])
        self._add_outer(-1 / column[position], column)
        self._lower[position] = 0.0
        self._lower[:, position] = 0.0

    def free(self, position: int) -> bool:
        """Return whether it could be freed, which one that depends on the free columns cannot."""
        column = self._matrix[position]
        regression = self @ column
        left_over = column[position] - column @ regression
        if left_over <= _LEAST_PIVOT * column[position]:
            return False
        regression[position] = -1.0
        self._add_outer(1 / left_over, regression)
        return True

    def _add_outer(self, factor: float, vector: Vector) -> None:
        self._lower = blas.dsyr(factor, vector, lower=True, a=self._lower, overwrite_a=True)


def pivoted(matrix: Array, start: Vector, gradient: Vector, penalty: NonsmoothPenalty, tolerance: float) -> Vector:
    """Return the optimum of a `QuadraticModel`, or a point on the way if the matrix is too near to singular."""
    b = start.copy()
    gradient = gradient.copy()
    face = penalty.face(b)
    assert face is not None
    inverse = _FreeInverse(matrix, face.is_free)
    if not inverse.exists:
        return b
    units = np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    for _ in range(_CHANGES_PER_COEFFICIENT * len(b)):
        step = -(inverse @ (gradient + face.gradient))
        bound_ahead = np.where(step > 0, face.upper, face.lower)
        share_to_bound = np.divide(bound_ahead - b, step, out=np.full(len(b), np.inf), where=step != 0)
        first = int(share_to_bound.argmin())
        share = min(share_to_bound[first], 1.0)
        b += share * step
        gradient += blas.dsymv(share, matrix.T, step)
        if share < 1:
            b[first] = bound_ahead[first]
            face.is_free[first] = False
            inverse.hold(first)
            continue

        slopes = penalty.least_subgradient(b, gradient) * ~face.is_free
        steepest = int((abs(slopes) / units).argmax())
        if abs(slopes[steepest]) <= tolerance * units[steepest] or not inverse.free(steepest):
            break
        # The coefficient takes the face that lies downhill of it.
        nudged = b.copy()
        nudged[steepest] = np.nextafter(b[steepest], -np.inf * slopes[steepest])
        downhill = penalty.face(nudged)
        assert downhill is not None
        face.is_free[steepest] = True
        face.gradient[steepest] = downhill.gradient[steepest]
        face.lower[steepest] = downhill.lower[steepest]
        face.upper[steepest] = downhill.upper[steepest]
    return np.clip(b, face.lower, face.upper)
