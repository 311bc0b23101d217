"""The four products of a block of rows on a GPU: cuBLAS for the dense columns, and kernels.cu for the sparse ones."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib import import_module, resources
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.by_code import ByCode
from linkfit.engine.shard import PER_ROW, Block, GramSums, RowLoss, Shard, SparseRows

KERNELS = ("gather", "scatter", "cross_tabulate", "scatter_by_group")
OPTIONS = ("--std=c++17",)

_THREADS = 256
_MOST_BLOCKS = 1024  # enough to fill a device; each flushes its shared table once
_BLOCK_VALUES = 1 << 25  # in a block's dense columns and linear predictors; temporaries are a few times this


def cupy() -> Any:
    return import_module("cupy")


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text()


@cache
def kernels(library: Any) -> dict[str, Any]:
    module = library.RawModule(code=source(), options=OPTIONS)
    return {name: module.get_function(name) for name in KERNELS}


class CudaBackend:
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
        size = max(_THREADS, _BLOCK_VALUES // (shard.layout.dense_width + vectors))
        chosen = None if len(stored) == len(shard.layout.centers) else self.to_device(np.append(0, stored + 1))
        for first in range(0, len(shard), size):
            yield _CudaBlock(shard, slice(first, min(first + size, len(shard))), chosen)

    def single_pass(self, shard: Shard, loss: RowLoss, raw: Array, stored: Array, wants_gradient: bool) -> None:
        """Blocks here are so large that the Python between them does not count."""

    def to_device(self, array: Array) -> Array:
        return cupy().asarray(np.ascontiguousarray(array))

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return cupy().zeros(shape)


class _CudaBlock(ByCode):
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
        total[:, self._split :] += values @ self._dense.T
        if self._split:
            self._launch("scatter", len(values), self._cp.ascontiguousarray(values), self._split, total.shape[1], total)

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        scaled = self._dense * self._cp.sqrt(weights)
        scaled = scaled.astype(np.float32) if single and not self._split else scaled
        total.dense[:] += scaled @ scaled.T
        if self._split:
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

    def _launch(self, kernel: str, vectors: int, *arguments: Any) -> None:
        typed = tuple(np.int64(one) if isinstance(one, int) else one for one in (*self._rows, *arguments))
        kernels(self._cp)[kernel]((min(-(-self._count // _THREADS), _MOST_BLOCKS), vectors), (_THREADS,), typed)


CUDA = CudaBackend()
