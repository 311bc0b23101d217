"""The four products of a shard whose predictors are one dense matrix. BLAS reads the caller's own array."""

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.by_code import ByCode
from linkfit.engine.shard import DenseRows, GramSums

_GATHERED_SHARE = 0.1  # With fewer columns in use than this, copying those is quicker than reading all.


class MatrixBlock(ByCode):
    """Z is the matrix, and then the intercept."""

    def __init__(self, given: DenseRows) -> None:
        self.rows = slice(0, len(given.matrix))
        self._given = given
        self._matrix = given.matrix

    def times(self, coefficients: Array) -> Array:
        slopes = coefficients[:, :-1]
        used = np.flatnonzero(slopes.any(axis=0))
        if len(used) < _GATHERED_SHARE * slopes.shape[1]:
            return slopes[:, used] @ self._given.columns(used).T + coefficients[:, -1:]
        return slopes @ self._matrix.T + coefficients[:, -1:]

    def add_transposed(self, values: Array, total: Array) -> None:
        total[:, :-1] += values @ self._matrix
        total[:, -1] += values.sum(axis=1)

    def add_gram(self, weights: Array, total: GramSums, single: bool) -> None:
        total.dense[:] += weights.sum()
        if total.cross.size:
            scaled = self._matrix * np.sqrt(weights)[:, None]
            total.cross[:, :-1] += np.triu(scaled.T @ scaled)
            total.cross[:, -1] += weights @ self._matrix

    def add_grouped(self, values: Array, groups: Array, total: Array) -> None:
        np.add.at(total[:, :, :-1], groups, values.T[:, :, None] * self._matrix[:, None])
        np.add.at(total[:, :, -1], groups, values.T)
