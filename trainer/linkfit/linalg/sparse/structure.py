"""Plans a factorization from the pattern alone: the order of the columns, and where their dense corner begins.

Some leading columns are eliminated first. What they leave is ordered to keep its fill low. Its last columns fill in
regardless, and LAPACK factors those as a dense corner, which may be anything from empty to all that is left.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array

MOST_DENSE = 10_000  # columns; no factorization may take more work or memory than a dense one of so many

_ALL_DENSE = 150  # Up to so many columns, the loops would not repay the loading of Numba.
_DENSE_SPEED = 20.0  # LAPACK's operations in the time of one operation on a sparse column
_MOST_WORK = MOST_DENSE**3 / _DENSE_SPEED
_MOST_ENTRIES = MOST_DENSE**2  # of L, beyond those of the matrix
_WORK_OF_ORDERING = 100  # An order takes about this much for each entry of the matrix, when shared by a fit's steps.


class TooMuchFill(Exception):
    """The factorization would exceed the limit."""


@dataclass(frozen=True, eq=False)
class Structure:
    """`kernels.py` describes how it lays out the values."""

    order: Array  # the matrix's columns, as they are eliminated
    sparse_count: int
    starts: Array
    rows: Array
    positions: Array  # of each entry of the pattern, among the values
    work: float  # of a factorization with its inverse, in operations on sparse columns

    @property
    def dense_count(self) -> int:
        return len(self.order) - self.sparse_count


class _Plan(NamedTuple):
    work: float
    order: Array
    below_diagonal: Any  # the pattern in that order, as compressed rows
    parents: Array
    lengths: Array  # of the sparse columns, with their diagonal entries


def structure_of(rows: Array, columns: Array, order: Array, leading_count: int) -> Structure:
    """`rows` and `columns` list entries on either side of the diagonal. `order` begins with the leading columns."""
    size = len(order)
    if size <= _ALL_DENSE:
        positions = np.minimum(rows, columns) * size + np.maximum(rows, columns)
        starts = size * np.arange(size + 1)
        return Structure(np.arange(size), 0, starts, np.zeros(0, np.uint32), positions, size**3 / _DENSE_SPEED)

    below_diagonal = _below_diagonal(rows, columns, order)
    plan = _plan(order, below_diagonal, leading_count)
    if plan is None or _is_worth_ordering(plan, leading_count):
        reordered = order[_colamd_order(below_diagonal, leading_count)]
        rival = _plan(reordered, _below_diagonal(rows, columns, reordered), leading_count)
        plan = min(filter(None, [plan, rival]), key=lambda one: one.work, default=None)
    if plan is None:
        raise TooMuchFill
    return _laid_out(plan, rows, columns)


def _in_lower_triangle(rows: Array, columns: Array, order: Array) -> tuple[Array, Array]:
    ranks = np.argsort(order).astype(np.int32)
    return np.maximum(ranks[rows], ranks[columns]), np.minimum(ranks[rows], ranks[columns])


def _below_diagonal(rows: Array, columns: Array, order: Array) -> Any:
    from scipy.sparse import csr_array

    is_off_diagonal = rows != columns
    entries = _in_lower_triangle(rows[is_off_diagonal], columns[is_off_diagonal], order)
    return csr_array((np.ones(len(entries[0]), bool), entries), shape=(len(order), len(order)))


def _plan(order: Array, below_diagonal: Any, leading_count: int) -> _Plan | None:
    """Begin the dense corner where that takes the least work. There is no plan if even that is over the limit."""
    from linkfit.linalg.sparse import kernels

    size = len(order)
    pattern = below_diagonal.indptr, below_diagonal.indices
    parents = kernels.elimination_tree(*pattern)
    lengths = np.ones(size, np.int64)
    if not kernels.trace_fill(*pattern, parents, lengths, np.zeros(0, np.uint32), below_diagonal.nnz + _MOST_ENTRIES):
        return None
    sparse_work = np.append(0.0, np.cumsum(lengths.astype(float) ** 2))  # by the number of sparse columns
    dense_work = np.arange(size, -1.0, -1.0) ** 3 / _DENSE_SPEED
    work = sparse_work + dense_work
    sparse_count = leading_count + int(work[leading_count:].argmin())
    if work[sparse_count] - sparse_work[leading_count] > _MOST_WORK:
        return None
    return _Plan(float(work[sparse_count]), order, below_diagonal, parents, lengths[:sparse_count])


def _is_worth_ordering(plan: _Plan, leading_count: int) -> bool:
    """A leading column of length c updates about c^2 entries of what is left.

    If those updates outnumber its entries, it is taken to be dense already, and then no order helps.
    """
    left_count = len(plan.order) - leading_count
    leading_updates = float((plan.lengths[:leading_count].astype(float) ** 2).sum())
    is_left_sparse = leading_updates < left_count**2
    most_saved = plan.work - leading_updates
    return is_left_sparse and most_saved > _WORK_OF_ORDERING * plan.below_diagonal.nnz


def _colamd_order(below_diagonal: Any, leading_count: int) -> Array:
    """Return the leading columns, and then the others in the order of COLAMD (Davis et al., 2004).

    It orders the columns of a matrix B for the factorization of B'B. With B the upper triangle, B'B holds the fill
    from the leading columns, which thus is never formed. SciPy offers COLAMD only as the first step of an LU
    factorization, so this asks for an incomplete one that drops every entry.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    size = below_diagonal.shape[0]
    upper = (below_diagonal.T + size * eye_array(size)).tocsc()
    ranks = spilu(upper, drop_tol=1.0, fill_factor=1.0, permc_spec="COLAMD", diag_pivot_thresh=0.0).perm_c
    return np.append(np.arange(leading_count), leading_count + np.argsort(ranks[leading_count:]))


def _laid_out(plan: _Plan, entry_rows: Array, entry_columns: Array) -> Structure:
    from linkfit.linalg.sparse import kernels

    sparse_count = len(plan.lengths)
    dense_count = len(plan.order) - sparse_count
    starts = np.cumsum(np.concatenate([[0], plan.lengths, np.full(dense_count, dense_count)]))
    diagonals = starts[:sparse_count]
    rows = np.empty(starts[sparse_count], np.uint32)
    rows[diagonals] = np.arange(sparse_count)
    pattern = plan.below_diagonal.indptr, plan.below_diagonal.indices
    kernels.trace_fill(*pattern, plan.parents, diagonals + 1, rows, len(rows))
    positions = kernels.locate(starts, rows, sparse_count, *_in_lower_triangle(entry_rows, entry_columns, plan.order))
    return Structure(plan.order, sparse_count, starts, rows, positions, plan.work)
