"""The loss as solvers see it: values, gradients and Hessians, but never rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine import passes
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.engine.executors.base import Shards
from linkfit.engine.row_losses import OwnCurvatures
from linkfit.engine.sample import Sample
from linkfit.engine.shard import RowLoss, Shard, ThriceDifferentiable
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.symmetric import SymmetricMatrix

T = TypeVar("T")

_LEAST_SINGLE_PIVOT = 1e-3  # float32 leaves errors near 1e-6, which must be small beside the weakest direction.


class Point(NamedTuple):
    """The loss and its gradient at some coefficients."""

    coefficients: Vector
    value: float
    gradient: Vector


class Accuracy(IntEnum):
    """How well a Hessian is computed. It only steers: the float64 gradient alone decides the answer."""

    SAMPLED = 0
    SINGLE = 1  # precision, which is float32
    EXACT = 2


class Hessian(NamedTuple):
    matrix: Any  # a SymmetricMatrix; from a ShardedLoss, always a BlockMatrix
    accuracy: Accuracy
    at: Vector


class Loss(Protocol):
    """In both methods, coefficients outside the mask `wanted` must be 0, and what is said of them is not reliable."""

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        """Evaluate all the vectors in one pass over the rows."""

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        """Return a Hessian of at least that accuracy."""


@dataclass(frozen=True, eq=False)
class ShardedLoss:
    """multiplier * the sum over rows of weight * row loss"""

    shards: Shards[Shard]
    coefficient_map: CoefficientMap
    row_loss: RowLoss
    multiplier: float
    is_quadratic: bool = False  # Then one Hessian serves everywhere.
    # The shortcuts that a plan allows for a Hessian that need not be exact.
    sample: Sample | None = None
    allows_single: bool = False

    @np.errstate(invalid="ignore", over="ignore")  # The sums at a trial step can be infinite, with either sign.
    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        stored, columns = self.coefficient_map.columns_of(wanted)
        raw = self.coefficient_map.raw(np.array(coefficients))
        task = partial(passes.loss_and_gradient, loss=self.row_loss, raw=raw[..., columns], stored=stored)
        values, sums = self.shards.sum(task)
        if not math.isfinite(values.sum() + sums.sum()):
            values = np.where(np.isfinite(values + sums.sum(axis=(1, 2))), values, np.inf)
            sums = np.where(np.isfinite(sums), sums, 0.0)
        raw_gradients = np.zeros(raw.shape)
        raw_gradients[..., columns] = sums
        gradients = self.multiplier * self.coefficient_map.gradient(raw_gradients)
        return list(map(Point, coefficients, (self.multiplier * values).tolist(), gradients))

    def values(self, coefficients: Sequence[Vector]) -> Array:
        """Evaluate the vectors without their gradients."""
        matrix = np.array(coefficients)
        stored, columns = self.coefficient_map.columns_of(np.asarray(matrix.any(axis=0)))
        raw = self.coefficient_map.raw(matrix)[..., columns]
        sums = self.shards.sum(partial(passes.loss_only, loss=self.row_loss, raw=raw, stored=stored))
        return self.multiplier * np.fmin(sums, np.inf)  # NaN becomes infinity.

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        if self.is_quadratic:
            return Hessian(self._constant_hessian, Accuracy.EXACT, coefficients)
        has_levels = self.coefficient_map.layout.sparse_width > 0  # A sample could miss the rare ones.
        if accuracy == Accuracy.SAMPLED and not has_levels and (sampled := self.sampled()):
            return sampled.hessian(coefficients, Accuracy.SINGLE, wanted)._replace(accuracy=Accuracy.SAMPLED)
        if accuracy < Accuracy.EXACT and self.allows_single:
            matrix = self._gram(coefficients, wanted, expected=False, single=True)
            if self._bears_single_precision(matrix):
                return Hessian(matrix, Accuracy.SINGLE, coefficients)
        return Hessian(self._gram(coefficients, wanted, expected=False, single=False), Accuracy.EXACT, coefficients)

    def information(self, coefficients: Vector) -> BlockMatrix:
        """Return the expected Hessian, in float64."""
        if self.is_quadratic:
            return self._constant_hessian
        return self._gram(coefficients, None, expected=True, single=False)

    def curvature_sums(self, coefficients: Vector) -> Array:
        """Return Z'w for each linear predictor, where w is the weight times the second derivative by that predictor."""
        stored = np.arange(len(self.coefficient_map.layout.centers))
        task = partial(passes.loss_and_gradient, loss=OwnCurvatures(self.row_loss), raw=self.raw(coefficients)[None])
        return self.multiplier * self.shards.sum(partial(task, stored=stored))[1][0]

    def dense_grams(self, coefficients: Vector, single: bool) -> Array:
        """Return the dense columns' Gram matrix under each of those w."""
        task = partial(passes.dense_grams, own=OwnCurvatures(self.row_loss), raw=self.raw(coefficients), single=single)
        return self.multiplier * self.shards.sum(task)

    def curvature_gradient(self, coefficients: Vector, directions: Array) -> Vector:
        """Return the gradient of the sum of v'Hv over the rows v of `directions`, where H is the observed Hessian."""
        raw = self.raw(coefficients)
        task = partial(passes.curvature_gradient, loss=cast(ThriceDifferentiable, self.row_loss), raw=raw)
        sums = self.shards.sum(partial(task, directions=self.coefficient_map.raw(directions)))
        return self.multiplier * self.coefficient_map.gradient(sums[None])[0]

    def observe(
        self, coefficients: Vector, function: Callable[[Array, Array | None, Array], T], held_out: int | None = None
    ) -> T:
        """Sum function(y, weights, eta) over the shards, without the rows of the fold `held_out`."""
        task = partial(passes.observe, raw=self.raw(coefficients), function=function, held_out=held_out)
        return self.shards.sum(task)

    def observe_step(self, coefficients: Vector, step: Vector, function: Callable[[Array, Array, Array], T]) -> T:
        """Sum function(y, eta, the step's change of eta) over the blocks of rows."""
        raw = self.coefficient_map.raw(np.array([coefficients, coefficients + step]))
        return self.shards.sum(partial(passes.observe_step, raw=raw, function=function))

    def raw(self, coefficients: Vector) -> Array:
        return self.coefficient_map.raw(coefficients[None])[0]

    def sampled(self) -> "ShardedLoss | None":
        """Return an estimate of this loss from the sample, if the plan has one."""
        if self.sample is None:
            return None
        drawn = self.sample.drawn()
        multiplier = self.multiplier * drawn.rows_in_all / drawn.rows
        return replace(self, shards=drawn.shards, multiplier=multiplier, sample=None)

    def plain_sum(self) -> "ShardedLoss":
        """Return the loss on the scale of a log-likelihood, and always from all rows."""
        return replace(self, multiplier=1.0, sample=None)

    @cached_property
    def _constant_hessian(self) -> BlockMatrix:
        return self._gram(np.zeros(self.coefficient_map.size), None, expected=True, single=False)

    def _bears_single_precision(self, matrix: BlockMatrix) -> bool:
        """Only the first linear predictor's block is judged, since a multinomial's whole may be singular by design."""
        of_first_predictor = self.coefficient_map.matrix[: self.coefficient_map.layout.width]
        is_judged = abs(of_first_predictor).sum(axis=0) * matrix.diagonal() > 0
        return Cholesky(matrix.subset(is_judged)).least_pivot > _LEAST_SINGLE_PIVOT

    def _gram(self, coefficients: Vector, wanted: Array | None, expected: bool, single: bool) -> BlockMatrix:
        """Return multiplier * X'WX, where W holds the rows' expected or observed curvatures."""
        stored, columns = self.coefficient_map.columns_of(wanted)
        raw = self.raw(coefficients)[:, columns]
        task = partial(passes.gram, loss=self.row_loss, raw=raw, stored=stored, expected=expected, single=single)
        return self.coefficient_map.gram(self.shards.sum(task), columns) * self.multiplier


@dataclass(frozen=True, eq=False)
class QuadraticLoss:
    """A loss that one point and one Hessian describe exactly, as least squares. It needs no more passes."""

    anchor: Point
    matrix: BlockMatrix

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return [extrapolated(self.anchor, self.matrix, vector) for vector in coefficients]

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        return Hessian(self.matrix, Accuracy.EXACT, coefficients)


def extrapolated(point: Point, hessian: SymmetricMatrix, coefficients: Vector) -> Point:
    """Return the loss at `coefficients`, according to its second-order Taylor series at `point`."""
    step = coefficients - point.coefficients
    change = hessian @ step
    return Point(coefficients, point.value + float(step @ (point.gradient + change / 2)), point.gradient + change)
