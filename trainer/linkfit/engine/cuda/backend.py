"""The products of a block of rows on a GPU, and the passes that run a family's formulas as one kernel.

cuBLAS does the dense columns, and kernels.cu the sparse ones. Nothing here reads a value from the device, so the host
queues all of a pass's launches without a wait.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module, resources
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cuda import formulas, transfers
from linkfit.engine.cuda.formulas import Observations
from linkfit.engine.cuda.launch import THREADS, launch
from linkfit.engine.device import DeviceBackend, T
from linkfit.engine.loss_graph import RowFormula
from linkfit.engine.passes import empty_gram
from linkfit.engine.shard import PER_ROW, Block, GramSums, Pair, RowLoss, Shard, SparseRows

KERNELS = ("gather", "scatter", "cross_tabulate", "scatter_by_group", "sum_by_code", "look_up")
OPTIONS = ("--std=c++17",)

_BLOCK_VALUES = 1 << 25  # in a block's dense columns and linear predictors; temporaries are a few times this


def cupy() -> Any:
    return import_module("cupy")


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text()


@cache
def kernels(library: Any) -> dict[str, Any]:
    module = library.RawModule(code=source(), options=OPTIONS)
    return {name: module.get_function(name) for name in KERNELS}


class CudaBackend(DeviceBackend):
    def upload(self, shard: Shard) -> Shard:
        """The stored columns become one matrix, centred and scaled, with the intercept first."""
        cp = cupy()
        layout = shard.layout
        dense = cp.ones((1 + len(shard.stored), len(shard)))
        for j, column in enumerate(shard.stored):
            dense[1 + j] = (self.to_device(column) - layout.centers[j]) / layout.scales[j]
        moved = {name: self.to_device(array) for name in PER_ROW if (array := getattr(shard, name)) is not None}
        inputs = tuple(map(self.to_device, shard.inputs))
        sparse = SparseRows(*map(self.to_device, shard.sparse))
        uploaded = replace(shard, backend=self, stored=dense, inputs=inputs, sparse=sparse, **moved)  # type: ignore[arg-type]
        uploaded.scratch["bands"] = self.to_device(layout.bands)
        uploaded.scratch["runs"] = self.to_device(layout.runs)
        return uploaded

    def blocks(self, shard: Shard, stored: Array, vectors: int, rereads: bool) -> Iterator[Block]:
        size = max(THREADS, _BLOCK_VALUES // (shard.layout.dense_width + vectors))
        chosen = None if len(stored) == len(shard.layout.centers) else self.to_device(np.append(0, stored + 1))
        for first in range(0, len(shard), size):
            yield _CudaBlock(shard, slice(first, min(first + size, len(shard))), chosen)

    def single_pass(
        self, shard: Shard, loss: RowLoss, raw: Array, stored: Array, wants_gradient: bool
    ) -> tuple[Array, Array] | None:
        source = formulas.loss_source(loss)
        if source is None:
            return None
        fits, predictors, columns = raw.shape
        vectors = self.to_device(raw.reshape(-1, columns))
        values = self.zeros((fits,))
        gradients = self.zeros(vectors.shape)
        for block in self.blocks(shard, stored, len(vectors), True):
            eta = block.times(vectors).reshape(fits, predictors, -1)
            scores = formulas.evaluate(cupy(), source, Observations.of(shard, block.rows), eta, values)
            if wants_gradient:
                block.add_transposed(scores.reshape(len(vectors), -1), gradients)
        return values, gradients.reshape(raw.shape)

    def fused_gram(
        self, shard: Shard, loss: RowLoss, raw: Array, stored: Array, expected: bool, single: bool
    ) -> dict[Pair, GramSums] | None:
        kernel = formulas.curvature_source(loss, expected)
        if kernel is None:
            return None
        vectors = self.to_device(raw)
        sums = {pair: empty_gram(shard, raw.shape[-1]) for pair in kernel.pairs}
        for block in self.blocks(shard, stored, len(kernel.pairs), True):
            eta = block.times(vectors)[None]
            curvatures = formulas.evaluate(cupy(), kernel.source, Observations.of(shard, block.rows), eta)[0]
            for weights, total in zip(curvatures, sums.values(), strict=True):
                block.add_gram(weights, total, single)
        return sums

    def fused_formula(self, formula: RowFormula, y: Array, eta: Array) -> Sequence[Array] | None:
        source = formulas.row_formula_source(formula)
        if source is None:
            return None
        return list(formulas.evaluate(cupy(), source, Observations(y), eta[None, None])[0])

    def all_to_device(self, value: T) -> T:
        return transfers.upload(cupy(), value)

    def to_device(self, array: Array) -> Array:
        """An array that is there already stays as it is."""
        cp = cupy()
        return array if isinstance(array, cp.ndarray) else cp.asarray(np.ascontiguousarray(array))

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return cupy().zeros(shape)


class _CudaBlock:
    """`engine.shard.Block` says what the methods do."""

    def __init__(self, shard: Shard, rows: slice, chosen: Array | None) -> None:
        self.rows = rows
        self._cp = cupy()
        self._count = rows.stop - rows.start
        dense = shard.stored[:, rows] if chosen is None else shard.stored[:, rows].take(chosen, axis=0)
        self._dense = self._cp.ascontiguousarray(
            self._cp.concatenate([dense, *shard.computed(rows)]) if shard.inputs else dense
        )
        self._split = shard.layout.sparse_width
        bands = len(shard.layout.bands)
        counts = len(shard.codes) - bands, bands, len(shard.layout.runs), len(shard.sparse.starts)
        tensors = shard.tensor_codes, shard.margins, shard.scratch["runs"]
        arrays = shard.codes, shard.positions, shard.scratch["bands"], *shard.sparse, *tensors
        self._rows = (*arrays, *counts, len(shard), rows.start, self._count)

    def times(self, coefficients: Array) -> Array:
        eta = self._cp.ascontiguousarray(coefficients[:, self._split :] @ self._dense)
        if self._split:
            self._launch("gather", len(eta), coefficients, coefficients.shape[1], eta)
        return eta

    def add_transposed(self, values: Array, total: Array) -> None:
        of_dense_columns = total[:, self._split :]
        of_dense_columns += values @ self._dense.T
        if self._split:
            self._launch("scatter", len(values), self._cp.ascontiguousarray(values), self._split, total.shape[1], total)

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        scaled = self._dense * self._cp.sqrt(weights)
        scaled = scaled.astype(np.float32) if single and not total.cross.size else scaled
        np.add(total.dense, scaled @ scaled.T, out=total.dense)
        if total.cross.size:
            sizes = len(self._dense), self._split, len(total.leading)
            self._launch(
                "cross_tabulate",
                1,
                self._cp.ascontiguousarray(weights),
                self._dense,
                *sizes,
                total.leading,
                total.cross,
            )

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        rows = self._cp.ascontiguousarray(values), groups.astype(np.int64), self._dense
        self._launch("scatter_by_group", len(values), *rows, len(self._dense), self._split, total)

    def add_by_code(self, codes: Array, first: Array, second: Array, total: Array) -> None:
        """CuPy's bincount would wait for the largest code, to size its result."""
        self._launch_by_code("sum_by_code", codes, first, second, len(total), total)

    def add_looked_up(self, codes: Array, table: Array, factors: Array, total: Array) -> None:
        self._launch_by_code("look_up", codes, table, factors, total)

    def _launch(self, kernel: str, vectors: int, *arguments: Any) -> None:
        launch(kernels(self._cp)[kernel], self._count, vectors, *self._rows, *arguments)

    def _launch_by_code(self, kernel: str, codes: Array, first: Array, second: Array, *arguments: Any) -> None:
        contiguous = self._cp.ascontiguousarray
        inputs = contiguous(codes, np.uint32), contiguous(first, float), contiguous(second, float)
        launch(kernels(self._cp)[kernel], self._count, 1, self._count, *inputs, *arguments)


CUDA = CudaBackend()
