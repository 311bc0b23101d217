"""The first `insurance` fit of a fresh install, whose cache of kernels is empty, beside glum's first fit."""

import os
import tempfile
import time
from pathlib import Path

from fitting import line, run, write_task
from workloads import WORKLOADS

_PATIENCE = 300  # seconds


def wait_until(is_done):
    deadline = time.monotonic() + _PATIENCE
    while not is_done() and time.monotonic() < deadline:
        time.sleep(0.1)


def main(folder):
    task = write_task(WORKLOADS["insurance"], 1.0, folder, [], {"device": "cpu", "budget": 0, "is_first": True})
    peer = run("glum", task, _PATIENCE)
    os.environ |= {"LINKFIT_CACHE_DIR": str(folder / "cache"), "LINKFIT_KERNELS": "background"}
    ours = run("linkfit", task, _PATIENCE)
    ended = time.monotonic()
    print(line("linkfit, first fit", ours, ours))
    print(line("glum", peer, ours), flush=True)
    wait_until(lambda: any(folder.glob("cache/*/ready")))
    print(f"The kernels were ready {time.monotonic() - ended:.0f} s after that process had ended.", flush=True)
    wait_until(lambda: not any(folder.glob("cache/*/compiling")))
    print(line("linkfit, next process", run("linkfit", task, _PATIENCE), ours))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
