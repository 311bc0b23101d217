"""The process that runs one job. It reports progress as JSON lines, and leaves its models and result in a folder."""

import json
import os
import sys
import threading
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from linkfit.estimators.base import Estimator
from linkfit.estimators.grid import GridSearch
from linkfit.progress import listening, recording_warnings
from linkfit.service.frames import FrameStore
from linkfit.service.specs import arguments_of, estimator_of
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import LimitError, LinkfitError, UnavailableError
from linkfit_scorer.names import quote


def main() -> None:
    instructions = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(OSError):  # When memory runs out, the kernel should end this job rather than the service.
        Path("/proc/self/oom_score_adj").write_text("1000")
    warnings.simplefilter("ignore")
    try:
        with listening(lambda stage, fraction: _send(stage=stage, progress=fraction)):
            _run(instructions)
    except MemoryError:
        message = "The job ran out of memory. Set a lower memory_limit, or fit a smaller model."
        _send(error=message, code=LimitError.status)
    except LinkfitError as error:
        _send(error=str(error), code=error.status)


def _run(instructions: dict[str, Any]) -> None:
    spec = pb.JobSpec.FromString(bytes.fromhex(instructions["spec"]))
    scheduler = instructions["scheduler"]
    estimator = estimator_of(spec, instructions["defaults"])
    with ExitStack() as stack, recording_warnings(aloud=False) as job_warnings:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        frames = FrameStore(Path(instructions["frames"]))
        estimator.train(**arguments_of(spec, frames), client=client)
    sort_by = spec.grid.sort_by or "deviance"
    models = estimator.get_grid(sort_by).models if isinstance(estimator, GridSearch) else [estimator]
    _save(models, job_warnings + models[0].warnings, Path(instructions["folder"]))


def _save(models: list[Estimator], job_warnings: list[str], folder: Path) -> None:
    """Write the models, best first. result.json comes last, since it tells the service that all are there."""
    for rank, model in enumerate(models):
        with replacing(folder / f"{rank}.linkfit") as file:
            file.write(model.to_bytes())
    with replacing(folder / "result.json") as file:
        file.write(json.dumps({"models": len(models), "warnings": job_warnings}).encode())


def _connect(scheduler: str) -> Any:
    from distributed import Client

    try:
        return Client(scheduler, timeout=30)
    except OSError:
        raise UnavailableError(f"Cannot reach the Dask scheduler {quote(scheduler)}.") from None


def _send(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _end_with_parent() -> None:
    """The service holds the other end of standard input, so the input ends when the service does."""
    while os.read(0, 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    main()
