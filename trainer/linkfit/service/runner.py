"""The queue of jobs. Each runs in a child process, and its models are published once, whatever is killed when.

A job has a folder, in which `worker.py` leaves its models and then result.json. If a restarted service finds that
file, only the publishing is left to do.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from prometheus_client import Counter, Gauge

from linkfit.service.jobs import UNFINISHED, JobStore
from linkfit.service.settings import TrainerSettings
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.atomic import replacing, sync, write_error
from linkfit_scorer.errors import InternalError, LimitError, LinkfitError, StateError, UnavailableError, error_for
from linkfit_scorer.registry import Registry
from linkfit_scorer.serving import logs

_ENDED = Counter("linkfit_jobs", "Jobs that ended, by state.", ["state"])
_QUEUED = Gauge("linkfit_jobs_queued", "Jobs that wait.")
_MOST_ATTEMPTS = 5  # A job that was running at so many deaths of the service may well be their cause.
_PUBLISH_PAUSES = (1, 5, 15, 60)  # These are the seconds between attempts to reach the registry.
_HEARTBEAT_SECONDS = 5.0  # A watcher is sent a message this often at least, so that one who has left is noticed.


class Runner:
    def __init__(
        self, store: JobStore, registry: Registry, folder: Path, frames_folder: Path, settings: TrainerSettings
    ) -> None:
        self._store = store
        self._registry = registry
        self._folder = folder
        self._frames_folder = frames_folder
        self._settings = settings
        self.changed = threading.Condition()  # It guards what follows, and every change of a job's state.
        self._live = {job.id: job for job in store.unfinished()}  # A job stays here until its end is on disk.
        self._queue = list(self._live)
        self._children: dict[str, subprocess.Popen[str]] = {}
        self._publishing: set[str] = set()
        self._is_stopping = False
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(settings.max_jobs)]
        folder.mkdir(exist_ok=True)
        for job_folder in folder.iterdir():
            if job_folder.name not in self._live:
                shutil.rmtree(job_folder, ignore_errors=True)
        for job in self._live.values():
            job.state = pb.JOB_STATE_QUEUED
        _QUEUED.set_function(lambda: len(self._queue))

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Jobs that were running start again with the next service."""
        with self.changed:
            self._is_stopping = True
            for child in self._children.values():
                child.kill()
            self.changed.notify_all()
        for thread in filter(threading.Thread.is_alive, self._threads):
            thread.join()

    def submit(self, spec: pb.JobSpec, key: str) -> pb.Job:
        with self.changed:
            if len(self._queue) >= self._settings.max_queued:
                raise LimitError(f"The queue has its limit of {self._settings.max_queued:,} jobs. Try again later.")
            job = self._store.add(spec, key)
            self._live[job.id] = job
            self._queue.append(job.id)
            self.changed.notify_all()
            return self.get(job.id)

    def get(self, job_id: str) -> pb.Job:
        """Return a copy of the job, which later changes do not affect."""
        with self.changed:
            if job_id in self._live:
                return pb.Job.FromString(self._live[job_id].SerializeToString())
            return self._store.get(job_id)

    def watch(self, job_id: str) -> Iterator[pb.Job]:
        job = self.get(job_id)
        yield job
        while job.state in UNFINISHED:
            job = self._after_change(job)
            yield job

    def _after_change(self, job: pb.Job) -> pb.Job:
        """Return the job once it differs from this copy, or after a heartbeat."""
        with self.changed:
            self.changed.wait_for(lambda: self._is_stopping or self.get(job.id) != job, _HEARTBEAT_SECONDS)
            if self._is_stopping:
                raise UnavailableError("The trainer is stopping. The job goes on when it is back.")
            return self.get(job.id)

    def cancel(self, job_id: str) -> pb.Job:
        with self.changed:
            if job_id in self._publishing:
                raise StateError(f"Job {job_id} has finished training, and is publishing its models.")
            if job_id in self._live and self._live[job_id].state in UNFINISHED:
                self._end(self._live[job_id], pb.JOB_STATE_CANCELLED)
                if job_id in self._queue:
                    self._queue.remove(job_id)
                if job_id in self._children:
                    self._children[job_id].kill()
            return self.get(job_id)

    def jobs_using(self, frame_id: str) -> list[str]:
        with self.changed:
            jobs = self._live.values()
            return [job.id for job in jobs if frame_id in (job.spec.training_frame, job.spec.validation_frame)]

    def _work(self) -> None:
        while True:
            with self.changed:
                self.changed.wait_for(lambda: self._queue or self._is_stopping)
                if self._is_stopping:
                    return
                job = self._live[self._queue.pop(0)]
            try:
                self._run(job, self._folder / job.id)
            except Exception as error:
                self._fail(job, error)
            if job.id not in self._live:
                shutil.rmtree(self._folder / job.id, ignore_errors=True)

    def _fail(self, job: pb.Job, error: Exception) -> None:
        if isinstance(error, OSError):
            error = write_error(error, "the job's files")
        elif not isinstance(error, LinkfitError):
            logs.failure("job failed", error, job=job.id)
            error = InternalError("The trainer failed on this job. Its log has the details.")
        assert isinstance(error, LinkfitError)
        shutil.rmtree(self._folder / job.id / "tmp", ignore_errors=True)
        with self.changed:
            self._publishing.discard(job.id)
            if job.state in UNFINISHED and not self._is_stopping:
                job.error = str(error)
                job.error_code = error.status
                self._end(job, pb.JOB_STATE_FAILED)

    def _run(self, job: pb.Job, folder: Path) -> None:
        if not (folder / "result.json").exists():
            self._train(job, folder)
        with self.changed:
            if job.state not in UNFINISHED or self._is_stopping:
                return
            self._publishing.add(job.id)
            job.state = pb.JOB_STATE_RUNNING
            job.stage = "Publishing"
        result = json.loads((folder / "result.json").read_text())
        # The worst is published first, so that "latest" ends on the best.
        paths = [folder / f"{rank}.linkfit" for rank in reversed(range(result["models"]))]
        versions = [self._publish(job.spec.model_name, path) for path in paths]
        with self.changed:
            for version in reversed(versions):
                job.models.add(name=job.spec.model_name, version=str(version))
            job.warnings.extend(result["warnings"])
            job.progress = 1.0
            self._publishing.discard(job.id)
            self._end(job, pb.JOB_STATE_SUCCEEDED)

    def _train(self, job: pb.Job, folder: Path) -> None:
        if job.attempts >= _MOST_ATTEMPTS:
            raise InternalError(f"The trainer stopped {job.attempts} times while running this job, so it is given up.")
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "tmp").mkdir(parents=True)
        with self.changed:
            if job.state not in UNFINISHED or self._is_stopping:
                return
            job.state = pb.JOB_STATE_RUNNING
            job.attempts += 1
            job.stage = "Starting"
            self._store.save(job)
            child = _start_worker(folder / "tmp")
            self._children[job.id] = child
            self.changed.notify_all()
        logs.info("job started", job=job.id, pid=child.pid, attempt=job.attempts)
        failure = self._follow(job, child, self._instructions(job, folder))
        if not (folder / "result.json").exists():
            raise failure or _exit_error(child.returncode)
        sync(folder)
        sync(self._folder)

    def _instructions(self, job: pb.Job, folder: Path) -> dict[str, Any]:
        """The worker reads these as the first line of its input."""
        return {
            "spec": job.spec.SerializeToString().hex(),
            "folder": str(folder),
            "frames": str(self._frames_folder),
            "defaults": {"memory_limit": self._settings.memory_limit},
            "scheduler": self._settings.dask_scheduler,
        }

    def _follow(self, job: pb.Job, child: subprocess.Popen[str], instructions: dict[str, Any]) -> LinkfitError | None:
        """Copy the worker's progress into the job until the worker ends. Return the error that it reported, if any."""
        assert child.stdin and child.stdout
        failure = None
        with suppress(BrokenPipeError), child:
            print(json.dumps(instructions), file=child.stdin, flush=True)
            for line in child.stdout:
                if not (line.startswith("{") and line.endswith("\n")):  # A library printed it, or a kill cut it short.
                    continue
                message = json.loads(line)
                if "error" in message:
                    failure = error_for(message["code"], message["error"])
                with self.changed:
                    job.stage = message.get("stage", job.stage)
                    if message.get("progress") is not None:
                        job.progress = message["progress"]
                    self.changed.notify_all()
        child.wait()
        with self.changed:
            del self._children[job.id]
        return failure

    def _publish(self, name: str, path: Path) -> int:
        for pause in _PUBLISH_PAUSES:
            with suppress(UnavailableError):
                return _publish_once(self._registry, name, path)
            with self.changed:
                if self.changed.wait_for(lambda: self._is_stopping, pause):
                    break
        return _publish_once(self._registry, name, path)

    def _end(self, job: pb.Job, state: "pb.JobState.ValueType") -> None:
        job.state = state
        job.stage = ""
        job.end_time.GetCurrentTime()
        state_name = pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()
        _ENDED.labels(state_name).inc()
        logs.info("job ended", job=job.id, state=state_name, status=job.error_code)
        try:
            self._store.save(job)
            del self._live[job.id]
        except LinkfitError as error:  # The job stays in memory, and a restart takes it up again.
            logs.warning("cannot record the job's end", job=job.id, error=str(error))
        self.changed.notify_all()


def _start_worker(temporary_folder: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "linkfit.service.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,  # Ctrl-C then reaches only the service, which stops its workers itself.
        env=os.environ | {"TMPDIR": str(temporary_folder)},
    )


def _publish_once(registry: Registry, name: str, path: Path) -> int:
    """A note of the newest version is left first. A repeat looks among the versions after it for the same bytes."""
    data = path.read_bytes()
    note = path.with_suffix(".after")
    if note.exists():
        for version in registry.versions(name):
            if version > int(note.read_text()) and registry.read(name, version) == data:
                return version
    else:
        with replacing(note) as file:
            file.write(str(registry.newest(name)).encode())
        sync(note.parent)
    return registry.publish(name, data)


def _exit_error(code: int) -> LinkfitError:
    """Explain a worker that ended with neither a result nor an error. A negative code is a signal."""
    if code == -signal.SIGKILL:
        return LimitError("The job's process was killed, most likely for lack of memory. Set a lower memory_limit.")
    how = f"signal {signal.Signals(-code).name}" if code < 0 else f"exit code {code}"
    return InternalError(f"The job's process crashed with {how}. The trainer's log has the details.")
