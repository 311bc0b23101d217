"""Symmetric matrices with one large diagonal block, which is eliminated by a Schur complement.

The rows of one factor never overlap, so its block of X'WX is diagonal. A factor of 100,000 levels then costs
100,000 times the number of other coefficients, not 100,000 squared. With no such block, this is a dense matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linkfit.arrays import Array, Vector

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
# Rounding in a float64 Gram matrix leaves about 1e-14.
COLLINEAR = 1e-12
_CLEAR = 1e-6  # if every column keeps this share, rounding cannot be what it keeps
_MOST_DENSE = 3000  # coefficients for which a dense copy is cheap
_ADD_AND_REMOVE = np.array([1.0, -1.0])
_SECANT_SIZE = 1000  # beyond this, factoring an updated matrix costs more than the update saves


@dataclass(frozen=True, eq=False)
class Gram:
    pivot: Array  # positions of the diagonal block's coefficients
    rest: Array  # positions of the others
    pivot_diagonal: Array
    cross: Array  # (pivot, rest)
    core: Array  # (rest, rest)

    @staticmethod
    def of(matrix: Array) -> "Gram":
        size = len(matrix)
        return Gram(np.zeros(0, np.intp), np.arange(size), np.zeros(0), np.zeros((0, size)), matrix)

    @property
    def size(self) -> int:
        return len(self.pivot) + len(self.rest)

    def __matmul__(self, v: Array) -> Array:
        if not len(self.pivot):
            return self.core @ v
        out, on_pivot, on_rest = np.empty(v.shape), v[self.pivot], v[self.rest]
        out[self.pivot] = (self.pivot_diagonal * on_pivot.T).T + self.cross @ on_rest
        out[self.rest] = self.cross.T @ on_pivot + self.core @ on_rest
        return out

    def __add__(self, other: "Gram") -> "Gram":
        parts = self.pivot_diagonal + other.pivot_diagonal, self.cross + other.cross, self.core + other.core
        return Gram(self.pivot, self.rest, *parts)

    def __mul__(self, factor: float) -> "Gram":
        return Gram(self.pivot, self.rest, self.pivot_diagonal * factor, self.cross * factor, self.core * factor)

    def diagonal(self) -> Vector:
        out = np.empty(self.size)
        out[self.pivot], out[self.rest] = self.pivot_diagonal, self.core.diagonal()
        return out

    def plus(self, diagonal: Vector, blocks: tuple[tuple[Array, Array], ...] = ()) -> "Gram":
        """This matrix plus a diagonal, and plus square blocks at positions outside the pivot."""
        core = self.core.copy()
        core.flat[:: len(core) + 1] += diagonal[self.rest]
        for positions, block in blocks:
            inside = np.searchsorted(self.rest, positions)
            core[np.ix_(inside, inside)] += block
        return Gram(self.pivot, self.rest, self.pivot_diagonal + diagonal[self.pivot], self.cross, core)

    def subset(self, keep: Array) -> "Gram":
        """The rows and columns where the mask `keep` is set."""
        if keep.all():
            return self
        positions, a, b = np.cumsum(keep) - 1, keep[self.pivot], keep[self.rest]
        parts = self.pivot_diagonal[a], self.cross[a][:, b], self.core.compress(b, 0).compress(b, 1)
        return Gram(positions[self.pivot[a]], positions[self.rest[b]], *parts)

    def dense(self) -> Array:
        if not len(self.pivot):
            return self.core
        out = np.zeros((self.size, self.size))
        out[self.pivot, self.pivot] = self.pivot_diagonal
        out[np.ix_(self.pivot, self.rest)], out[np.ix_(self.rest, self.pivot)] = self.cross, self.cross.T
        out[np.ix_(self.rest, self.rest)] = self.core
        return out

    def secant(self, step: Vector, change: Vector, credible: float) -> "Gram":
        """The BFGS update for a step that changed the gradient by `change`, where that is cheap."""
        if len(self.pivot) or self.size > _SECANT_SIZE:
            return self
        updated = bfgs_update(self.core, step, change, credible)
        return self if updated is None else self._with_core(updated)

    def _with_core(self, core: Array) -> "Gram":
        return Gram(self.pivot, self.rest, self.pivot_diagonal, self.cross, core)

    def solver(self, keep: Array | None = None) -> Callable[[Array], Array]:
        """Solves systems in the subset `keep`, or in the whole."""
        return Cholesky(self if keep is None else self.subset(keep)).solve

    def collinear(self, share: float = COLLINEAR) -> Array:
        """A mask of the columns of which earlier ones leave less than this share of the sum of squares."""
        factor = Cholesky(self)
        if factor.weakest > _CLEAR:
            return np.zeros(self.size, bool)
        if self.size <= _MOST_DENSE:
            return _dependent(self.dense(), self.diagonal(), share)
        mask = np.zeros(self.size, bool)  # the pivot factor then counts as coming first
        mask[self.pivot] = self.pivot_diagonal <= 0
        mask[self.rest] = _dependent(factor.schur, self.core.diagonal(), share)
        return mask


class Cholesky:
    """A factorization that always exists: a singular matrix gets the least ridge that makes it definite."""

    def __init__(self, gram: Gram) -> None:
        self._gram, self.schur = gram, gram.core
        self._inverse_pivot, self._scale = _inverse(gram.pivot_diagonal), np.sqrt(_inverse(gram.core.diagonal()))
        if len(gram.pivot):
            scaled = gram.cross * np.sqrt(self._inverse_pivot)[:, None]
            self.schur = gram.core - scaled.T @ scaled
        # weakest: the least share of a column that earlier ones leave over
        self._factor, self.weakest = _factor(self.schur * self._scale * self._scale[:, None])
        if len(gram.pivot) and not self._inverse_pivot.all():
            self.weakest = 0.0

    def solve(self, right: Array) -> Array:
        """For one right-hand side, or one per column."""
        gram = self._gram
        if not len(gram.pivot):
            return self._solve_schur(right)
        out, eliminated = np.empty(right.shape), (self._inverse_pivot * right[gram.pivot].T).T
        out[gram.rest] = on_rest = self._solve_schur(right[gram.rest] - gram.cross.T @ eliminated)
        out[gram.pivot] = eliminated - (self._inverse_pivot * (gram.cross @ on_rest).T).T
        return out

    def inverse(self) -> Array:
        return self.solve(np.eye(self._gram.size))

    def log_determinant(self) -> float:
        logs = np.log(self._factor.diagonal() / np.where(self._scale > 0, self._scale, np.inf) + 1e-300)
        return float(2 * logs.sum() + np.log(self._gram.pivot_diagonal).sum())

    def inverse_diagonal(self) -> Vector:
        """Without forming the inverse, which is dense."""
        gram, out = self._gram, np.empty(self._gram.size)
        inverse, through = self._solve_schur(np.eye(len(gram.rest))), gram.cross * self._inverse_pivot[:, None]
        out[gram.rest] = inverse.diagonal()
        out[gram.pivot] = self._inverse_pivot + ((through @ inverse) * through).sum(axis=1)
        return out

    def _solve_schur(self, right: Array) -> Array:
        if not right.size:
            return right
        solution, _ = lapack.dpotrs(self._factor, (self._scale * right.T).T, lower=True)
        return (self._scale * solution.T).T


def bfgs_update(hessian: Array, step: Vector, change: Vector, credible: float) -> Array | None:
    """H + y y' / (y's) - H s s'H / (s'H s), for a step s that changed the gradient by y.

    There is none if the curvature along the step is off by more than the factor `credible`.
    """
    image = hessian @ step
    predicted = step @ image
    observed = step @ change
    if not 0 < predicted / credible < observed < credible * predicted:
        return None
    both = np.array([change / math.sqrt(observed), image / math.sqrt(predicted)])
    return hessian + (both.T * _ADD_AND_REMOVE) @ both


def matrix_root(matrix: Array) -> Array:
    """An L with L L' equal to a positive semidefinite matrix, which may be singular."""
    eigenvalues, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(eigenvalues, 0.0))


