"""The four products of a block of rows, from the kernels and BLAS."""

from collections.abc import Iterator, Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.dense import address, copy_rows, dense_times, dense_transposed, moments, pack
from linkfit.engine.cpu.kernels.sparse import (
    RowEntries,
    SparseColumns,
    WeightedRows,
    add_by_code,
    add_looked_up,
    band_gram,
    entry_gram,
    factor_gram,
    grouped,
    row_entries,
    sparse_times,
    sparse_transposed,
    tensor_gram,
)
from linkfit.engine.cpu.kernels.tensors import TensorColumns
from linkfit.engine.shard import LOCAL_SPLINES, Block, GramSums, Shard, SparseRows

_CACHE_VALUES = 600_000  # float64 values of a block's columns and temporaries: a core's share of the last cache
_TEMPORARIES = 6  # arrays of a block's length that a family's formulas hold per linear predictor
_FEWEST_ROWS = 256
_MOST_ROWS = 32_768
_FEWEST_FOR_BLAS = 12  # vectors; for fewer, packing the columns costs more than the matrix product saves


def addresses(columns: Sequence[Array]) -> Array:
    if not all(column.dtype == np.float64 and column.flags.c_contiguous for column in columns):
        raise TypeError("kernels read columns by address, so they must be contiguous float64")
    return np.array(list(map(address, columns)), np.int64)


def stored_addresses(shard: Shard) -> Array:
    if "addresses" not in shard.scratch:
        shard.scratch["addresses"] = addresses(shard.stored)
    return shard.scratch["addresses"]


def sparse_columns(shard: Shard) -> SparseColumns:
    if "sparse" not in shard.scratch:
        layout = shard.layout
        tensors = TensorColumns(shard.tensor_codes, shard.margins, layout.runs)
        of_input: SparseRows = shard.sparse
        shard.scratch["sparse"] = SparseColumns(shard.codes, shard.positions, layout.bands, *of_input, tensors)
    return shard.scratch["sparse"]


def shifted_sums(columns: Sequence[Array], weights: Array) -> Array:
    sums = np.empty((len(columns), 3))
    moments(addresses(columns), np.require(weights, requirements="W"), sums)
    return sums


def copy_stored(shard: Shard, rows: Array, out: Array, first: int) -> None:
    copy_rows(stored_addresses(shard), rows, out, first)


def blocks(shard: Shard, stored: Array, vectors: int, rereads: bool = True) -> Iterator[Block]:
    layout = shard.layout
    computed = layout.dense_width - 1 - len(layout.centers)
    start = stored_addresses(shard)[stored]
    centers = layout.centers[stored]
    inverse_scales = 1 / layout.scales[stored]
    if computed:
        centers = np.pad(centers, (0, computed))
        inverse_scales = np.append(inverse_scales, np.ones(computed))
    held = len(centers) if rereads or vectors >= _FEWEST_FOR_BLAS else computed
    most = min(max(_CACHE_VALUES // (held + _TEMPORARIES * vectors), _FEWEST_ROWS), _MOST_ROWS)
    # Equal blocks, whose length is an odd multiple of 8: rows of a packed matrix then fall in different cache sets.
    size = -(-len(shard) // max(1, -(-len(shard) // most))) // 16 * 16 + 24
    for first in range(0, len(shard), size):
        rows = slice(first, min(first + size, len(shard)))
        yield _CompiledBlock(shard, rows, start + 8 * first, centers, inverse_scales)


class _CompiledBlock:
    def __init__(self, shard: Shard, rows: slice, stored: Array, centers: Array, inverse_scales: Array) -> None:
        self.rows = rows
        self._count = rows.stop - rows.start
        self._shard = shard
        self._computed = [column for matrix in shard.computed(rows) for column in np.ascontiguousarray(matrix)]
        self._addresses = np.append(stored, addresses(self._computed)) if self._computed else stored
        self._centers = centers
        self._inverse_scales = inverse_scales
        self._split = shard.layout.sparse_width
        self._sparse = sparse_columns(shard)
        self._factors = shard.codes[: len(shard.codes) - len(shard.layout.bands)]
        # Kept by hand: until Python 3.12, cached_property holds one lock for all instances and threads.
        self._kept_packed: Array | None = None
        self._kept_entries: RowEntries | None = None

    def times(self, coefficients: Array) -> Array:
        dense = coefficients[:, self._split :]
        if len(dense) >= _FEWEST_FOR_BLAS:
            eta = dense @ self._packed
        else:
            eta = np.empty((len(dense), self._count))
            eta[:] = dense[:, :1]
            dense_times(self._addresses, self._centers, dense[:, 1:] * self._inverse_scales, eta)
        if self._split:
            sparse_times(self._sparse, self.rows.start, coefficients, eta)
        return eta

    def add_transposed(self, values: Array, total: Array) -> None:
        values = np.ascontiguousarray(values)
        dense = total[:, self._split :]
        sums = np.zeros((len(values), len(self._centers)))
        dense_transposed(self._addresses, self._centers, values, sums)
        dense[:, 0] += values.sum(axis=1)
        dense[:, 1:] += sums * self._inverse_scales
        if self._split:
            sparse_transposed(self._sparse, self.rows.start, values, total)

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        roots = np.sqrt(weights)
        packed = self._pack(roots, np.float32 if single and not total.cross.size else np.float64)
        total.dense[:] += packed @ packed.T  # NumPy sees the transpose, and calls syrk
        if not total.cross.size:
            return
        weighted = WeightedRows(weights, roots, packed)
        if len(self._factors):
            factor_gram(self._factors, self.rows.start, weighted, total.leading, total.cross)
        skip = len(total.leading)
        if len(self._shard.sparse.starts):
            entry_gram(self._entries, weighted, skip, total.cross)
            return
        if len(self._shard.positions):
            band_gram(self._sparse, self.rows.start, weighted, skip, total.cross)
        if self._shard.layout.tensors:
            tensor_gram(self._sparse, self.rows.start, weighted, skip, total.cross)

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        values = np.ascontiguousarray(values)
        grouped(self._entries, values, groups, self._packed, total)

    def add_by_code(self, codes: Array, first: Array, second: Array, total: Array) -> None:
        add_by_code(codes, first, second, total)

    def add_looked_up(self, codes: Array, table: Array, factors: Array, total: Array) -> None:
        add_looked_up(codes, table, factors, total)

    @property
    def _packed(self) -> Array:
        if self._kept_packed is None:
            self._kept_packed = self._pack(np.ones(self._count), np.float64)
        return self._kept_packed

    def _pack(self, row_scales: Array, dtype: type) -> Array:
        out: Array = np.empty((1 + len(self._addresses), self._count), dtype)
        pack(self._addresses, self._centers, self._inverse_scales, row_scales, out)
        return out

    @property
    def _entries(self) -> RowEntries:
        if self._kept_entries is not None:
            return self._kept_entries
        starts = self._shard.sparse.starts
        layout = self._shard.layout
        count = self._count * (int(layout.bands[:, 1].sum()) + LOCAL_SPLINES * len(layout.runs))
        count += int(starts[self.rows.stop] - starts[self.rows.start]) if len(starts) else 0
        row_starts = np.zeros(self._count + 1, np.int64)
        entries = RowEntries(self._factors, self.rows.start, row_starts, np.empty(count, np.uint32), np.empty(count))
        if count:
            row_entries(self._sparse, entries)
        self._kept_entries = entries
        return entries
