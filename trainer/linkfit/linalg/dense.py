"""Dense symmetric matrices that may be singular."""

import math

import numpy as np
from scipy.linalg import lapack

from linkfit.arrays import Array, Vector
from linkfit_scorer.expressions.guards import TINY

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
# Rounding in a float64 Gram matrix leaves about 1e-14.
COLLINEAR = 1e-12
_LEAST_PIVOT = COLLINEAR / 10  # A factorization with a smaller one is mostly rounding.
_RIDGE_GROWTH = 100
_FLAT = 1e-5  # the curvature of a log-likelihood along a coordinate of a moderate scale
_ADD_AND_REMOVE = np.array([1.0, -1.0])


class DenseCholesky:
    """A factorization that always exists: a singular matrix gets about the least ridge that makes it definite."""

    def __init__(self, matrix: Array, sums_of_squares: Vector) -> None:
        """Each column is scaled by its sum of squares, which is the diagonal before anything was eliminated."""
        self._scale = np.sqrt(reciprocals(sums_of_squares))
        self._triangle, self.least_pivot = _factor(matrix * self._scale * self._scale[:, None])

    def solve(self, right: Array) -> Array:
        if not right.size:
            return right
        solution, _ = lapack.dpotrs(self._triangle, (self._scale * right.T).T, lower=True)
        return (self._scale * solution.T).T

    def inverse_root(self) -> Array:
        """Return an A with A A' equal to the inverse."""
        if not self._triangle.size:
            return self._triangle
        inverse, _ = lapack.dtrtri(self._triangle, lower=True)
        return (inverse * self._scale).T

    def log_determinant(self) -> float:
        pivots = self._triangle.diagonal() / np.where(self._scale > 0, self._scale, np.inf)
        return float(2 * np.log(pivots + TINY).sum())


def _factor(scaled: Array) -> tuple[Array, float]:
    """Return the lower Cholesky factor, and the least share of a column that the earlier ones leave over."""
    if not len(scaled):
        return scaled, 1.0
    triangle, failed = lapack.dpotrf(scaled.T, True)  # The transpose is in LAPACK's order, and needs no copy.
    least_pivot = 0.0 if failed else float(triangle.diagonal().min()) ** 2
    if least_pivot >= _LEAST_PIVOT:
        return triangle, least_pivot
    scaled = np.nan_to_num(scaled)
    ridge = _LEAST_PIVOT
    failed = True
    while failed:
        ridge *= _RIDGE_GROWTH
        triangle, failed = lapack.dpotrf(scaled + ridge * np.eye(len(scaled)), lower=True)
    return triangle, least_pivot if least_pivot > 0 else 0.0  # The comparison also turns NaN into 0.


def reciprocals(values: Vector) -> Vector:
    """Return 1 / value, or 0 for a value that is not positive."""
    return 1 / np.where(values > 0, values, np.inf) if len(values) else values


def dependent_columns(matrix: Array, sums_of_squares: Vector, share: float) -> Array:
    """Return a mask of the columns that Cholesky's method, in the given order, finds almost nothing left of.

    What is left is measured against all the terms that cancel in it, since its rounding error grows with them.
    """
    size = len(matrix)
    triangle = np.zeros((size, size))
    inverse = np.zeros((size, size))
    is_dependent = np.zeros(size, bool)
    for j in range(size):
        residual_products = matrix[j:, j] - triangle[j:, :j] @ triangle[j, :j]
        residual_squares = residual_products[0]
        combination = np.append(-triangle[j, :j] @ inverse[:j, :j], 1.0)  # of the columns, that gives the residual
        is_dependent[j] = residual_squares <= share * (combination**2 @ sums_of_squares[: j + 1])
        if not is_dependent[j]:
            triangle[j:, j] = residual_products / np.sqrt(residual_squares)
            inverse[j, : j + 1] = combination / np.sqrt(residual_squares)
    return is_dependent


def bfgs_update(hessian: Array, step: Vector, change: Vector, largest_correction: float) -> Array | None:
    """Return H + y y' / (y's) - H s s'H / (s'H s), for a step s that changed the gradient by y.

    There is no update if the curvature along the step is off by more than the factor `largest_correction`.
    """
    image = hessian @ step
    predicted = step @ image
    observed = step @ change
    if not 0 < predicted / largest_correction < observed < largest_correction * predicted:
        return None
    both = np.array([change / math.sqrt(observed), image / math.sqrt(predicted)])
    return hessian + (both.T * _ADD_AND_REMOVE) @ both


def matrix_root(matrix: Array) -> Array:
    """Return an L with L L' equal to a positive semidefinite matrix."""
    eigenvalues, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(eigenvalues, 0.0))


def definite_part_inverse(hessian: Array) -> Array:
    """Invert a Hessian from differences, without the directions in which it is flat or curves downwards."""
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    is_curved = curvatures > _FLAT
    return directions[:, is_curved] / curvatures[is_curved] @ directions[:, is_curved].T


def unit_vectors(size: int, positions: Array) -> Array:
    """Return these columns of the identity matrix, without forming the rest."""
    vectors = np.zeros((size, len(positions)))
    vectors[positions, np.arange(len(positions))] = 1.0
    return vectors
