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
from linkfit.solvers.working_sets.kernels import Columns, add_columns, copy_entries


class GatheredColumns:
    """It only grows. `positions` has each column's place in the solver's vector."""

    def __init__(self, loss: ShardedLoss, is_dense: Array, float_type: type) -> None:
        """`is_dense` is a mask of the coefficients whose columns have a value in every row.

        Sweeps wait for memory, so float32 as `float_type` halves their time.
        """
        self._loss = loss
        self._is_dense = is_dense
        self._to_raw = sparse.csc_array(loss.coefficient_map.matrix)
        self.y, self.weights, self.offset = map(np.concatenate, zip(*loss.shards.each(_observations), strict=True))
        self.weights *= loss.multiplier
        self.positions = np.zeros(0, np.intp)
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

    def linear_predictor(self, b: Vector, intercept: float) -> Vector:
        eta = self.offset + intercept
        add_columns(self.columns, b, eta)
        return eta

    def gradients(self, scores: list[Vector]) -> list[Vector]:
        """From each fit's scores to the gradient by every coefficient, gathered or not."""
        shards = self._loss.shards
        ends = np.cumsum(list(shards.each(len)))
        parts = list(zip(*(np.split(one, ends[:-1]) for one in scores), strict=True))
        with_scores = shards.map_with(lambda shard, part: (shard, part), parts)
        raw = reduce(operator.iadd, with_scores.each(lambda pair: gathering.transposed_products(*pair)))
        return [self._loss.coefficient_map.gradient(column[None])[0] for column in raw.T]

    def entry_counts(self) -> Array:
        return np.where(self.columns.dense_rows >= 0, len(self.y), np.diff(self.columns.starts).astype(np.intp))

    def gram(self, chosen: Array, weights: Vector) -> Array:
        """Return X'WX for the chosen columns."""
        dense_rows, dense, starts, rows, values = self.columns
        is_dense = dense_rows[chosen] >= 0
        roots = np.sqrt(weights)
        of_dense = dense[dense_rows[chosen[is_dense]]] * roots
        if is_dense.all():
            return of_dense @ of_dense.T
        size = int(starts[-1])
        parts = values[:size], rows[:size].view(np.int32), starts.astype(np.int64)
        matrix = sparse.csr_array(parts, (len(self.positions), len(self.y)))
        of_sparse = matrix[chosen[~is_dense]] @ sparse.diags_array(roots)
        gram = np.empty((len(chosen), len(chosen)))
        gram[np.ix_(is_dense, is_dense)] = of_dense @ of_dense.T
        gram[np.ix_(~is_dense, ~is_dense)] = (of_sparse @ of_sparse.T).toarray()
        gram[np.ix_(~is_dense, is_dense)] = cross = of_sparse @ of_dense.T
        gram[np.ix_(is_dense, ~is_dense)] = cross.T
        return gram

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
