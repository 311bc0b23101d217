"""What `drop1` costs on the `insurance` workload, beside one fit and beside R's `drop1` on the same rows.

R holds the whole model matrix, which for all the rows would take 8 GB for each copy. So it gets fewer.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from workloads import WORKLOADS

import linkfit as lf

REPEATS = 5
R = """
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- system.time(model <- glm(as.formula(arguments[2]), poisson, frame))[["elapsed"]]
drop <- system.time(table <- drop1(model, test = "LRT"))[["elapsed"]]
cat(jsonlite::toJSON(list(fit = fit, drop = drop, statistics = table$LRT[-1]), digits = 12, auto_unbox = TRUE))
"""


def best_time(task):
    times = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - started)
    return min(times), result


def ours(workload, frame):
    fit_time, model = best_time(lambda: lf.GLM(**workload.params).train(workload.x, "y", frame))
    drop_time, table = best_time(lambda: model.drop1(frame))
    return model, fit_time, drop_time, table["statistic"].to_numpy()


def by_separate_fits(workload, frame, model):
    smaller = ([other for other in workload.x if other != name] for name in workload.x)
    deviances = [lf.GLM(**workload.params).train(x, "y", frame).residual_deviance() for x in smaller]
    return np.array(deviances) - model.residual_deviance()


def in_r(workload, frame):
    formula = f"y ~ {' + '.join(workload.x)} + offset({workload.params['offset_column']})"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frame.csv"
        frame.to_csv(path, index=False)
        return json.loads(subprocess.check_output(["Rscript", "-e", R, path, formula]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows-for-r", type=float, default=0.025, help="their share of the workload's")
    arguments = parser.parse_args()
    workload = WORKLOADS["insurance"]
    print("| rows | tool | fit, s | drop1, s | drop1 / fit | largest difference of a chi-square |")

    def show(frame, tool, fit_time, drop_time, difference):
        times = f"{fit_time:.3g} | {drop_time:.3g} | {drop_time / fit_time:.1f}"
        print(f"| {len(frame):,} | {tool} | {times} | {difference} |", flush=True)

    frame = workload.frame()
    model, fit_time, drop_time, statistics = ours(workload, frame)
    difference = abs(statistics - by_separate_fits(workload, frame, model)).max()
    show(frame, "linkfit", fit_time, drop_time, f"{difference:.0e} from separate fits")

    frame = workload.frame(arguments.rows_for_r)
    _, fit_time, drop_time, statistics = ours(workload, frame)
    theirs = in_r(workload, frame)
    show(frame, "linkfit", fit_time, drop_time, f"{abs(statistics - theirs['statistics']).max():.0e} from R")
    show(frame, "R", theirs["fit"], theirs["drop"], "")


if __name__ == "__main__":
    main()
