"""What structure costs on the `insurance` workload: a fused path beside the lasso's, and the group lasso beside adelie.

python benchmarks/structure.py [--adelie PYTHON] [--rows-for-adelie 0.1]
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np
from workloads import WORKLOADS

WORKLOAD = WORKLOADS["insurance"]
FACTORS = list(WORKLOAD.factors)
NUMBERS = [name for name in WORKLOAD.x if name not in FACTORS]
OFFSET = WORKLOAD.params["offset_column"]


def timed_path(frame, **params):
    import linkfit as lf

    path = {"lambda_search": True, "nlambdas": 100, "alpha": 1, "early_stopping": False}
    started = time.perf_counter()
    model = lf.GLM(family="poisson", offset_column=OFFSET, **path, **params).train(WORKLOAD.x, "y", frame)
    return time.perf_counter() - started, model


def group_objective(frame, lambda_, intercept, slopes):
    """The slopes are those of the numbers, and then of every level of each factor."""
    of_numbers, *of_factors = np.split(slopes, np.cumsum([len(NUMBERS), *WORKLOAD.factors.values()])[:-1])
    eta = intercept + frame[OFFSET].to_numpy() + frame[NUMBERS].to_numpy() @ of_numbers
    eta += sum(levels[frame[name].cat.codes] for name, levels in zip(FACTORS, of_factors, strict=True))
    penalty = abs(of_numbers).sum() + sum(np.sqrt(len(levels)) * np.linalg.norm(levels) for levels in of_factors)
    return float(np.mean(np.exp(eta) - frame["y"].to_numpy() * eta) + lambda_ * penalty)


def in_adelie(share, lambdas):
    """It gets its own kind of matrix for factors, and the groups' default weights, which are sqrt(p)."""
    import adelie as ad

    frame = WORKLOAD.frame(share)
    started = time.perf_counter()
    columns = np.asfortranarray(np.column_stack([frame[NUMBERS], *(frame[name].cat.codes for name in FACTORS)]))
    matrix = ad.matrix.one_hot(columns, np.array([0] * len(NUMBERS) + list(WORKLOAD.factors.values())), n_threads=2)
    options = {"lmda_path": np.array(lambdas), "early_exit": False, "progress_bar": False, "n_threads": 2}
    family = ad.glm.poisson(frame["y"].to_numpy(float))
    state = ad.grpnet(matrix, family, groups=matrix.groups, offsets=frame[OFFSET].to_numpy(), **options)
    seconds = time.perf_counter() - started
    points = zip(lambdas, state.intercepts, state.betas.toarray(), strict=True)
    print(json.dumps({"seconds": seconds, "objectives": [group_objective(frame, *point) for point in points]}))


def beside_adelie(python, share):
    frame = WORKLOAD.frame(share)
    seconds, model = timed_path(frame, grouped=True, standardize=False)
    path = model.regularization_path()
    names = [*NUMBERS, *(f"{name}.{level}" for name in FACTORS for level in frame[name].cat.categories)]
    objectives = [
        group_objective(frame, lambda_, point["Intercept"], np.array([point[name] for name in names]))
        for lambda_, point in zip(path["lambdas"], path["coefficients"], strict=True)
    ]
    task = json.dumps([share, list(map(float, path["lambdas"]))])
    theirs = json.loads(subprocess.check_output([python, __file__, "--as-adelie", task]))
    gaps = np.array(objectives) - theirs["objectives"]
    print(f"group lasso, {len(frame):,} rows: {seconds:.3g} s, adelie {theirs['seconds']:.3g} s")
    print(f"our objective less adelie's, along the path: {gaps.min():.1e} to {gaps.max():.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", default=sys.executable, help="the Python that has it")
    parser.add_argument("--rows-for-adelie", type=float, default=1.0, help="their share of the workload's")
    parser.add_argument("--as-adelie", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_adelie:
        in_adelie(*json.loads(arguments.as_adelie))
        return
    timed_path(WORKLOAD.frame(0.02))  # It loads the kernels.
    frame = WORKLOAD.frame()
    plain, _ = timed_path(frame, nfolds=5, seed=1)
    fused, _ = timed_path(frame, nfolds=5, seed=1, fused=FACTORS)
    print(f"with 5 folds: lasso {plain:.3g} s, fused {fused:.3g} s, ratio {fused / plain:.2f}", flush=True)
    beside_adelie(arguments.adelie, arguments.rows_for_adelie)


if __name__ == "__main__":
    main()
