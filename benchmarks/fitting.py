"""Fits each workload with linkfit and with its peers, one process at a time, and checks that the objectives agree.

Peers are optional installs. peers.local.json, beside this file, says where they are:
{"python": PATH, "adelie": PATH, "mlserver": PATH}, each the Python of an environment. R is found on the PATH.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
from workloads import WORKLOADS

import linkfit as lf

HERE = Path(__file__).parent
TWO_THREADS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "2")
EQUAL = 1e-4  # relative difference of objectives; a peer further above ours has not reached the optimum
_SKLEARN = ["scikit-learn L-BFGS", "scikit-learn Newton"]
PEERS = {
    "insurance": ["glum", "glmnet", "adelie", "scikit-learn L-BFGS", "h2o"],
    "dense": ["glum", "glmnet", "adelie", *_SKLEARN, "statsmodels", "h2o"],
    "path": ["adelie", "glmnet", "glum", "h2o"],
    "many_levels": ["glmnet", "adelie", "glum L-BFGS", "scikit-learn L-BFGS", "h2o"],
    "multinomial": [*_SKLEARN, "glmnet", "adelie", "h2o"],
    "gam": ["mgcv", "pyGAM", "h2o"],
    "many_smooths": ["mgcv"],
    "tensor": ["mgcv"],
    "gamm": ["mgcv"],
    "anova": ["car", "h2o"],
    "hglm": ["lme4", "h2o"],
    "glmm": ["glmmTMB", "glmmTMB parallel"],
    "crossed": ["lme4"],
    "insteval": ["lme4"],
    "insurance_path": [],
    "insurance_cv": ["glmnet", "glum", "h2o"],
    "small": ["glum", "statsmodels", "statsmodels GLM"],
}


def peer_python(name):
    local = HERE / "peers.local.json"
    return json.loads(local.read_text()).get(name, sys.executable) if local.exists() else sys.executable


def command(contender):
    if contender.split()[0] in ("glmnet", "mgcv", "car", "lme4", "glmmTMB"):
        return ["Rscript", HERE / "contenders/peers.R"]
    if contender == "linkfit":
        return [sys.executable, HERE / "contenders/ours.py"]
    return [peer_python("adelie" if contender == "adelie" else "python"), HERE / "contenders/peers.py"]


def run(contender, task, cap):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": os.environ | TWO_THREADS}
    try:
        process = subprocess.Popen([*command(contender), task, contender], start_new_session=True, **options)
    except OSError as error:
        return {"failure": error.strerror}
    try:
        out, errors = process.communicate(timeout=cap)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        return {"failure": f"no result in {cap} s"}
    if process.returncode:
        return {"failure": "failed: " + next((one for one in errors.splitlines()[::-1] if one[:1].strip()), "")[:200]}
    return json.loads(next(line for line in reversed(out.splitlines()) if line.startswith("{")))


def write_task(workload, scale, folder, with_peers, device):
    frame, params = workload.frame(scale), workload.params
    frame.to_parquet(folder / "rows.parquet")
    if with_peers:
        pyarrow.csv.write_csv(pa.Table.from_pandas(frame), folder / "rows.csv")
    lambdas = [params.get("lambda_", 0)]
    if params.get("lambda_search"):  # every peer gets the same sequence
        with warnings.catch_warnings(action="ignore"):
            top = lf.GLM(**params | {"nlambdas": 1, "nfolds": 0}).train(workload.x, "y", frame).lambda_max()
        lambdas = [
            top * params["lambda_min_ratio"] ** (k / (params["nlambdas"] - 1)) for k in range(params["nlambdas"])
        ]
    task = {
        "algorithm": workload.algorithm,
        "family": params.get("family"),
        "x": workload.x,
        "formula": workload.formula,
        "params": params,
        "lambdas": lambdas,
        "device": device,
    }
    (folder / "task.json").write_text(
        json.dumps(task | {kind: str(folder / f"rows.{kind}") for kind in ("parquet", "csv")})
    )
    return folder / "task.json", frame.memory_usage().sum() / 1e6


def line(contender, result, ours):
    if "failure" in result:
        return f"  {contender:22}{result['failure']}"
    seconds = result["seconds"]
    figures = f"  {contender:22}{seconds:9.4f} s {seconds / ours['seconds']:7.1f}x {result['megabytes']:7.0f} MB"
    if result["objective"] is None:
        return f"{figures}  objective not compared"
    gap = result["objective"] / ours["objective"] - 1
    verdict = "short of the optimum" if gap > EQUAL else "BETTER THAN LINKFIT" if gap < -EQUAL else "equal"
    return f"{figures}  objective {result['objective']:.9g} ({gap:+.1e}, {verdict})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--rows", type=float, default=1.0, help="a factor on the number of rows")
    parser.add_argument("--peers", help="only these, separated by commas; empty for none")
    parser.add_argument("--cap", type=int, default=300, help="seconds for each contender")
    parser.add_argument("--device", default="cpu", help="linkfit's; cuda for a GPU")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    args, results = parser.parse_args(), {}
    for name in args.workloads:
        peers = [peer for peer in PEERS[name] if args.peers is None or peer in args.peers.split(",")]
        with tempfile.TemporaryDirectory() as folder:
            task, size = write_task(WORKLOADS[name], args.rows, Path(folder), bool(peers), args.device)
            print(f"{name}: a frame of {size:.0f} MB", flush=True)
            own = results[name] = {}
            for contender in ["linkfit", *peers]:
                own[contender] = run(contender, task, args.cap)
                print(line(contender, own[contender], own["linkfit"]), flush=True)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
