"""The linear map from a model's coefficients to raw ones.

Reference levels, contrasts, spline constraints, a multinomial's classes and an ordinal model's shared slopes are
all just this map, so the kernels know nothing of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import GramSums, Layout, Pair
from linkfit.linalg.blocks import Gram

_MOST_DENSE = 40_000  # entries; below this SciPy's overhead outweighs its savings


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
    pivot_columns: Array  # the raw columns of the pivot factor that have a coefficient
    pivot: Array  # and those coefficients

    @staticmethod
    def of(layout: Layout, predictors: int, entries: Entries, size: int) -> "CoefficientMap":
        in_pivot = entries.rows < layout.pivot_width
        matrix = entries.matrix((predictors * layout.width, size))
        return CoefficientMap(layout, predictors, matrix, entries.rows[in_pivot], entries.columns[in_pivot])

    @property
    def size(self) -> int:
        return int(self.matrix.shape[1])

    def raw(self, coefficients: Array) -> Array:
        """(fits, coefficients) to (fits, predictors, raw columns)."""
        return (self.matrix @ coefficients.T).T.reshape(len(coefficients), self.predictors, -1)

    def gradient(self, raw: Array) -> Array:
        """The transpose of `raw`."""
        return np.ascontiguousarray(raw.reshape(len(raw), -1) @ self.matrix)

    def columns_of(self, wanted: Array | None) -> tuple[Array, Array | slice]:
        """The stored columns that the wanted coefficients touch, and all the raw columns of a pass over just those."""
        first, count = self.layout.sparse_width + 1, len(self.layout.centers)
        if wanted is None or not count:
            return np.arange(count), slice(None)
        touched = (abs(self.matrix) @ wanted.astype(float)).reshape(self.predictors, -1).any(axis=0)
        touched[:first] = touched[first + count :] = True
        return np.flatnonzero(touched[first : first + count]), np.flatnonzero(touched)

    def gram(self, sums: Mapping[Pair, GramSums], columns: Array | slice) -> Gram:
        """The coefficients' Gram matrix, from a pass over the raw `columns`."""
        skip, width = self.layout.pivot_width, self.layout.width
        rows = np.arange(width)[columns][skip:]
        maps = [self.matrix[rows + k * width] for k in range(self.predictors)]
        if skip:
            rest = np.delete(np.arange(self.size), self.pivot)
            (one,), into = sums.values(), maps[0][:, rest]
            core = into.T @ (_symmetric(one) @ into)
            return Gram(self.pivot, rest, one.pivot[self.pivot_columns], one.cross[self.pivot_columns] @ into, core)
        core = np.zeros((self.size, self.size))
        for (first, second), one in sums.items():
            part = maps[first].T @ (_symmetric(one) @ maps[second])
            core += part if first == second else -(part + part.T)
        return Gram.of(core)


def _symmetric(sums: GramSums) -> Array:
    """Z'WZ without the pivot factor."""
    cross = sums.cross[len(sums.pivot) :]
    sparse = len(cross)
    if not sparse:
        return sums.dense
    pairs = cross[:, :sparse] + cross[:, :sparse].T
    pairs.flat[:: sparse + 1] /= 2
    return np.block([[pairs, cross[:, sparse:]], [cross[:, sparse:].T, sums.dense]])
