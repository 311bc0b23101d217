"""Encoded rows, and the raw model matrix that they stand for.

The raw matrix Z is never built. Its columns are, in order:

    sparse   one per level of each factor; one per power of each piece of a band; one per product of B-splines of
             each tensor; those of sparse input, or of a wide matrix
    dense    the intercept; stored columns, centred and scaled as they are read; computed columns

A factor is a code per row. A band is a code and a position t, and has t^lowest, t^(lowest + 1)... in the columns
from that code on: one shape for a spline's polynomial pieces and for a factor times a number.

A tensor has one to three margins, in each of which four neighbouring B-splines are not zero. A row holds those four
values for each margin, and one code: the raw column of the product of the first of each. Its other products lie in
runs of four columns, along the last margin.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array

Pair = tuple[int, int]

# The fields of a shard that are plain arrays, whose last axis is the row.
PER_ROW = (
    "y", "weights", "offset", "codes", "positions", "tensor_codes", "margins", "clusters", "folds", "random_columns",
    "cells",
)  # fmt: skip

LOCAL_SPLINES = 4  # the cubic B-splines of a margin that are not zero in a row
NO_MARGIN = -1


class Run(NamedTuple):
    """Four neighbouring columns of a tensor. Its last three fields are rows of `Shard.margins`."""

    tensor: int
    offset: int  # of its first column, from the row's code
    values: int  # the first of the last margin's four
    first_multiplier: int = NO_MARGIN
    second_multiplier: int = NO_MARGIN


def _runs(tensors: Sequence[tuple[int, ...]]) -> Iterator[Run]:
    first_margin = 0
    for tensor, shape in enumerate(tensors):
        *outer, last = range(first_margin, first_margin + len(shape))
        strides = [math.prod(shape[k + 1 :]) for k in range(len(outer))]
        for splines in product(range(LOCAL_SPLINES), repeat=len(outer)):
            offset = sum(stride * spline for stride, spline in zip(strides, splines, strict=True))
            multipliers = (LOCAL_SPLINES * margin + spline for margin, spline in zip(outer, splines, strict=True))
            yield Run(tensor, offset, LOCAL_SPLINES * last, *multipliers)
        first_margin += len(shape)


class Layout:
    """What all the shards of a design have in common."""

    def __init__(
        self,
        *,
        sparse_width: int = 0,
        leading_width: int = 0,
        bands: Sequence[tuple[int, int]] = (),
        tensors: Sequence[tuple[int, ...]] = (),
        stored: Iterable[tuple[float, float]] = (),
        computed: Sequence[tuple[int, Callable[[Array], Array]]] = (),
    ) -> None:
        self.sparse_width = sparse_width
        self.leading_width = leading_width  # of the first factor, if it is the Hessian's leading block
        self.bands = np.array(bands, np.int64).reshape(-1, 2)  # lowest power, number of powers
        self.tensors = tuple(tensors)  # the number of B-splines in each margin
        self.runs = np.array(list(_runs(tensors)), np.int64).reshape(-1, len(Run._fields))
        self.centers, self.scales = np.array(list(stored), float).reshape(-1, 2).T.copy()
        self.computed = tuple(computed)  # width, and the function from (inputs, rows) to (width, rows)
        self.dense_width = 1 + len(self.centers) + sum(width for width, _ in self.computed)
        self.width = sparse_width + self.dense_width


class SparseRows(NamedTuple):
    """Compressed rows. `starts` is empty if there are no such columns."""

    starts: Array = np.zeros(0, np.int64)
    columns: Array = np.zeros(0, np.uint32)
    values: Array = np.zeros(0)

    def take(self, rows: Array) -> "SparseRows":
        if not len(self.starts):
            return self
        lengths = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        entries = np.repeat(self.starts[rows] - starts[:-1], lengths) + np.arange(starts[-1])
        return SparseRows(starts, self.columns[entries], self.values[entries])

    def times(self, slopes: Array) -> Array:
        """From (columns, vectors) to (rows, vectors)."""
        return self._as_scipy(self.values, len(slopes)) @ slopes

    def power_sums(self, weights: Array, width: int) -> Array:
        """Return the weighted sums of each column's values, and of their squares."""
        sums = weights @ self._as_scipy(self.values, width)
        are_indicators = not len(self.values) or self.values.min() == self.values.max() == 1
        return np.stack([sums, sums if are_indicators else weights @ self._as_scipy(self.values**2, width)])

    def shifted(self, first_column: int) -> "SparseRows":
        return self._replace(columns=self.columns + np.uint32(first_column)) if first_column else self

    def _as_scipy(self, values: Array, width: int) -> Any:
        from scipy.sparse import csr_array

        parts = values, self.columns.view(np.int32), self.starts.astype(np.int32)
        return csr_array(parts, (len(self.starts) - 1, width))


class DenseRows(NamedTuple):
    """Rows of the caller's wide matrix, in the place of sparse input. The model then has no other predictor."""

    matrix: Array

    @property
    def values(self) -> Array:
        return self.matrix

    def take(self, rows: Array) -> "DenseRows":
        return DenseRows(self.matrix[rows])

    def columns(self, numbers: Array) -> Array:
        """`take` is the quicker, but would first copy a matrix that is not stored by rows."""
        return self.matrix.take(numbers, axis=1) if self.matrix.flags.c_contiguous else self.matrix[:, numbers]

    def times(self, slopes: Array) -> Array:
        return self.matrix @ slopes

    def power_sums(self, weights: Array, width: int) -> Array:
        squares = np.einsum("ij,ij->j", self.matrix, self.matrix)  # Such a matrix comes without weights.
        return np.stack([weights @ self.matrix, squares])

    def shifted(self, first_column: int) -> "DenseRows":
        return self


