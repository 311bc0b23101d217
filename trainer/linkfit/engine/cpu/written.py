"""The four products of a small shard, from its raw matrix written out. This is what the kernels compute."""

from collections.abc import Iterator

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.by_code import ByCode
from linkfit.engine.shard import LOCAL_SPLINES, NO_MARGIN, GramSums, Layout, Shard


def write_out(shard: Shard) -> Array:
    """Z, as (columns, rows)."""
    dense = dense_part(shard, slice(0, len(shard)), np.arange(len(shard.layout.centers)))
    if not shard.layout.sparse_width:
        return dense
    rows = np.arange(len(shard))
    sparse = np.zeros((shard.layout.sparse_width, len(shard)))
    for raw_columns, values in fixed_entries(shard, slice(None)):
        sparse[raw_columns, rows] = 1.0 if values is None else values
    if len(shard.sparse.starts):
        sparse[shard.sparse.columns, rows.repeat(np.diff(shard.sparse.starts))] = shard.sparse.values
    return np.concatenate([sparse, dense])


def fixed_entries(shard: Shard, rows: slice) -> Iterator[tuple[Array, Array | None]]:
    """Yield the raw column and the value of each sparse entry that every row has. A factor's value, 1, is None."""
    layout = shard.layout
    factors = len(shard.codes) - len(layout.bands)
    for codes in shard.codes[:factors]:
        yield codes[rows], None
    for codes, t, (lowest, width) in zip(shard.codes[factors:], shard.positions, layout.bands, strict=True):
        for k in range(width):
            yield codes[rows] + k, t[rows] ** (lowest + k)
    for tensor, offset, values, *multipliers in layout.runs.tolist():
        multiplier = shard.margins[[row for row in multipliers if row != NO_MARGIN], rows].prod(axis=0)
        for k in range(LOCAL_SPLINES):
            yield shard.tensor_codes[tensor, rows] + (offset + k), multiplier * shard.margins[values + k, rows]


def dense_part(shard: Shard, rows: slice, stored: Array) -> Array:
    """The intercept, these stored columns and the computed ones, as (columns, rows)."""
    layout = shard.layout
    dense = np.empty((1 + len(stored), rows.stop - rows.start))
    dense[0] = 1.0
    for column, j in zip(dense[1:], stored.tolist(), strict=True):
        column[:] = shard.stored[j][rows]
    dense[1:] -= layout.centers[stored, None]
    dense[1:] *= 1 / layout.scales[stored, None]
    return np.concatenate([dense, *shard.computed(rows)]) if layout.computed else dense


class WrittenBlock(ByCode):
    def __init__(self, matrix: Array, layout: Layout, stored: Array) -> None:
        self.rows = slice(0, matrix.shape[1])
        self._z = matrix
        self._split = layout.sparse_width
        if len(stored) < len(layout.centers):
            self._z = np.delete(matrix, self._split + 1 + np.delete(np.arange(len(layout.centers)), stored), axis=0)

    def times(self, coefficients: Array) -> Array:
        return coefficients @ self._z

    def add_transposed(self, values: Array, total: Array) -> None:
        total += values @ self._z.T

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        weighted = self._z * weights
        split = self._split
        skip = len(total.leading)
        total.dense[:] += weighted[split:] @ self._z[split:].T
        if total.cross.size:
            total.leading[:] += weighted[:skip].sum(axis=1)
            total.cross[:] += np.triu(weighted[:split] @ self._z[skip:].T, -skip)

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        np.add.at(total, groups, values.T[:, :, None] * self._z.T[:, None])
