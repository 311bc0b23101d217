"""The `insurance` workload from Parquet files: streamed at two sizes, and on local threads against Dask workers."""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from contenders.harness import megabytes
from workloads import WORKLOADS

import linkfit as lf

WORKLOAD = WORKLOADS["insurance"]


def fit(route, files):
    """Runs in a process of its own, so that the peak memory is this fit's."""
    with ExitStack() as stack:
        client, replies = None, [0]
        if route == "dask":
            from distributed import Client, LocalCluster

            from linkfit.engine.executors.cluster import DaskShards

            options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client, plain_sum = (
                stack.enter_context(Client(stack.enter_context(LocalCluster(**options)))),
                DaskShards.sum,
            )

            def counted(shards, function):
                total = plain_sum(shards, function)
                replies.append(len(pickle.dumps(total)))
                return total

            DaskShards.sum = counted
        model = lf.GLM(**WORKLOAD.params, threads=2, memory_limit="100MB" if route == "streamed" else "20GB")
        model.train(WORKLOAD.x, "y", files[:1], client=client)  # loads the kernels, here and on the workers
        started = time.perf_counter()
        model.train(WORKLOAD.x, "y", files, client=client)
        figures = {"seconds": time.perf_counter() - started, "megabytes": megabytes("VmHWM"), "reply": max(replies)}
    print(json.dumps(figures | {"deviance": model.mean_residual_deviance()}))


def main():
    os.environ["LINKFIT_KERNELS"] = "wait"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=50, help="of rows in the largest fit")
    most = parser.parse_args().millions
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/part-{k}.parquet" for k in range(most)]
        for seed, file in enumerate(files):
            WORKLOAD.frame(0.5, seed).to_parquet(file)
        for route, millions in [
            ("streamed", most // 10),
            ("streamed", most),
            ("local", most // 5),
            ("dask", most // 25),
            ("dask", most // 5),
        ]:
            done = subprocess.run(
                [sys.executable, Path(__file__), "--fit", route, *files[:millions]],
                capture_output=True,
                text=True,
                check=True,
            )
            one = json.loads(done.stdout)
            cost = f"{one['seconds']:7.1f} s {1e3 * one['seconds'] / millions:6.0f} ns/row"
            cost += f" {one['megabytes']:6.0f} MB in the driver"
            print(
                f"{route:9}{millions:3}M rows{cost}, largest reply {one['reply']:,} B, deviance {one['deviance']:.12f}",
                flush=True,
            )


if __name__ == "__main__":
    fit(sys.argv[2], sys.argv[3:]) if sys.argv[1:2] == ["--fit"] else main()
