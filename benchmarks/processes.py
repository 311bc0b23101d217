"""Whole processes, from start to exit: the command's start-up, and a CSV file to a saved model beside H2O."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
from fitting import HERE, peer_python
from workloads import WORKLOADS

LINKFIT = Path(sys.executable).with_name("linkfit")
_H2O = """
import sys
from peers import start_h2o
h2o, _ = start_h2o()
model = h2o.estimators.H2OGeneralizedLinearEstimator(family="poisson", lambda_=0, offset_column="log_years")
model.train(y="y", training_frame=h2o.import_file(sys.argv[1]))
h2o.save_model(model, sys.argv[2], force=True)
"""


def timed(label, command, repeats=3, **options):
    times, peak = [], 0
    for _ in range(repeats):
        started, process = (
            time.perf_counter(),
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options),
        )
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()
            peak = max(peak, int(status[0]) if status else 0)
            time.sleep(0.005)
        times.append(time.perf_counter() - started)
    print(
        f"{label:44}"
        + ("failed" if process.returncode else f"{min(times):6.2f} s {peak / 1000:6.0f} MB in that process"),
        flush=True,
    )


def main(folder):
    WORKLOADS["small"].frame(0.4).to_csv(folder / "small.csv", index=False)
    small = [
        LINKFIT,
        "train",
        folder / "small.csv",
        "--y=y",
        "--family=binomial",
        "--compute-p-values",
        "-o",
        folder / "small",
    ]
    cache = {"env": os.environ | {"LINKFIT_CACHE_DIR": str(folder / "kernels")}}
    timed("linkfit --help", [LINKFIT, "--help"])
    timed("train on 400 rows, the first time", small, 1, **cache)
    timed("train on 400 rows", small, **cache)
    for scale in (1, 0.1):
        rows = folder / f"rows-{scale}.csv"
        pyarrow.csv.write_csv(pa.Table.from_pandas(WORKLOADS["insurance"].frame(scale)), rows)
        train = [
            LINKFIT,
            "train",
            rows,
            "--y=y",
            "--family=poisson",
            "--lambda=0",
            "--offset-column=log_years",
            "-o",
            folder / "m",
        ]
        timed(f"train on {rows.stat().st_size / 1e6:.0f} MB of CSV", train)
        timed("predict it", [LINKFIT, "predict", folder / "m", rows, "-o", folder / "out.csv"], 1)
    timed(
        "H2O on the larger file",
        [peer_python("python"), "-c", _H2O, folder / "rows-1.csv", folder],
        2,
        cwd=HERE / "contenders",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
