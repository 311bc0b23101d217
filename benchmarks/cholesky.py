"""Times one factorization of a mixed model's matrix, beside the sparse libraries that install from a wheel.

The libraries get the matrix with its largest group first, and order it as they like. The optional ones are qdldl, and
CHOLMOD as cvxopt ships it. Where a library can reuse its analysis of the pattern, that analysis is not timed.
"""

import time
from functools import partial
from importlib.util import find_spec
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from workloads import OTHER_WORKLOADS, WORKLOADS

from linkfit.engine.executors.threads import single_threaded_blas
from linkfit.linalg.grouped import GroupPattern, GroupShape
from linkfit.linalg.sparse.cholesky import SparseCholesky


def groupings():
    crossed = WORKLOADS["crossed"].frame()
    ratings = OTHER_WORKLOADS["insteval"].frame()
    rows = np.arange(1_000_000)
    return {
        "crossed": [crossed[name] for name in ("user", "item", "day")],
        "insteval": [ratings[name] for name in ("s", "d", "dept")],
        "nested": [rows // 5, rows // 50, rows // 1000],
    }


def superlu(matrix):
    return partial(splu, matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def qdldl(matrix):
    from qdldl import Solver

    upper = sparse.csc_matrix(sparse.triu(matrix))
    return partial(Solver(upper, upper=True).update, upper, upper=True)


def cholmod(matrix):
    from cvxopt import cholmod, spmatrix

    lower = sparse.tril(matrix).tocoo()
    held = spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    return partial(cholmod.numeric, held, cholmod.symbolic(held))


def milliseconds(work):
    times = []
    for _ in range(4):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return f"{1000 * min(times):.0f} ms"


def compare(columns):
    codes = [pd.factorize(column)[0] for column in columns]
    z = sparse.hstack([sparse.csr_array((np.ones(len(one)), (np.arange(len(one)), one))) for one in codes])
    matrix = (z.T @ z + sparse.eye_array(z.shape[1])).tocsc()
    cells = {(k, m): np.unique([codes[k], codes[m]], axis=1) for k, m in combinations(range(len(codes)), 2)}
    pattern = GroupPattern(tuple(GroupShape(1, int(one.max()) + 1) for one in codes), cells)
    entries = matrix.tocsr()[*np.hstack([pattern.entries(pair) for pair in pattern.cell_counts])]
    factor = partial(SparseCholesky.of, pattern.structure, entries)
    works = {"linkfit": factor, "its inverse's entries": factor().inverse_entries, "SuperLU": superlu(matrix)}
    works |= {name: library(matrix) for name, library in [("qdldl", qdldl), ("cvxopt", cholmod)] if find_spec(name)}
    return ", ".join(f"{name} {milliseconds(work)}" for name, work in works.items())


if __name__ == "__main__":
    with single_threaded_blas():
        for name, columns in groupings().items():
            print(f"{name}: {compare(columns)}", flush=True)
