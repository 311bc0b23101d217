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

_BUDGET = 12.0  # seconds, within which a fit is repeated and its best time taken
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


def measure(fit, pid="self"):
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before, times, peak = reset_peak(pid), [], None
    while not times or (sum(times) < _BUDGET and len(times) < _MOST_REPEATS) or sum(times) < 1:
        started = time.perf_counter()
        fitted = fit()
        times.append(time.perf_counter() - started)
        peak = megabytes("VmHWM", pid) - before if peak is None else peak
    return fitted, {"seconds": min(times), "megabytes": peak}


def half_deviance(task, y, mean):
    """Per row. For classes, `mean` holds their probabilities."""
    if task.family == "multinomial":
        return float(-np.log(mean[np.arange(len(y)), y.cat.codes]).mean())
    y = y.to_numpy()
    if task.family == "binomial":
        return float(-np.log(np.where(y == 1, mean, 1 - mean)).mean())
    return float((y * np.log(np.maximum(y, 1e-300) / mean) - y + mean).mean())


def penalty(task, coefficients):
    """At the last lambda, of coefficients on the scale that is penalized."""
    b, alpha = np.ravel(coefficients), task.params.get("alpha", 0)
    return float(task.lambdas[-1] * (alpha * abs(b).sum() + (1 - alpha) / 2 * b @ b))


def main(contenders):
    warnings.simplefilter("ignore")
    task = SimpleNamespace(**json.loads(Path(sys.argv[1]).read_text()))
    frame, contender = pd.read_parquet(task.parquet), contenders[sys.argv[2]]
    if sys.argv[2] == "linkfit":  # loads the compiled kernels, which the peers have done on import
        contender(task, frame.iloc[:20_000].copy())[0]()
    fit, objective, *server = contender(task, frame)
    fitted, figures = measure(fit, *server)
    print(json.dumps(figures | {"objective": objective(fitted)}))
