"""A rough Hessian that is cheap to find and to invert, for L-BFGS to start from. It never pairs two large blocks.

Each class of a multinomial gets a `CentredBlocks` of its own. What that misses most is that adding the same amount to
a column's coefficient in every class changes nothing, so those shifts are solved for as one more class.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import ShardedLoss
from linkfit.linalg.centred import NO_FACTOR, CentredBlocks
from linkfit.linalg.dense import reciprocals
from linkfit.linalg.symmetric import Solve
from linkfit.penalties.base import Penalty

_LEAST_CURVATURE = 1e-12  # of a column, beside what it would have if every row had the mean weight
_SAMPLE_RIDGE = 1e-5  # beside the intercept's curvature
_SHIFT_FLOOR = 0.02  # of a column's curvature. Under a lasso, a shift of all classes soon meets a kink.


class Preconditioner(Protocol):
    def solver(self, penalty: Penalty, is_free: Array) -> Solve:
        """Return the inverse of it plus the penalty's curvature, for the free coefficients. The others get 0."""

    def norm(self, step: Vector) -> float:
        """Return the length of a step by its diagonal."""


@dataclass(frozen=True, eq=False)
class Diagonal:
    """It is the same at any coefficients."""

    curvatures: Vector

    def at(self, coefficients: Vector, from_all_rows: bool = False) -> "Diagonal":
        return self

    def solver(self, penalty: Penalty, is_free: Array) -> Solve:
        inverse = reciprocals(self.curvatures + penalty.quadratic.diagonal) * is_free
        return lambda right: inverse * right

    def norm(self, step: Vector) -> float:
        return float(np.sqrt(self.curvatures @ step**2))


class ColumnRoles(NamedTuple):
    """What each of a design's columns is to the preconditioner."""

    positions: Array  # (columns, predictors) of its coefficients, or -1
    dense_columns: Array  # the intercept and the stored columns, in the engine's order; or just the intercept
    factors: Array  # the number of the factor whose level it marks, or NO_FACTOR
    mean_squares: Vector  # about its mean, for the columns that are neither
    means: Vector  # likewise

    def table(self, vector: Array) -> Array:
        """Return (predictors, columns), with zeros where there is no coefficient."""
        return np.append(vector, np.zeros(1, vector.dtype)).take(self.positions.T)

    def vector(self, table: Array) -> Vector:
        vector = np.zeros(self.positions.max() + 2)
        vector[self.positions.T] = table
        return vector[:-1]


@dataclass(frozen=True, eq=False)
class BlockSource:
    """Makes the preconditioner of a loss at any coefficients."""

    loss: ShardedLoss
    roles: ColumnRoles
    raw_levels: Array  # (columns, raw columns), which adds up the raw columns of each level

    def at(self, coefficients: Vector, from_all_rows: bool = False) -> "ByClass":
        """By default the dense blocks may come from a sample."""
        roles = self.roles
        is_level = roles.factors != NO_FACTOR
        size = len(roles.dense_columns)
        sampled = None if from_all_rows else self.loss.sampled()
        sums = (sampled if sampled and not is_level.any() else self.loss).curvature_sums(coefficients)
        weights = sums[:, self.loss.coefficient_map.layout.sparse_width]
        if size == 1:
            dense_blocks = weights[:, None, None]
        elif sampled is None:
            dense_blocks = self.loss.dense_grams(coefficients, single=False)[:, :size, :size]
        else:  # The ridge makes up for float32, and for any rows that the sample lacks.
            dense_blocks = sampled.dense_grams(coefficients, single=True)[:, :size, :size]
            dense_blocks = dense_blocks + _SAMPLE_RIDGE * dense_blocks[:, :1, :1] * np.eye(size)
            dense_blocks *= (weights * reciprocals(dense_blocks[:, 0, 0]))[:, None, None]

        blocks = []
        for raw_sums, weight, dense_block in zip(sums, weights.tolist(), dense_blocks, strict=True):
            level_weights = self.raw_levels @ raw_sums
            typical = weight * roles.mean_squares
            diagonal = np.where(is_level, np.maximum(level_weights, _LEAST_CURVATURE * typical), typical)
            diagonal[roles.dense_columns] = 0.0
            means = np.where(is_level, level_weights / (weight or 1.0), roles.means)
            blocks.append(CentredBlocks(roles.dense_columns, dense_block, diagonal, means, roles.factors, weight))
        return ByClass(blocks, roles)


@dataclass(frozen=True, eq=False)
class ByClass:
    blocks: list[CentredBlocks]  # one for each linear predictor
    roles: ColumnRoles

    def norm(self, step: Vector) -> float:
        diagonals = np.array([block.whole_diagonal() for block in self.blocks])
        return float(np.sqrt((diagonals * self.roles.table(step) ** 2).sum()))

    def solver(self, penalty: Penalty, is_free: Array) -> Solve:
        ridges = self.roles.table(penalty.quadratic.diagonal)
        free = self.roles.table(is_free)
        solvers = [block.plus(ridge).solver(keep) for block, ridge, keep in zip(self.blocks, ridges, free, strict=True)]
        if len(solvers) == 1:
            return lambda right: self.roles.vector(solvers[0](self.roles.table(right)[0]))
        has_lasso = np.asarray(self.roles.table(penalty.nonsmooth.shrinks).any(axis=0))
        solve_shifts = self._shifts(ridges, free, has_lasso).solver(np.asarray(free.any(axis=0)))

        def solve(right: Vector) -> Vector:
            table = self.roles.table(right) * free
            by_class = np.array([solve_class(row) for solve_class, row in zip(solvers, table, strict=True)])
            return self.roles.vector(by_class + solve_shifts(table.sum(axis=0)) * free)

        return solve

    def _shifts(self, ridges: Array, free: Array, has_lasso: Array) -> CentredBlocks:
        """Shifting a column's free classes has the same effect on the loss as shifting its other classes back."""
        first, *others = (block.within(~is_free) for block, is_free in zip(self.blocks, free, strict=True))
        held = replace(
            first,
            dense_block=first.dense_block + sum(block.dense_block for block in others),
            diagonal=first.diagonal + sum(block.diagonal for block in others),
        )
        typical = np.mean([block.whole_diagonal() for block in self.blocks], axis=0)
        return held.plus((ridges * free).sum(axis=0) + _SHIFT_FLOOR * typical * has_lasso)
