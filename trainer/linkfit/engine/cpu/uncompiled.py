"""The four products of a large shard, from NumPy and SciPy. They serve while the kernels are being compiled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from linkfit.arrays import Array
from linkfit.engine.by_code import ByCode
from linkfit.engine.cpu.written import dense_part, fixed_entries
from linkfit.engine.shard import Block, DenseRows, GramSums, Shard

_BLOCK_VALUES = 500_000
_FEWEST_ROWS = 256
_MOST_ROWS = 32_768


def blocks(shard: Shard, stored: Array, vectors: int) -> Iterator[Block]:
    size = min(max(_BLOCK_VALUES // (len(stored) + 1 + 4 * vectors), _FEWEST_ROWS), _MOST_ROWS)
    for first in range(0, len(shard), size):
        yield _ArrayBlock(shard, slice(first, min(first + size, len(shard))), stored)


def raw_matrix(shard: Shard) -> Any:
    """Z itself, as a SciPy sparse matrix."""
    if isinstance(shard.sparse, DenseRows):
        return sparse.csr_array(np.column_stack([shard.sparse.matrix, np.ones(len(shard))]))
    rows = slice(0, len(shard))
    dense = dense_part(shard, rows, np.arange(len(shard.layout.centers)))
    return sparse.hstack([_sparse_part(shard, rows), sparse.csr_array(dense.T)], format="csr")


def _sparse_part(shard: Shard, rows: slice) -> Any:
    count = rows.stop - rows.start
    shape = count, shard.layout.sparse_width
    entries = list(fixed_entries(shard, rows))
    columns = np.empty((count, len(entries)), np.int32)
    values = np.ones((count, len(entries)))
    for k, (raw_columns, of_entry) in enumerate(entries):
        columns[:, k] = raw_columns
        if of_entry is not None:
            values[:, k] = of_entry
    starts = np.arange(count + 1, dtype=np.int32) * len(entries)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
    if not len(shard.sparse.starts):
        return matrix
    starts, columns, values = shard.sparse.take(np.arange(rows.start, rows.stop))
    return matrix + sparse.csr_array((values, columns, starts), shape)


class _ArrayBlock(ByCode):
    def __init__(self, shard: Shard, rows: slice, stored: Array) -> None:
        self.rows = rows
        self._split = shard.layout.sparse_width
        self._dense = dense_part(shard, rows, stored)
        self._sparse: Any = _sparse_part(shard, rows) if self._split else None

    def times(self, coefficients: Array) -> Array:
        eta = coefficients[:, self._split :] @ self._dense
        if self._split:
            eta += (self._sparse @ coefficients[:, : self._split].T).T
        return eta

    def add_transposed(self, values: Array, total: Array) -> None:
        total[:, self._split :] += values @ self._dense.T
        if self._split:
            total[:, : self._split] += values @ self._sparse

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        roots = np.sqrt(weights)
        scaled = self._dense * roots
        total.dense[:] += scaled @ scaled.T
        if not total.cross.size:
            return
        skip = len(total.leading)
        weighted = self._sparse.copy()
        weighted.data *= weights.repeat(np.diff(weighted.indptr))
        total.cross[:, self._split - skip :] += weighted.T @ self._dense.T
        among_sparse = sparse.triu(weighted.T @ self._sparse)
        is_leading = among_sparse.col < skip
        total.leading[among_sparse.col[is_leading]] += among_sparse.data[is_leading]
        total.cross[among_sparse.row[~is_leading], among_sparse.col[~is_leading] - skip] += among_sparse.data[
            ~is_leading
        ]

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        starts = np.arange(len(groups) + 1)
        for vector, of_vector in enumerate(values):
            by_group = sparse.csc_array((of_vector, groups, starts), (len(total), len(groups)))
            total[:, vector, self._split :] += by_group @ self._dense.T
            if self._split:
                sums = (by_group @ self._sparse).tocoo()
                total[sums.row, vector, sums.col] += sums.data
