"""Whether a design can tell its variances apart, whatever the response is.

The rows' covariance is linear in the entries of T and in the residual variance: V = sum_i t_i Z E_i Z' + variance * I,
where E_i has ones at entry i. They are identified if those matrices are linearly independent, which their Gram matrix
of traces shows. With A = Z'Z, the trace of Z E_i Z' Z E_j Z' is that of E_i A E_j A.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.linalg.grouped import GroupedMatrix
from linkfit.solvers.mixed.coordinates import free_entries

_DEPENDENT = 1e-12  # an eigenvalue of the scaled Gram matrix that is only rounding
_INVOLVED = 1e-6  # the squared share of a parameter in the directions that V does not change along


class Unidentified(NamedTuple):
    terms: list[int]
    includes_residual: bool


def unidentified(zz: GroupedMatrix, terms: Sequence[slice], observations: float | None) -> Unidentified:
    """`observations` is None for a family without a dispersion."""
    rows, columns = free_entries(terms).nonzero()
    gram = _traces(zz, rows, columns)
    if observations is not None:
        with_identity = zz.total_block()[rows, columns]
        gram = np.block([[gram, with_identity[:, None]], [with_identity, observations]])
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    eigenvalues, directions = np.linalg.eigh(gram / np.outer(sizes, sizes))
    is_involved = (directions[:, eigenvalues < _DEPENDENT] ** 2).sum(axis=1) > _INVOLVED
    effects = rows[is_involved[: len(rows)]]
    involved = [k for k, term in enumerate(terms) if ((term.start <= effects) & (effects < term.stop)).any()]
    return Unidentified(involved, bool(is_involved[len(rows) :].any()))


def _traces(zz: GroupedMatrix, rows: Array, columns: Array) -> Array:
    """For E = (e_a e_b' + e_b e_a') / 2 and F likewise of c and d, trace(E A F A) is (A_ac A_bd + A_ad A_bc) / 2."""
    spans = zz.pattern.root_spans
    entries_of = [np.flatnonzero((span.start <= rows) & (rows < span.stop)) for span in spans]
    traces = np.zeros((len(rows), len(rows)))
    for (k, m), blocks in zz.blocks.items():
        products = np.tensordot(blocks, blocks, (2, 2))  # summed over the cells
        a, b = (index[entries_of[k], None] - spans[k].start for index in (rows, columns))
        c, d = (index[entries_of[m]] - spans[m].start for index in (rows, columns))
        of_pair = (products[a, c, b, d] + products[a, d, b, c]) / 2
        traces[np.ix_(entries_of[k], entries_of[m])] = of_pair
        traces[np.ix_(entries_of[m], entries_of[k])] = of_pair.T
    return traces
