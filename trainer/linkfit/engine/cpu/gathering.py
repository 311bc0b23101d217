"""What a working set needs of a shard that has no smooth: a few of its raw columns, and products with all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from linkfit.arrays import Array
from linkfit.engine.cpu import compiled
from linkfit.engine.cpu.kernels.interleaved import (
    FEWEST_INTERLEAVED,
    empty_table,
    interleaved_transposed,
)
from linkfit.engine.cpu.kernels.lanes import LANES
from linkfit.engine.cpu.kernels.sparse import wanted_entries
from linkfit.engine.shard import DenseRows, Shard


def transposed_products(shard: Shard, vectors: Sequence[Array]) -> Array:
    """Return Z' times each of the vectors, as (columns, vectors)."""
    layout = shard.layout
    can_interleave = layout.sparse_width and not (isinstance(shard.sparse, DenseRows) or len(layout.bands))
    if can_interleave and len(vectors) > LANES:
        return np.hstack([transposed_products(shard, vectors[k : k + LANES]) for k in range(0, len(vectors), LANES)])
    values = np.array(vectors)
    if can_interleave and len(values) >= FEWEST_INTERLEAVED:
        table = empty_table(len(values), layout.width)
        interleaved_transposed(compiled.sparse_columns(shard), 0, values, table)
        products = table[0, :, : len(values)]
        products[layout.sparse_width :] = _by_blocks(shard.without_sparse_columns(), values).T
        return products
    return _by_blocks(shard, values).T


def _by_blocks(shard: Shard, values: Array) -> Array:
    total = np.zeros((len(values), shard.layout.width))
    for block in shard.backend.blocks(shard, np.arange(len(shard.layout.centers)), len(values), True):
        block.add_transposed(values[:, block.rows], total)
    return total


def dense_columns(shard: Shard, raw_columns: Array) -> Array:
    """Return (columns, rows). They are the intercept, stored columns, or those of a dense matrix, in rising order."""
    layout = shard.layout
    from_matrix = int(np.count_nonzero(raw_columns < layout.sparse_width))
    columns = np.ones((len(raw_columns), len(shard)))
    if isinstance(shard.sparse, DenseRows):
        columns[:from_matrix] = shard.sparse.columns(raw_columns[:from_matrix]).T
    for column, stored in zip(columns, (raw_columns - layout.sparse_width - 1).tolist(), strict=True):
        if stored >= 0:
            np.subtract(shard.stored[stored], layout.centers[stored], out=column)
            column /= layout.scales[stored]
    return columns


def sparse_columns(shard: Shard, raw_columns: Array) -> Any:
    """Return (rows, columns), compressed by rows. They are levels, slopes by level, or those of sparse input."""
    is_wanted = np.zeros(shard.layout.sparse_width, bool)
    is_wanted[raw_columns] = True
    new_numbers = (np.cumsum(is_wanted) - 1).astype(np.int32)
    shape = len(shard), len(raw_columns)
    factors = len(shard.codes) - len(shard.positions)
    total = sparse.csr_array(shape)
    for slot, codes in enumerate(shard.codes):
        has_entry = is_wanted.take(codes)
        starts = np.append(0, np.cumsum(has_entry))
        values = np.ones(starts[-1]) if slot < factors else shard.positions[slot - factors][has_entry]
        total += sparse.csr_array((values, new_numbers[codes[has_entry]], starts), shape)
    if isinstance(shard.sparse, DenseRows) or not len(shard.sparse.starts):
        return total
    starts, columns, _ = shard.sparse
    size = len(columns)  # Only what is written takes memory.
    kept = np.empty(size), np.empty(size, np.int32), np.zeros(len(starts), np.int32)
    count = wanted_entries(shard.sparse, np.where(is_wanted, new_numbers, np.int32(-1)), kept)
    of_input = sparse.csr_array((kept[0][:count], kept[1][:count], kept[2]), shape, copy=False)
    return total + of_input if total.nnz else of_input
