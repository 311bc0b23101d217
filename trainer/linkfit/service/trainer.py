"""The trainer's parts, put together on a server."""

import fcntl
import shutil
import tempfile
import warnings
from pathlib import Path

from linkfit.limits import parse_size
from linkfit.progress import FitWarning
from linkfit.service.api import TrainerService
from linkfit.service.frames import FrameStore
from linkfit.service.jobs import JobStore
from linkfit.service.runner import Runner
from linkfit.service.settings import TrainerSettings
from linkfit_proto import trainer_pb2
from linkfit_scorer.atomic import write_error
from linkfit_scorer.errors import StateError
from linkfit_scorer.names import quote
from linkfit_scorer.registry import Registry
from linkfit_scorer.service.scorer import Scorer
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.server import Server, stop_signal, wait_for
from linkfit_scorer.serving.settings import Listening


def serve(listening: Listening, settings: TrainerSettings, scoring: ScorerSettings | None = None) -> None:
    """Until SIGTERM. With `scoring`, the same port is a scorer too."""
    logs.configure()
    warnings.simplefilter("ignore", FitWarning)  # they are about a caller's rows, which logs must not quote
    parse_size(settings.memory_limit or 1)
    stopping, server, folder = stop_signal(), Server(listening), Path(settings.data_dir).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StateError(f"Another trainer is using {quote(folder)}. Give each its own --data-dir.") from None
    except OSError as error:
        raise write_error(error, quote(folder)) from None
    # Uploads are as large as frames, so they belong on the same volume; what a killed service left goes now.
    shutil.rmtree(folder / "upload-drafts", ignore_errors=True)
    (folder / "upload-drafts").mkdir()
    tempfile.tempdir = str(folder / "upload-drafts")
    registry, frames, jobs = (
        Registry(settings.registry or folder / "registry"),
        FrameStore(folder / "frames"),
        JobStore(folder / "jobs.sqlite"),
    )
    frames.remove_drafts()
    runner = Runner(jobs, registry, folder / "job-drafts", folder / "frames", settings)
    server.add(
        trainer_pb2.DESCRIPTOR.services_by_name["Trainer"], TrainerService(frames, jobs, runner, registry, settings)
    )
    scorer = Scorer(server, registry, scoring) if scoring else None
    server.start()
    runner.start()
    if scorer:
        scorer.start()
    else:
        server.set_ready(True)
    logs.info("listening", host=listening.host, **server.ports)
    wait_for(stopping)
    server.announce_drain()
    runner.stop()
    if scorer:
        scorer.stop()
    server.stop()
    jobs.close()
