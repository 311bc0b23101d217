"""Compile the .proto sources into linkfit_proto/, or into the folder given as an argument."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent


def generate(target: Path) -> None:
    sources = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("linkfit/**/*.proto"))
    plugins = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [f"--{kind}_out={scratch}" for kind in ("python", "grpc_python")] + [f"--mypy_out=quiet:{scratch}"]
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *sources]
        subprocess.run(command, cwd=ROOT, env=os.environ | plugins, check=True)
        for path in Path(scratch).rglob("*_pb2*"):
            if path.name != "model_pb2_grpc.py":
                (target / path.name).write_text(_rehome(path.read_text()))


def _rehome(code: str) -> str:
    """protoc names modules after the proto package, but in Python `linkfit` is the trainer."""
    package = r"linkfit\.(?:v1|inference\.v2)"
    code = re.sub(rf"from {package} import", "from linkfit_proto import", code)
    return re.sub(rf"{package}\.(\w+_pb2)", r"linkfit_proto.\1", code)


if __name__ == "__main__":
    generate(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "linkfit_proto")
