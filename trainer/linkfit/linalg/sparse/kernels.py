"""The loops over the sparse columns of a factorization L D L'.

One array of values holds the sparse columns, each with its diagonal entry first, and then the dense corner by columns.
`starts` says where every column begins, and `rows` gives the row of each entry of a sparse column.
"""

import numpy as np

from linkfit.arrays import Array
from linkfit.jit import inlined, kernel

_ROOT = -1  # the parent of a column that has none


@kernel
def elimination_tree(row_starts: Array, columns: Array) -> Array:
    """Return each column's parent: the first row below the diagonal in which L has an entry (Liu, 1990).

    The arguments are the pattern of the matrix below its diagonal, by rows.
    """
    size = len(row_starts) - 1
    parents = np.full(size, _ROOT)
    ancestors = np.full(size, _ROOT)  # These shorten the later climbs.
    for row in range(size):
        for column in columns[row_starts[row] : row_starts[row + 1]]:
            node = np.int64(column)
            while node != _ROOT and node != row:
                above = ancestors[node]
                ancestors[node] = row
                if above == _ROOT:
                    parents[node] = row
                node = above
    return parents


@kernel
def trace_fill(row_starts: Array, columns: Array, parents: Array, ends: Array, rows: Array, most: int) -> bool:
    """Visit the entries of L below the diagonal, in its first len(ends) columns. Return False if there are over `most`.

    A row of L has an entry in every column on the paths up the tree from the entries of the matrix's row.
    Each visit moves its column's end on by one, and notes the row there unless `rows` is empty.
    """
    last_visitor = np.full(len(ends), -1)
    visits = 0
    for row in range(len(parents)):
        stop = min(row, len(ends))
        for column in columns[row_starts[row] : row_starts[row + 1]]:
            node = np.int64(column)
            while node < stop and last_visitor[node] != row:
                last_visitor[node] = row
                if len(rows):
                    rows[ends[node]] = row
                ends[node] += 1
                visits += 1
                node = parents[node]
        if visits > most:
            return False
    return True


@inlined
def _find(rows: Array, first: int, end: int, row: int) -> int:
    """Return the position of a row that is among rows[first:end]. It is most often the first."""
    if rows[first] == row:
        return first
    while end - first > 1:
        middle = (first + end) // 2
        if rows[middle] <= row:
            first = middle
        else:
            end = middle
    return first


@kernel
def locate(starts: Array, rows: Array, sparse_count: int, entry_rows: Array, entry_columns: Array) -> Array:
    """Return where the values hold each of these entries, which are on or below the diagonal."""
    positions = np.empty(len(entry_rows), np.int64)
    for k in range(len(positions)):
        column = entry_columns[k]
        if column < sparse_count:
            positions[k] = _find(rows, starts[column], starts[column + 1], entry_rows[k])
        else:
            positions[k] = starts[column] + entry_rows[k] - sparse_count
    return positions


@kernel
def eliminate(starts: Array, rows: Array, sparse_count: int, values: Array) -> bool:
    """Turn the sparse columns into D and L, and the corner into their Schur complement. False means not definite."""
    for column in range(sparse_count):
        pivot = values[starts[column]]
        if not pivot > 0:
            return False
        end = starts[column + 1]
        for entry in range(starts[column] + 1, end):
            target = rows[entry]
            multiplier = values[entry] / pivot
            if target >= sparse_count:
                first = np.uint64(starts[target] - sparse_count)
                for below in range(np.uint64(entry), np.uint64(end)):
                    values[first + rows[below]] -= multiplier * values[below]
            else:
                position = starts[target] - 1
                for other in range(entry, end):
                    position = _find(rows, position + 1, starts[target + 1], rows[other])
                    values[position] -= multiplier * values[other]
            values[entry] = multiplier
    return True


@kernel
def solve_forward(starts: Array, rows: Array, sparse_count: int, values: Array, right: Array) -> None:
    """Apply D^-1 L^-1 of the sparse columns to `right` (rows, vectors), in place."""
    for column in range(sparse_count):
        for entry in range(starts[column] + 1, starts[column + 1]):
            for k in range(right.shape[1]):
                right[rows[entry], k] -= values[entry] * right[column, k]
        for k in range(right.shape[1]):
            right[column, k] /= values[starts[column]]


@kernel
def solve_backward(starts: Array, rows: Array, sparse_count: int, values: Array, right: Array) -> None:
    """Apply L'^-1 of the sparse columns to `right`, in place."""
    for column in range(sparse_count - 1, -1, -1):
        for entry in range(starts[column] + 1, starts[column + 1]):
            for k in range(right.shape[1]):
                right[column, k] -= values[entry] * right[rows[entry], k]


@kernel
def invert(starts: Array, rows: Array, sparse_count: int, factor: Array, inverse: Array) -> None:
    """Fill in the sparse columns of the inverse S, which must be zero, from its dense corner (Takahashi et al., 1973).

    With l a column of L below the diagonal, that column of S is -S l, and its diagonal entry is 1 / d + l'S l.
    """
    for column in range(sparse_count - 1, -1, -1):
        diagonal = starts[column]
        end = starts[column + 1]
        squares = 0.0
        for entry in range(diagonal + 1, end):
            source = rows[entry]
            multiplier = factor[entry]
            # Only the lower triangle of S is held, so each of its entries serves two rows.
            if source >= sparse_count:
                first = np.uint64(starts[source] - sparse_count)
                total = inverse[first + source] * multiplier
                for below in range(np.uint64(entry + 1), np.uint64(end)):
                    shared = inverse[first + rows[below]]
                    total += shared * factor[below]
                    inverse[below] -= shared * multiplier
            else:
                position = starts[source]
                total = inverse[position] * multiplier
                for other in range(entry + 1, end):
                    position = _find(rows, position + 1, starts[source + 1], rows[other])
                    total += inverse[position] * factor[other]
                    inverse[other] -= inverse[position] * multiplier
            inverse[entry] -= total
            squares -= inverse[entry] * multiplier
        inverse[diagonal] = 1 / factor[diagonal] + squares