def _inverse(values: Array) -> Array:
    """0 where there is none."""
    return 1 / np.where(values > 0, values, np.inf) if len(values) else values


def _factor(unit: Array) -> tuple[Array, float]:
    """The lower Cholesky factor of a matrix with a diagonal of at most 1, and the square of its least pivot."""
    if not len(unit):
        return unit, 1.0
    factor, failed = lapack.dpotrf(unit.T, True)  # LAPACK's own order needs no transposing
    weakest = 0.0 if failed else float(factor.diagonal().min()) ** 2
    if weakest >= COLLINEAR / 10:
        return factor, weakest
    unit, ridge, failed = np.nan_to_num(unit), COLLINEAR / 10, True
    while failed:
        ridge *= 100
        factor, failed = lapack.dpotrf(unit + ridge * np.eye(len(unit)), lower=True)
    return factor, weakest if weakest > 0 else 0.0


def _dependent(matrix: Array, diagonal: Array, share: float) -> Array:
    """Cholesky in the given order, passing over each column of which almost nothing is left.

    What is left is measured against all the terms that cancel in it, since its rounding error grows with them.
    """
    size = len(matrix)
    factor = np.zeros((size, size))
    inverse = np.zeros((size, size))
    mask = np.zeros(size, bool)
    for j in range(size):
        left = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        combination = np.append(-factor[j, :j] @ inverse[:j, :j], 1.0)
        mask[j] = left[0] <= share * (combination**2 @ diagonal[: j + 1])
        if not mask[j]:
            factor[j:, j] = left / np.sqrt(left[0])
            inverse[j, : j + 1] = combination / np.sqrt(left[0])
    return mask
