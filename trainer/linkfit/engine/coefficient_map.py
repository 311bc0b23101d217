"""The linear map from a model's coefficients to raw ones.

Reference levels, contrasts, spline constraints, a multinomial's classes and an ordinal model's shared slopes are
all just this map, so the kernels know nothing of them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import GramSums, Layout, Pair
from linkfit.linalg.blocks import BlockMatrix, LeadingBlock
from linkfit.linalg.diagonal import DiagonalBlock

_MOST_DENSE = 40_000  # entries; below this SciPy's overhead outweighs its savings
_DENSE_SHARE = 0.08  # of entries that are not zero, from which BLAS beats a sparse product


class Entries(NamedTuple):
    """The non-zero entries of a matrix."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: Array) -> "Entries":
        rows, columns = matrix.nonzero()
        return Entries(rows, columns, matrix[rows, columns])

    def dense(self, shape: tuple[int, int]) -> Array:
        dense = np.zeros(shape)
        np.add.at(dense, (self.rows, self.columns), self.values)
        return dense

    def matrix(self, shape: tuple[int, int]) -> Any:
        if shape[0] * shape[1] <= _MOST_DENSE:
            return self.dense(shape)
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), shape=shape)


@dataclass(frozen=True, eq=False)
class CoefficientMap:
    layout: Layout
    predictors: int
    matrix: Any  # (predictors * raw columns, coefficients), dense or sparse
    leading_columns: Array  # the raw columns of the Hessian's leading block that have a coefficient
    leading_positions: Array  # and those coefficients

    @staticmethod
    def of(layout: Layout, predictors: int, entries: Entries, size: int) -> "CoefficientMap":
        is_leading = entries.rows < layout.leading_width
        matrix = entries.matrix((predictors * layout.width, size))
        return CoefficientMap(layout, predictors, matrix, entries.rows[is_leading], entries.columns[is_leading])

    @property
    def size(self) -> int:
        return int(self.matrix.shape[1])

    def raw(self, coefficients: Array) -> Array:
        """Map (fits, coefficients) to (fits, predictors, raw columns)."""
        return (self.matrix @ coefficients.T).T.reshape(len(coefficients), self.predictors, -1)

    def gradient(self, raw: Array) -> Array:
        """Map gradients by the raw coefficients to those by the model's. It is the transpose of `raw`."""
        return np.ascontiguousarray(raw.reshape(len(raw), -1) @ self.matrix)

    def columns_of(self, wanted: Array | None) -> tuple[Array, Array | slice]:
        """Return the stored columns that the wanted coefficients touch, and the raw columns of a pass over just those.

        Only stored columns can be left out of a pass.
        """
        first_stored = self.layout.sparse_width + 1
        stored_count = len(self.layout.centers)
        if wanted is None or not stored_count:
            return np.arange(stored_count), slice(None)
        is_touched = (abs(self.matrix) @ wanted.astype(float)).reshape(self.predictors, -1).any(axis=0)
        is_touched[:first_stored] = True
        is_touched[first_stored + stored_count :] = True
        return np.flatnonzero(is_touched[first_stored : first_stored + stored_count]), np.flatnonzero(is_touched)

    def gram(self, sums: Mapping[Pair, GramSums], columns: Array | slice) -> BlockMatrix:
        """Return M' Z'WZ M, where M is this map and the sums come from a pass over the raw `columns`."""
        width = self.layout.width
        rows = np.arange(width)[columns][self.layout.leading_width :]
        maps = [self.matrix[rows + predictor * width] for predictor in range(self.predictors)]
        if self.layout.leading_width:
            return self._with_leading_block(sums[0, 0], maps[0])
        if self.predictors == 1:
            to_raw = _for_products(maps[0])
            return BlockMatrix.of(to_raw.T @ (_symmetric(sums[0, 0]) @ to_raw))
        # Each linear predictor has only a few of the coefficients.
        used = [np.flatnonzero(abs(to_raw).sum(axis=0)) for to_raw in maps]
        maps = [_for_products(to_raw[:, positions]) for to_raw, positions in zip(maps, used, strict=True)]
        dense = np.zeros((self.size, self.size))
        for (first, second), pair_sums in sums.items():
            product = maps[first].T @ (_symmetric(pair_sums) @ maps[second])
            if first == second:
                dense[np.ix_(used[first], used[first])] += product
            else:  # Passes add up the sizes of the curvatures, which between two linear predictors are negative.
                dense[np.ix_(used[first], used[second])] -= product
                dense[np.ix_(used[second], used[first])] -= product.T
        return BlockMatrix.of(dense)

    def _with_leading_block(self, sums: GramSums, to_raw: Any) -> BlockMatrix:
        dense_positions = np.delete(np.arange(self.size), self.leading_positions)
        to_raw = _for_products(to_raw[:, dense_positions])
        dense_block = to_raw.T @ (_symmetric(sums) @ to_raw)
        if not len(self.leading_positions):  # All its levels were dropped.
            return BlockMatrix(dense_positions, dense_block)
        diagonal = DiagonalBlock(sums.leading[self.leading_columns])
        cross = sums.cross[self.leading_columns] @ to_raw
        return BlockMatrix(dense_positions, dense_block, LeadingBlock(self.leading_positions, diagonal, cross))


def _for_products(matrix: Any) -> Any:
    """Return it in the form that multiplies faster. A tensor's part of the map is large and has no zeros."""
    is_sparse = not isinstance(matrix, np.ndarray)
    return matrix.toarray() if is_sparse and matrix.nnz > _DENSE_SHARE * math.prod(matrix.shape) else matrix


def _symmetric(sums: GramSums) -> Array:
    """Return Z'WZ without the leading block. Kernels count each pair of sparse columns on one side only."""
    cross = sums.cross[len(sums.leading) :]
    sparse_width = len(cross)
    if not sparse_width:
        return sums.dense
    among_sparse = cross[:, :sparse_width] + cross[:, :sparse_width].T
    among_sparse.flat[:: sparse_width + 1] /= 2
    sparse_by_dense = cross[:, sparse_width:]
    return np.block([[among_sparse, sparse_by_dense], [sparse_by_dense.T, sums.dense]])