class GramSums(NamedTuple):
    """Z'WZ as the kernels add it up. Each pair of sparse columns is counted on one side of the diagonal only."""

    leading: Array  # the leading factor's diagonal
    cross: Array  # (sparse columns, sparse columns after those + dense columns)
    dense: Array


class RowLoss(Hashable, Protocol):
    """The loss of a row as a function of its linear predictors."""

    @property
    def predictors(self) -> int: ...

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """From eta (fits, predictors, rows): the loss (fits, rows), and its derivative, shaped like eta."""

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        """From eta (predictors, rows): the size of each second derivative (k, l) that is not zero, for k <= l.

        Those with k < l are negative.
        """


class ThriceDifferentiable(RowLoss, Protocol):
    """One that has third derivatives."""

    def curvature_gradient(self, y: Array, eta: Array, changes: Array) -> Array:
        """With W a row's Hessian by eta (predictors, rows): the derivative by eta of the sum of a'Wa.

        The sum is over the `changes` a, which are (vectors, predictors, rows).
        """


class Block(Protocol):
    """A run of a shard's rows, with the products that a back end supplies: four with Z, and two for random effects.

    `stored` in `Backend.blocks` picks the stored columns to work with; Z here has only those.
    """

    rows: slice

    def times(self, coefficients: Array) -> Array:
        """(vectors, columns) to (vectors, rows): B Z'."""

    def add_transposed(self, values: Array, total: Array) -> None:
        """total (vectors, columns) += values (vectors, rows) Z."""

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        """total += Z' diag(weights) Z, for weights >= 0. `single` allows float32 products.

        If `total.cross` is empty, the sparse columns are left out.
        """

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        """total[g, v] += the sum over group g's rows of values[v] * Z."""

    def add_by_code(self, codes: Array, first: Array, second: Array, total: Array) -> None:
        """total[c] += the sum of first * second over the rows whose code is c."""

    def add_looked_up(self, codes: Array, table: Array, factors: Array, total: Array) -> None:
        """total += table[codes] * factors, row by row."""


class Backend(Protocol):
    def blocks(self, shard: "Shard", stored: Array, vectors: int, rereads: bool) -> Iterator[Block]:
        """`rereads`: whether more than `times` will be asked of a block, so that it should fit in cache."""

    def to_device(self, array: Array) -> Array: ...
    def zeros(self, shape: tuple[int, ...]) -> Array: ...

    def single_pass(
        self, shard: "Shard", loss: RowLoss, raw: Array, stored: Array, wants_gradient: bool
    ) -> tuple[Array, Array] | None:
        """What `passes.loss_and_gradient` returns, if there is a faster way to it than block by block."""


@dataclass(frozen=True, eq=False)
class Shard:
    layout: Layout
    backend: Backend
    y: Array  # classes are numbered from 0
    weights: Array | None = None
    offset: Array | None = None
    stored: Any = ()  # a sequence of contiguous float64 columns
    inputs: tuple[Array, ...] = ()  # of each set of computed columns
    codes: Array = field(default_factory=lambda: np.zeros((0, 0), np.uint32))  # (factors + bands, rows): raw columns
    positions: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (bands, rows)
    sparse: Any = SparseRows()  # or DenseRows  # noqa: RUF009
    clusters: Array | None = None  # for standard errors
    folds: Array | None = None
    # The columns of random effects. `engine/random_block.py` reads them.
    random_columns: Array | None = None  # (effects, rows): 1 for an intercept, and 0 in a row whose level is missing
    cells: Array | None = None  # (groups + pairs of groups, rows): the row's level, or its pair of levels
    tensor_codes: Array = field(default_factory=lambda: np.zeros((0, 0), np.uint32))  # (tensors, rows): raw columns
    margins: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (4 for each margin of each tensor, rows)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array) -> "Shard":
        def pick(array: Any) -> Any:
            return array if array is None or not array.size else array.take(rows, axis=-1)

        return replace(
            self,
            stored=tuple(map(pick, self.stored)),
            inputs=tuple(map(pick, self.inputs)),
            sparse=self.sparse.take(rows),
            **{name: pick(getattr(self, name)) for name in PER_ROW},
        )

    @staticmethod
    def joined(shards: Sequence["Shard"]) -> "Shard":
        """Return their rows as one shard. They must have no sparse input."""

        def join(*arrays: Any) -> Any:
            return arrays[0] if arrays[0] is None or not arrays[0].size else np.concatenate(arrays, axis=-1)

        return replace(
            shards[0],
            stored=tuple(map(join, *(shard.stored for shard in shards))),
            inputs=tuple(map(join, *(shard.inputs for shard in shards))),
            **{name: join(*(getattr(shard, name) for shard in shards)) for name in PER_ROW},
        )

    def without_columns(self) -> "Shard":
        """The rows of the null model: only the intercept."""
        return Shard(Layout(), self.backend, self.y, self.weights, self.offset)

    def without_sparse_columns(self) -> "Shard":
        """It must have no computed column."""
        layout = Layout(stored=zip(self.layout.centers, self.layout.scales, strict=True))
        return Shard(layout, self.backend, self.y, self.weights, self.offset, self.stored)

    def computed(self, rows: slice) -> list[Array]:
        """The computed columns of some rows, as (columns, rows) arrays."""
        return [compute(x[:, rows]) for (_, compute), x in zip(self.layout.computed, self.inputs, strict=True)]

    @cached_property
    def scratch(self) -> dict[str, Any]:
        """For a back end to keep what it derives from this shard."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        # Scratch values such as addresses mean nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "scratch"}
