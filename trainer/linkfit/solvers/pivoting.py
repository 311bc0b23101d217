"""An active-set method that frees or holds one coefficient at a time, for a lasso and bounds.

The steps of a fused term are nearly collinear. Coordinate descent then frees many that do not belong, and each costs a
factorization to undo. Here a change costs only an update of rank one to the inverse of the free coefficients' matrix.
"""

import numpy as np
from scipy.linalg import blas, lapack

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import NonsmoothPenalty

_CHANGES_PER_COEFFICIENT = 4
_FIRST_CAPACITY = 32  # changes
_LEAST_PIVOT = 1e-10  # the share of a column that the free ones must leave over, for it to join them


class _FreeInverse:
    """The inverse of the matrix's free rows and columns, with zeros for the others.

    It is that of the first free set, by its Cholesky factor, plus a term of rank one for each change since.
    """

    def __init__(self, matrix: Array, is_free: Array) -> None:
        self._matrix = matrix
        self._is_free = is_free.copy()
        self._first = np.flatnonzero(is_free)
        block = matrix.take(self._first, axis=0).take(self._first, axis=1)
        self._triangle, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True, clean=False)
        pivots = self._triangle.diagonal() ** 2
        self.exists = not failed and len(pivots) > 0 and (pivots > _LEAST_PIVOT * matrix.diagonal()[is_free]).all()
        self._vectors = np.empty((_FIRST_CAPACITY, len(matrix)))
        self._factors: list[float] = []

    def __matmul__(self, vector: Vector) -> Vector:
        vector = vector * self._is_free
        vectors = self._vectors[: len(self._factors)]
        product = (self._factors * (vectors @ vector)) @ vectors
        halfway = blas.dtrsv(self._triangle, vector[self._first], lower=True)
        product[self._first] += blas.dtrsv(self._triangle, halfway, lower=True, trans=True)
        return product * self._is_free

    def hold(self, position: int) -> None:
        column = self @ (np.arange(len(self._matrix)) == position).astype(float)
        self._add_outer(-1 / column[position], column)
        self._is_free[position] = False

    def free(self, position: int) -> bool:
        """Return whether it could be freed, which one that depends on the free columns cannot."""
        column = self._matrix[position]
        regression = self @ column
        left_over = column[position] - column @ regression
        if left_over <= _LEAST_PIVOT * column[position]:
            return False
        regression[position] = -1.0
        self._add_outer(1 / left_over, regression)
        self._is_free[position] = True
        return True

    def _add_outer(self, factor: float, vector: Vector) -> None:
        if len(self._factors) == len(self._vectors):
            self._vectors = np.vstack([self._vectors, self._vectors])
        self._vectors[len(self._factors)] = vector
        self._factors.append(factor)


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
