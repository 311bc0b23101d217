"""The four products of a small shard, from its raw matrix written out. This is what the kernels compute."""

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.by_code import ByCode
from linkfit.engine.shard import LOCAL_SPLINES, NO_MARGIN, GramSums, Layout, Shard


def write_out(shard: Shard) -> Array:
    """Z, as (columns, rows)."""
    layout = shard.layout
    rows = np.arange(len(shard))
    sparse = np.zeros((layout.sparse_width, len(shard)))
    factors = len(shard.codes) - len(layout.bands)
    for codes in shard.codes[:factors]:
        sparse[codes, rows] = 1.0
    for codes, t, (lowest, width) in zip(shard.codes[factors:], shard.positions, layout.bands, strict=True):
        for k in range(width):
            sparse[codes + k, rows] = t ** (lowest + k)
    for tensor, offset, values, *multipliers in layout.runs.tolist():
        multiplier = shard.margins[[row for row in multipliers if row != NO_MARGIN]].prod(axis=0)
        for k in range(LOCAL_SPLINES):
            sparse[shard.tensor_codes[tensor] + (offset + k), rows] = multiplier * shard.margins[values + k]
    if len(shard.sparse.starts):
        sparse[shard.sparse.columns, rows.repeat(np.diff(shard.sparse.starts))] = shard.sparse.values
    stored = np.array(shard.stored).reshape(-1, len(shard))
    stored -= layout.centers[:, None]
    stored *= 1 / layout.scales[:, None]
    return np.concatenate([sparse, np.ones((1, len(shard))), stored, *shard.computed(slice(None))])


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
