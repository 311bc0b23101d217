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

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy import sparse
from workloads import OTHER_WORKLOADS, WORKLOADS, Matrix

import linkfit as lf

HERE = Path(__file__).parent
TWO_THREADS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "2")
# These can hold OpenBLAS to an older processor's kernel, which slows the peers more than it does linkfit.
_BLAS_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
EQUAL = 1e-4  # relative difference of objectives; a peer further above ours has not reached the optimum
_SKLEARN = ["scikit-learn L-BFGS", "scikit-learn Newton"]
# The peers that can be the fastest, and then the slower ones, which run only with --all-peers.
PEERS = {
    "insurance": (["glum"], ["glmnet", "adelie", "scikit-learn L-BFGS", "h2o"]),
    "dense": (["glum", "adelie", *_SKLEARN], ["glmnet", "statsmodels", "h2o"]),
    "path": (["adelie"], ["glmnet", "glum", "h2o"]),
    "many_levels": (["glmnet", "adelie"], ["glum L-BFGS", "scikit-learn L-BFGS", "h2o"]),
    "multinomial": (_SKLEARN, ["glmnet", "adelie", "h2o"]),
    "gam": (["mgcv"], ["pyGAM", "h2o"]),
    "many_smooths": (["mgcv"], []),
    "tensor": (["mgcv"], []),
    "anova": (["car"], ["h2o"]),
    "hglm": (["lme4"], ["h2o"]),
    "glmm": (["glmmTMB parallel"], ["glmmTMB"]),
    "crossed": (["lme4"], []),
    "tweedie": (["glum"], []),
    "probit": (["statsmodels"], []),
    "ordinal": (["ordinal"], []),
    "classes": (["scikit-learn L-BFGS", "scikit-learn Newton-CG"], ["glmnet"]),
    "wide": (["adelie", "glmnet"], []),
    "sparse": (["glmnet", "adelie"], []),
    "messy_cv": (["glmnet"], []),
    "two_factors": (["glmnet"], ["adelie", "glum L-BFGS"]),
    "second_factor": (["glmnet", "adelie"], ["glum L-BFGS"]),
    "rare_flags": (["scikit-learn Newton", "glum"], ["scikit-learn L-BFGS"]),
    "mid": (["glum", "scikit-learn Newton"], ["statsmodels"]),
    "small": (["statsmodels", "scikit-learn Newton"], ["glum", "statsmodels GLM"]),
    "gamm": (["mgcv"], []),
    "insteval": (["lme4"], []),
    "insurance_path": ([], []),
    "insurance_cv": ([], ["glmnet", "glum", "h2o"]),
}


def peer_python(name):
    local = HERE / "peers.local.json"
    return json.loads(local.read_text()).get(name, sys.executable) if local.exists() else sys.executable


def command(contender):
    if contender.split()[0] in ("glmnet", "mgcv", "car", "lme4", "glmmTMB", "ordinal"):
        return ["Rscript", HERE / "contenders/peers.R"]
    if contender == "linkfit":
        return [sys.executable, HERE / "contenders/ours.py"]
    return [peer_python("adelie" if contender == "adelie" else "python"), HERE / "contenders/peers.py"]


def environment():
    return {name: value for name, value in os.environ.items() if name not in _BLAS_OVERRIDES} | TWO_THREADS


def run(contender, task, cap):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment()}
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


def write_matrix(matrix, folder):
    """As plain binary arrays, which both Python and R read. A sparse one is compressed by rows."""
    is_sparse = sparse.issparse(matrix)
    parts = (
        {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr} if is_sparse else {"values": matrix}
    )
    for name, array in parts.items():
        array.tofile(folder / name)
    return {"shape": matrix.shape, "is_sparse": is_sparse} | {name: str(folder / name) for name in parts}


