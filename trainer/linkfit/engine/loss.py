"""The smooth part of an objective, as solvers see it: values, gradients and Hessians, but never rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine import passes
from linkfit.engine.allocator import return_freed_memory
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.engine.executors.base import Shards
from linkfit.engine.shard import RowLoss, Shard
from linkfit.linalg.blocks import Cholesky, Gram

T = TypeVar("T")

_SINGLE_WIDTH = 24  # dense columns from which float32 makes a Gram pass faster
_SINGLE_WEAKEST = 1e-3  # float32 leaves errors near 1e-6, which must be small beside the weakest direction
_RUN = 64  # a sample takes runs of rows, since single rows would each cost a whole cache line


class Point(NamedTuple):
    coefficients: Vector
    value: float
    gradient: Vector


class Accuracy(IntEnum):
    """How well a Hessian is computed. It only steers: the float64 gradient alone decides the answer."""

    SAMPLED = 0
    SINGLE = 1
    EXACT = 2


class Hessian(NamedTuple):
    matrix: Any  # a Gram, or something that multiplies and solves like one
    grade: Accuracy
    at: Vector


class Loss(Protocol):
    """In both methods, coefficients outside the mask `wanted` must be 0, and what is said of them is not reliable."""

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        """All in one pass over the rows."""

    def hessian(self, coefficients: Vector, grade: Accuracy = Accuracy.EXACT, wanted: Array | None = None) -> Hessian:
        """Of at least that grade."""


@dataclass(frozen=True, eq=False)
class ShardedLoss:
    """multiplier * sum(weight * row loss)"""

    shards: Shards[Shard]
    coefficient_map: CoefficientMap
    row_loss: RowLoss
    multiplier: float
    stride: int = 1  # a sample takes about one row in so many
    is_quadratic: bool = False  # so that one Hessian serves everywhere

    @np.errstate(invalid="ignore", over="ignore")  # The sums at a trial step can be infinite, with either sign.
    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        stored, columns = self.coefficient_map.columns_of(wanted)
        raw = self.coefficient_map.raw(np.array(coefficients))
        task = partial(passes.loss_and_gradient, loss=self.row_loss, raw=raw[..., columns], stored=stored)
        values, sums = self.shards.sum(task)
        if not math.isfinite(values.sum() + sums.sum()):
            values = np.where(np.isfinite(values + sums.sum(axis=(1, 2))), values, np.inf)
            sums = np.where(np.isfinite(sums), sums, 0.0)
        gradients, values = np.zeros(raw.shape), self.multiplier * values
        gradients[..., columns] = sums
        return list(
            map(Point, coefficients, values.tolist(), self.multiplier * self.coefficient_map.gradient(gradients))
        )

    def values(self, coefficients: Sequence[Vector]) -> Array:
        """Like `at`, without the gradients."""
        matrix = np.array(coefficients)
        stored, columns = self.coefficient_map.columns_of(np.asarray(matrix.any(axis=0)))
        task = partial(
            passes.loss_only, loss=self.row_loss, raw=self.coefficient_map.raw(matrix)[..., columns], stored=stored
        )
        return self.multiplier * np.fmin(self.shards.sum(task), np.inf)  # NaN becomes infinity

    def hessian(self, coefficients: Vector, grade: Accuracy = Accuracy.EXACT, wanted: Array | None = None) -> Hessian:
        if self.is_quadratic:
            return Hessian(self._constant_gram, Accuracy.EXACT, coefficients)
        if (
            grade == Accuracy.SAMPLED and not self.coefficient_map.layout.sparse_width and self.sample
        ):  # rare levels need all rows
            return self.sample.hessian(coefficients, Accuracy.SINGLE, wanted)._replace(grade=Accuracy.SAMPLED)
        layout = self.coefficient_map.layout
        if grade < Accuracy.EXACT and not layout.sparse_width and layout.dense_width >= _SINGLE_WIDTH:
            gram = self._gram(coefficients, wanted, expected=False, single=True)
            # Judged on one linear predictor's block: a multinomial's whole matrix may be singular by design.
            first = abs(self.coefficient_map.matrix[: layout.width]).sum(axis=0) * gram.diagonal() > 0
            if Cholesky(gram.subset(first)).weakest > _SINGLE_WEAKEST:
                return Hessian(gram, Accuracy.SINGLE, coefficients)
        return Hessian(self._gram(coefficients, wanted, expected=False, single=False), Accuracy.EXACT, coefficients)

    def information(self, coefficients: Vector) -> Gram:
        """The expected Hessian, in float64."""
        return self._constant_gram if self.is_quadratic else self._gram(coefficients, None, expected=True, single=False)

    @cached_property
    def _constant_gram(self) -> Gram:
        return self._gram(np.zeros(self.coefficient_map.size), None, expected=True, single=False)

    def observe(
        self, coefficients: Vector, function: Callable[[Array, Array | None, Array], T], held_out: int | None = None
    ) -> T:
        """The sum over shards of function(y, weights, eta), without the rows of the fold `held_out`."""
        return self.shards.sum(
            partial(passes.observe, raw=self.raw(coefficients), function=function, held_out=held_out)
        )

    def observe_step(self, coefficients: Vector, step: Vector, function: Callable[[Array, Array, Array], T]) -> T:
        """The sum over blocks of rows of function(y, eta, the step's change of eta)."""
        raw = self.coefficient_map.raw(np.array([coefficients, coefficients + step]))
        return self.shards.sum(partial(passes.observe_step, raw=raw, function=function))

    def raw(self, coefficients: Vector) -> Array:
        return self.coefficient_map.raw(coefficients[None])[0]

    @cached_property
    def sample(self) -> "ShardedLoss | None":
        """The same loss, estimated from rows that are evenly spread, so that sorted data is no worse."""
        if self.stride == 1:
            return None
        shards = self.shards.map(partial(_thin, stride=self.stride))
        return replace(
            self, shards=shards, multiplier=self.multiplier * self.shards.sum(len) / shards.sum(len), stride=1
        )

    def free_sample(self) -> None:
        """It is a copy of its rows, and is drawn again if it is needed again."""
        if vars(self).pop("sample", None) is not None:
            return_freed_memory()

    def _gram(self, coefficients: Vector, wanted: Array | None, expected: bool, single: bool) -> Gram:
        stored, columns = self.coefficient_map.columns_of(wanted)
        raw = self.raw(coefficients)[:, columns]
        task = partial(passes.gram, loss=self.row_loss, raw=raw, stored=stored, expected=expected, single=single)
        return self.coefficient_map.gram(self.shards.sum(task), columns) * self.multiplier


def _thin(shard: Shard, stride: int) -> Shard:
    rows = (np.arange(0, len(shard), _RUN * stride)[:, None] + np.arange(_RUN)).ravel()
    return shard.take(rows[rows < len(shard)])


@dataclass(frozen=True, eq=False)
class QuadraticLoss:
    """A loss that one point and one Gram matrix describe exactly, as least squares. It needs no more passes."""

    anchor: Point
    gram: Gram

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return [along(self.anchor, self.gram, vector) for vector in coefficients]

    def hessian(self, coefficients: Vector, grade: Accuracy = Accuracy.EXACT, wanted: Array | None = None) -> Hessian:
        return Hessian(self.gram, Accuracy.EXACT, coefficients)


def along(point: Point, hessian: Any, coefficients: Vector) -> Point:
    """The loss at `coefficients`, according to its quadratic model at `point`."""
    step = coefficients - point.coefficients
    change = hessian @ step
    return Point(coefficients, point.value + float(step @ (point.gradient + change / 2)), point.gradient + change)
