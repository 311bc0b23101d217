"""The columns of the model matrix that a working set has needed so far, copied into this process."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu import gathering
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import Shard
from linkfit.solvers.working_sets.kernels import Columns, add_columns, copy_entries, weighted_moments

_DENSE_SHARE = 0.08  # of entries that are not 0, from which BLAS beats a sparse product


class GatheredColumns:
    """It only grows. `positions` has each column's place in the solver's vector, and `classes` its linear predictor."""

    def __init__(self, loss: ShardedLoss, is_dense: Array, float_type: type) -> None:
        """`is_dense` is a mask of the coefficients whose columns have a value in every row.

        Sweeps wait for memory, so float32 as `float_type` halves their time.
        """
        self._loss = loss
        self._is_dense = is_dense
        width = loss.coefficient_map.layout.width
        stacked = sparse.csc_array(loss.coefficient_map.matrix)  # It has the raw columns once for each predictor.
        self._to_raw = sparse.csc_array((stacked.data, stacked.indices % width, stacked.indptr), (width, len(is_dense)))
        self._class_of = np.append(stacked.indices, 0)[stacked.indptr[:-1]] // width
        self.y, self.weights, self.offset = map(np.concatenate, zip(*loss.shards.each(_observations), strict=True))
        self.weights *= loss.multiplier
        self.positions = np.zeros(0, np.intp)
        self.classes = np.zeros(0, np.intp)
        self.numbers = np.full(len(is_dense), -1)  # of each coefficient's column here
        no_entries: tuple[Array, Array, Array] = np.zeros(1, np.uint64), np.zeros(0, np.uint32), np.zeros(0, float_type)
        self.columns = Columns(np.zeros(0, np.intp), np.zeros((0, len(self.y)), float_type), *no_entries)
        self._dense_count = 0

    def add(self, wanted: Array) -> None:
        """Gather the columns of the coefficients in this mask, unless they are here already."""
        is_new = wanted & (self.numbers < 0)
        if len(dense := np.flatnonzero(is_new & self._is_dense)):
            self._add_dense(dense)
        if len(others := np.flatnonzero(is_new & ~self._is_dense)):
            self._add_sparse(others)

    def by_class(self, chosen: Array) -> list[Array]:
        classes = self.classes[chosen]
        return [chosen[classes == k] for k in range(self._loss.coefficient_map.predictors)]

    def times(self, b: Vector, intercepts: Vector) -> Array:
        """Return the linear predictors without the offset, as (predictors, rows)."""
        eta = np.repeat(intercepts[:, None], len(self.y), axis=1)
        add_columns(self.columns, self.classes, b, eta)
        return eta

    def moments(self, chosen: Array, weights: Array) -> tuple[Vector, Vector]:
        """Return sum(w x) and sum(w x^2) under each chosen column's own row of the weights. The others get 0."""
        sums, squares = moments = np.zeros((2, len(self.positions)))
        weighted_moments(self.columns, self.classes, chosen, weights, moments)
        return sums, squares

    def gradients(self, scores: list[Array]) -> list[Vector]:
        """From each fit's scores to the gradient by every coefficient, gathered or not."""
        shards = self._loss.shards
        ends = np.cumsum(list(shards.each(len)))
        by_vector = [np.split(vector, ends[:-1]) for of_fit in scores for vector in of_fit]
        with_scores = shards.map_with(lambda shard, part: (shard, part), list(zip(*by_vector, strict=True)))
        raw = reduce(operator.iadd, with_scores.each(lambda pair: gathering.transposed_products(*pair)))
        return [self._loss.coefficient_map.gradient(of_fit[None])[0] for of_fit in np.split(raw.T, len(scores))]

    def entry_counts(self) -> Array:
        return np.where(self.columns.dense_rows >= 0, len(self.y), np.diff(self.columns.starts).astype(np.intp))

    def scaled(self, chosen: Array, multipliers: Array) -> Any:
        """Return the chosen columns as the rows of a matrix, each times its own row of the multipliers."""
        dense_rows, dense, starts, rows, values = self.columns
        is_dense = dense_rows[chosen] >= 0
        classes = self.classes[chosen]
        of_dense = dense[dense_rows[chosen[is_dense]]] * (
            multipliers[classes[is_dense]] if len(multipliers) > 1 else multipliers
        )
        if is_dense.all():
            return of_dense
        size = int(starts[-1])
        parts = values[:size], rows[:size].view(np.int32), starts.astype(np.int64)
        matrix = sparse.csr_array(parts, (len(self.positions), len(self.y)))[chosen]
        matrix.data = matrix.data * multipliers[classes.repeat(np.diff(matrix.indptr)), matrix.indices]
        if is_dense.any():
            matrix = matrix + sparse.csr_array(np.eye(len(chosen))[:, is_dense]) @ sparse.csr_array(of_dense)
        return matrix.toarray() if matrix.nnz > _DENSE_SHARE * len(chosen) * len(self.y) else matrix

    def _add_dense(self, positions: Array) -> None:
        raw_columns, to_raw = self._raw(positions)
        first = self._dense_count
        self._dense_count += len(positions)
        dense = _with_room(self.columns.dense, first, self._dense_count)
        top = 0
        for part in self._loss.shards.each(partial(_dense_part, raw_columns, to_raw)):
            dense[first : self._dense_count, top : top + part.shape[1]] = part
            top += part.shape[1]
        self.columns = self.columns._replace(dense=dense)
        self._append(positions, np.arange(first, self._dense_count), np.zeros(len(positions), np.uint64))

    def _add_sparse(self, positions: Array) -> None:
        raw_columns, to_raw = self._raw(positions)
        parts = list(self._loss.shards.each(partial(_sparse_part, raw_columns, to_raw)))
        counts = sum(np.diff(part.indptr) for part in parts)
        first = int(self.columns.starts[-1])
        ends = np.cumsum(counts, dtype=np.uint64)
        end = first + int(ends[-1])
        rows = _with_room(self.columns.rows, first, end)
        values = _with_room(self.columns.values, first, end)
        places = (first + ends - counts).astype(np.uint64)
        top = 0
        for part in parts:
            copy_entries(
                (part.indptr.astype(np.int64), part.indices.astype(np.int32, copy=False), part.data),
                top,
                places,
                rows,
                values,
            )
            top += part.shape[0]
        self.columns = self.columns._replace(rows=rows, values=values)
        self._append(positions, np.full(len(positions), -1), ends)

    def _raw(self, positions: Array) -> tuple[Array, Any]:
        """Return the raw columns that these coefficients touch, and the map to just those."""
        to_raw = self._to_raw[:, positions].tocsr()
        raw_columns = np.flatnonzero(np.diff(to_raw.indptr))
        return raw_columns, to_raw[raw_columns]

    def _append(self, positions: Array, dense_rows: Array, ends: Array) -> None:
        self.numbers[positions] = len(self.positions) + np.arange(len(positions))
        self.positions = np.append(self.positions, positions)
        self.classes = np.append(self.classes, self._class_of[positions])
        starts = np.append(self.columns.starts, self.columns.starts[-1] + ends)
        self.columns = self.columns._replace(dense_rows=np.append(self.columns.dense_rows, dense_rows), starts=starts)


def _with_room(array: Array, used: int, needed: int) -> Array:
    """Return it, or a longer one that starts alike. Memory that is never written costs nothing."""
    if needed <= len(array):
        return array
    longer = np.empty((3 * needed, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer


def _observations(shard: Shard) -> tuple[Array, Array, Array]:
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    offset = np.zeros(len(shard)) if shard.offset is None else shard.offset
    return shard.y, weights, offset


def _dense_part(raw_columns: Array, to_raw: Any, shard: Shard) -> Array:
    return to_raw.T @ gathering.dense_columns(shard, raw_columns)


def _sparse_part(raw_columns: Array, to_raw: Any, shard: Shard) -> Any:
    """It is compressed by columns."""
    part = gathering.sparse_columns(shard, raw_columns)
    size = len(raw_columns)
    if to_raw.shape != (size, size) or not np.array_equal(to_raw.indices, np.arange(size)):
        return (part @ to_raw).tocsc()
    part = part.tocsc()
    part.data *= to_raw.data.repeat(np.diff(part.indptr))
    return part
