"""Fills the cache of kernels, by fitting small models of the kinds that need them: python -m linkfit.precompile"""

import os
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from linkfit import kernel_cache
from linkfit.estimators.fit import fit
from linkfit.estimators.glm import GLM
from linkfit.families.counts import Poisson
from linkfit.fitting.methods import Method

_ROWS = 70_000  # enough that these fits take the routes of large ones
_PATH = {"lambda_search": True, "nlambdas": 10, "lambda_min_ratio": 0.2}


def compile_kernels() -> None:
    os.environ[kernel_cache.POLICY_VARIABLE] = kernel_cache.WAIT
    random = np.random.default_rng(0)
    numbers = {f"x{j}": random.random(_ROWS) for j in range(25)}
    factors = {f"f{levels}": pd.Categorical(random.integers(levels, size=_ROWS)) for levels in (5, 30, 600)}
    rows = pd.DataFrame(numbers | factors | {"y": random.poisson(1 + numbers["x0"]), "w": 1 + numbers["x1"]})
    counts = {"family": Poisson.name}
    of_numbers = f"y ~ {' + '.join(numbers)}"
    plain = f"{of_numbers} + f5"
    with warnings.catch_warnings(action="ignore"):
        fit(of_numbers, rows, **counts)
        fit(plain, rows, **counts)
        fit(f"{plain} + f600", rows, weights_column="w", **counts)
        GLM(**counts, **_PATH).train(formula=plain, training_frame=rows)
        fit("y ~ s(x0) + te(x1, x2) + f5:x3", rows, **counts)
        kernel_cache.mark_filled()  # Most fits have all that they need now.

        fit(plain, rows, cluster_column="f30", **counts)
        fit("y ~ x0 + (1 | f600)", rows, **counts)
        fit("y ~ x0 + (1 | f600) + (1 | f30)", rows, **counts)
        by_columns = GLM(**counts, **_PATH, solver=Method.NAIVE_DESCENT.value)
        by_columns.train(None, rows["y"], sparse.random_array((_ROWS, 400), density=0.06, format="csr", rng=random))
        by_columns.train(None, rows["y"][:1000], random.random((1000, 2100)))
    kernel_cache.mark_finished()


if __name__ == "__main__":
    compile_kernels()