def lambdas_of(workload, frame, matrix):
    """Every peer gets the same sequence."""
    params = workload.params
    if not params.get("lambda_search"):
        return [params.get("lambda_", 0)]
    model = lf.GLM(**params | {"nlambdas": 1, "nfolds": 0, "fold_column": None})
    with warnings.catch_warnings(action="ignore"):
        model.train(*((workload.x, "y", frame) if matrix is None else (None, frame["y"], matrix)))
    return (model.lambda_max() * np.geomspace(1, params["lambda_min_ratio"], params["nlambdas"])).tolist()


def write_task(workload, scale, folder, peers, settings):
    frame = workload.frame(scale)
    matrix = workload.matrix(scale) if isinstance(workload, Matrix) else None
    frame.to_parquet(folder / "rows.parquet")
    if any(peer == "h2o" or command(peer)[0] == "Rscript" for peer in peers):
        pyarrow.csv.write_csv(pa.Table.from_pandas(frame), folder / "rows.csv")
    task = {
        "algorithm": workload.algorithm,
        "family": workload.params.get("family"),
        "x": workload.x,
        "formula": workload.formula,
        "params": workload.params,
        "lambdas": lambdas_of(workload, frame, matrix),
        "matrix": None if matrix is None else write_matrix(matrix, folder),
    }
    files = {kind: str(folder / f"rows.{kind}") for kind in ("parquet", "csv")}
    (folder / "task.json").write_text(json.dumps(task | files | settings))
    return folder / "task.json"


def contest(workload, peers, scale=1.0, cap=300, budget=6.0, device="cpu"):
    """Return each contender's figures, and print them as they come."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        task = write_task(workload, scale, Path(folder), peers, {"device": device, "budget": budget})
        for contender in ["linkfit", *peers]:
            results[contender] = run(contender, task, cap)
            print(line(contender, results[contender], results["linkfit"]), flush=True)
    return results


def fastest_peer(results):
    """Return the name of the quickest peer that reached our objective, or else of the quickest that ended at all."""
    ours = results["linkfit"].get("objective")
    ended = {peer: one for peer, one in results.items() if peer != "linkfit" and one.get("objective")}
    reached = {peer: one for peer, one in ended.items() if ours is None or one["objective"] / ours - 1 < EQUAL}
    return min(reached or ended, key=lambda peer: ended[peer]["seconds"], default=None)


def line(contender, result, ours):
    if "failure" in result:
        return f"  {contender:22}{result['failure']}"
    seconds = result["seconds"]
    ours = result if "failure" in ours else ours
    figures = f"  {contender:22}{seconds:9.4f} s {seconds / ours['seconds']:7.2f}x {result['megabytes']:7.1f} MB"
    if result["objective"] is None:
        return f"{figures}  objective not compared"
    gap = result["objective"] / ours["objective"] - 1
    verdict = "short of the optimum" if gap > EQUAL else "BETTER THAN LINKFIT" if gap < -EQUAL else "equal"
    return f"{figures}  objective {result['objective']:.9g} ({gap:+.1e}, {verdict}), BLAS {result['blas']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--rows", type=float, default=1.0, help="a factor on the number of rows")
    parser.add_argument("--peers", help="only these, separated by commas; empty for none")
    parser.add_argument("--all-peers", action="store_true", help="also those that are never the fastest")
    parser.add_argument("--budget", type=float, default=6.0, help="seconds within which a fit is repeated")
    parser.add_argument("--cap", type=int, default=300, help="seconds for each contender")
    parser.add_argument("--device", default="cpu", help="linkfit's; cuda for a GPU")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    args, results = parser.parse_args(), {}
    for name in args.workloads:
        quick, slow = PEERS[name]
        peers = quick + slow if args.all_peers else quick
        if args.peers is not None:
            peers = [peer for peer in quick + slow if peer in args.peers.split(",")]
        print(name, flush=True)
        workload = (WORKLOADS | OTHER_WORKLOADS)[name]
        results[name] = contest(workload, peers, args.rows, args.cap, args.budget, args.device)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
