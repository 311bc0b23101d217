"""The process that runs one job. It reports progress as JSON lines, and leaves its models and result in a folder."""

import json
import os
import sys
import threading
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from linkfit.estimators.grid import GridSearch
from linkfit.progress import listening, recording_warnings
from linkfit.service.frames import FrameStore
from linkfit.service.specs import arguments_of, estimator_of
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import LimitError, LinkfitError, UnavailableError
from linkfit_scorer.names import quote


def main() -> None:
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(OSError):  # when memory runs out, the kernel should end this job rather than the service
        Path("/proc/self/oom_score_adj").write_text("1000")
    warnings.simplefilter("ignore")
    try:
        with listening(lambda stage, fraction: _say(stage=stage, progress=fraction)):
            _run(order)
    except MemoryError:
        _say(
            error="The job ran out of memory. Set a lower memory_limit, or fit a smaller model.", code=LimitError.status
        )
    except LinkfitError as error:
        _say(error=str(error), code=error.status)


def _run(order: dict[str, Any]) -> None:
    spec, folder = pb.JobSpec.FromString(bytes.fromhex(order["spec"])), Path(order["folder"])
    estimator = estimator_of(spec, order["defaults"])
    with ExitStack() as stack, recording_warnings(aloud=False) as fit_warnings:
        client = stack.enter_context(_connect(order["scheduler"])) if order["scheduler"] else None
        estimator.train(**arguments_of(spec, FrameStore(Path(order["frames"]))), client=client)
    models = (
        estimator.get_grid(spec.grid.sort_by or "deviance").models if isinstance(estimator, GridSearch) else [estimator]
    )
    for rank, model in enumerate(models):
        with replacing(folder / f"{rank}.linkfit") as file:
            file.write(model.to_bytes())
    with replacing(folder / "result.json") as file:
        file.write(json.dumps({"models": len(models), "warnings": fit_warnings + models[0].warnings}).encode())


def _connect(scheduler: str) -> Any:
    from distributed import Client

    try:
        return Client(scheduler, timeout=30)
    except OSError:
        raise UnavailableError(f"Cannot reach the Dask scheduler {quote(scheduler)}.") from None


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _end_with_parent() -> None:
    """The service holds the other end of standard input."""
    while os.read(0, 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    main()
