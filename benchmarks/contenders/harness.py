"""Runs one contender in a process of its own, and prints its time, extra peak memory and objective as JSON.

A contender is a function of (task, frame). It does what is not timed, such as imports, and returns two functions:
`fit()`, which is timed from the frame in memory, and `objective(fitted)`.
"""

import ctypes
import gc
import json
import socket
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse

_MOST_REPEATS = 5


def megabytes(field, pid="self"):
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1000


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def reset_peak(pid="self"):
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return megabytes("VmRSS", pid)


def measure(fit, budget, pid="self"):
    """Repeat the fit within `budget` seconds, and take its best time."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before, times, peak = reset_peak(pid), [], None
    while not times or (sum(times) < budget and len(times) < _MOST_REPEATS) or sum(times) < budget / 6:
        fitted = None
        started = time.perf_counter()
        fitted = fit()
        times.append(time.perf_counter() - started)
        peak = megabytes("VmHWM", pid) - before if peak is None else peak
    return fitted, {"seconds": min(times), "megabytes": peak}


def half_deviance(task, frame, mean):
    """Per unit of weight. For classes, `mean` holds their probabilities."""
    y = frame["y"]
    if task.family in ("multinomial", "ordinal"):
        return float(-np.log(mean[np.arange(len(y)), y.cat.codes]).mean())
    y = y.to_numpy()
    if task.family == "gaussian":
        return float(((y - mean) ** 2).mean() / 2)
    if task.family == "tweedie":  # Its variance power is 1.5.
        return float(np.average(2 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean), weights=frame["years"]))
    if task.family == "binomial":
        return float(-np.log(np.where(y == 1, mean, 1 - mean)).mean())
    return float((y * np.log(np.maximum(y, 1e-300) / mean) - y + mean).mean())


def penalty(task, coefficients):
    """At the last lambda, of coefficients on the scale that is penalized."""
    b, alpha = np.ravel(coefficients), task.params.get("alpha", 0)
    return float(task.lambdas[-1] * (alpha * abs(b).sum() + (1 - alpha) / 2 * b @ b))


def read_matrix(stored):
    values = np.fromfile(stored["values"])
    if not stored["is_sparse"]:
        return values.reshape(stored["shape"])
    columns, starts = (np.fromfile(stored[part], np.int32) for part in ("columns", "starts"))
    return sparse.csr_matrix((values, columns, starts), stored["shape"])


def blas_kernel():
    from threadpoolctl import threadpool_info

    return "/".join(sorted({one["architecture"] for one in threadpool_info() if one.get("architecture")}))


def main(contenders):
    warnings.simplefilter("ignore")
    task = SimpleNamespace(**json.loads(Path(sys.argv[1]).read_text()))
    task.matrix = task.matrix and read_matrix(task.matrix)
    frame = pd.read_parquet(task.parquet)
    fit, objective, *server = contenders[sys.argv[2]](task, frame)
    fitted, figures = measure(fit, task.budget, *server)
    print(json.dumps(figures | {"objective": objective(fitted), "blas": blas_kernel()}))
