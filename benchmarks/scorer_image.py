"""Installs the scorer image's packages in a clean environment, as its Dockerfile does, and serves a model from it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from contenders.harness import megabytes
from workloads import WORKLOADS

import linkfit as lf

ROOT = Path(__file__).parents[1]


def main(folder):
    home, rows = folder / "environment", WORKLOADS["insurance"].frame(0.02)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    for arguments in (["-r", ROOT / "k8s/images/scorer-requirements.txt"], ["--no-deps", ROOT]):
        subprocess.run([sys.executable, "-m", "pip", "--python", home, "install", "--quiet", *arguments], check=True)
    print(f"installed: {sum(file.lstat().st_size for file in home.rglob('*')) / 1e6:.0f} MB")
    model = lf.GLM(family="poisson").train(y="y", training_frame=rows)
    lf.Registry(folder / "registry").publish("m", model.to_bytes())
    for _ in range(3):
        started, command = (
            time.perf_counter(),
            [home / "bin/linkfit-scorer", "--registry", folder / "registry", "--port=0", "--http-port=0"],
        )
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                events = {}
                while not {"ready", "listening"} <= events.keys():
                    event = json.loads(process.stderr.readline())
                    events[event["event"]] = event
                seconds = time.perf_counter() - started
                scores = lf.ScorerClient(f"127.0.0.1:{events['listening']['port']}").score("m", rows[:9])
                agrees = scores.predict.tolist() == model.predict(rows[:9])["predict"].tolist()
                print(f"ready in {seconds:.2f} s, idle at {megabytes('VmRSS', process.pid):.0f} MB, agrees: {agrees}")
            finally:
                process.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
