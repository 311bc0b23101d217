"""The trainer's parts, put together on a server."""

import fcntl
import shutil
import tempfile
import threading
import warnings
from pathlib import Path
from typing import TextIO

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
    """Serve until SIGTERM. With `scoring`, the same port is a scorer too."""
    logs.configure()
    warnings.simplefilter("ignore", FitWarning)  # They are about a caller's rows, which logs must not quote.
    parse_size(settings.memory_limit or 1)  # A bad limit fails here, rather than in every job.
    stopping = stop_signal()
    server = Server(listening)
    folder = Path(settings.data_dir).expanduser().absolute()
    with _lock(folder):
        _use_for_temporary_files(folder / "upload-drafts")
        registry = Registry(settings.registry or folder / "registry")
        frames = FrameStore(folder / "frames")
        jobs = JobStore(folder / "jobs.sqlite")
        frames.remove_drafts()
        runner = Runner(jobs, registry, folder / "job-drafts", folder / "frames", settings)
        service = TrainerService(frames, jobs, runner, registry, settings)
        server.add(trainer_pb2.DESCRIPTOR.services_by_name["Trainer"], service)
        scorer = Scorer(server, registry, scoring) if scoring else None
        _run_until(stopping, server, runner, scorer)
        jobs.close()


def _lock(folder: Path) -> TextIO:
    """Claim the data folder for this process, for as long as the returned file is open."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StateError(f"Another trainer is using {quote(folder)}. Give each its own --data-dir.") from None
    except OSError as error:
        raise write_error(error, quote(folder)) from None
    return lock


def _use_for_temporary_files(folder: Path) -> None:
    """Uploads are as large as frames, so they belong on the same volume. What a killed service left is removed."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    tempfile.tempdir = str(folder)


def _run_until(stopping: threading.Event, server: Server, runner: Runner, scorer: Scorer | None) -> None:
    server.start()
    runner.start()
    if scorer:
        scorer.start()
    else:
        server.set_ready(True)
    logs.info("listening", host=server.settings.host, **server.ports)
    wait_for(stopping)
    server.announce_drain()
    runner.stop()
    if scorer:
        scorer.stop()
    server.stop()
