"""Products of factors and sparse input with many vectors. One lookup serves eight vectors, which lie side by side.

A table of them is (groups of eight vectors, columns, 8).
"""

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.lanes import LANES, load, plus_multiple, store
from linkfit.engine.cpu.kernels.sparse import SparseColumns
from linkfit.jit import kernel

FEWEST_INTERLEAVED = 4  # vectors
_RUN = 128  # rows that are turned from one layout to the other at once
_CACHE_LINE = 64


def empty_table(vectors: int, columns: int) -> Array:
    """Each of its rows is one line of the cache."""
    groups = -(-vectors // LANES)
    size = groups * columns * LANES
    space = np.zeros(size + LANES)
    first = -space.ctypes.data % _CACHE_LINE // space.itemsize
    return space[first : first + size].reshape(groups, columns, LANES)


def interleave(vectors: Array) -> Array:
    table = empty_table(*vectors.shape)
    for group, lanes in enumerate(table):
        of_group = vectors[group * LANES : (group + 1) * LANES]
        lanes[:, : len(of_group)] = of_group.T
    return table


def add_deinterleaved(table: Array, vectors: Array) -> None:
    for group, lanes in enumerate(table):
        of_group = vectors[group * LANES : (group + 1) * LANES]
        of_group += lanes.T[: len(of_group)]


@kernel
def interleaved_times(sparse: SparseColumns, first: int, table: Array, eta: Array) -> None:
    """eta (vectors, rows) += the rows from `first` on, times the table's vectors."""
    codes, _, _, starts, columns, values, _ = sparse
    by_row = np.zeros((_RUN + 1, LANES))
    zeros = load(by_row, _RUN)
    for group in range(len(table)):
        b = table[group]
        for top in range(0, eta.shape[1], _RUN):
            height = np.uint64(min(_RUN, eta.shape[1] - top))
            for i in range(height):
                row = np.uint64(first + top) + i
                total = zeros
                for slot in range(np.uint64(len(codes))):
                    total = plus_multiple(total, 1.0, load(b, codes[slot, row]))
                if len(starts):
                    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                        total = plus_multiple(total, values[entry], load(b, columns[entry]))
                store(by_row, i, total)
            for lane in range(min(LANES, len(eta) - group * LANES)):
                out = eta[group * LANES + lane, top:]
                for i in range(height):
                    out[i] += by_row[i, lane]


@kernel
def interleaved_transposed(sparse: SparseColumns, first: int, residuals: Array, table: Array) -> None:
    """table += residuals (vectors, rows) times the rows from `first` on."""
    codes, _, _, starts, columns, values, _ = sparse
    by_row = np.zeros((_RUN, LANES))
    for group in range(len(table)):
        sums = table[group]
        for top in range(0, residuals.shape[1], _RUN):
            height = np.uint64(min(_RUN, residuals.shape[1] - top))
            for lane in range(min(LANES, len(residuals) - group * LANES)):
                of_lane = residuals[group * LANES + lane, top:]
                for i in range(height):
                    by_row[i, lane] = of_lane[i]
            for i in range(height):
                row = np.uint64(first + top) + i
                r = load(by_row, i)
                for slot in range(np.uint64(len(codes))):
                    level = codes[slot, row]
                    store(sums, level, plus_multiple(load(sums, level), 1.0, r))
                if len(starts):
                    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                        column = columns[entry]
                        store(sums, column, plus_multiple(load(sums, column), values[entry], r))
