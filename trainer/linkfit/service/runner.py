"""The queue of jobs. Each runs in a child process, and its models are published once, whatever is killed when."""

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
_MOST_ATTEMPTS = 5  # a job that was running at so many deaths of the service may well be their cause
_PUBLISH_PAUSES = (1, 5, 15, 60)
_HEARTBEAT = 5.0  # seconds between a watcher's messages at most, so that one who has left is noticed


class Runner:
    def __init__(
        self, store: JobStore, registry: Registry, folder: Path, frames: Path, settings: TrainerSettings
    ) -> None:
        self._store, self._registry, self._folder, self._frames, self._settings = (
            store,
            registry,
            folder,
            frames,
            settings,
        )
        self.changed = threading.Condition()  # guards what follows, and every change of a job's state
        self._live = {job.id: job for job in store.unfinished()}
        self._queue = list(self._live)
        self._children: dict[str, subprocess.Popen[str]] = {}
        self._publishing: set[str] = set()
        self._is_stopping = False
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(settings.max_jobs)]
        folder.mkdir(exist_ok=True)
        for left in folder.iterdir():
            if left.name not in self._live:
                shutil.rmtree(left, ignore_errors=True)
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

    def get(self, name: str) -> pb.Job:
        with self.changed:
            return (
                pb.Job.FromString(self._live[name].SerializeToString()) if name in self._live else self._store.get(name)
            )

    def watch(self, name: str) -> Iterator[pb.Job]:
        job = self.get(name)
        yield job
        while job.state in UNFINISHED:
            with self.changed:
                self.changed.wait_for(lambda: self._is_stopping or self.get(name) != job, _HEARTBEAT)  # noqa: B023
                if self._is_stopping:
                    raise UnavailableError("The trainer is stopping. The job goes on when it is back.")
                job = self.get(name)
            yield job

    def cancel(self, name: str) -> pb.Job:
        with self.changed:
            if name in self._publishing:
                raise StateError(f"Job {name} has finished training, and is publishing its models.")
            if name in self._live and self._live[name].state in UNFINISHED:
                self._end(self._live[name], pb.JOB_STATE_CANCELLED)
                if name in self._queue:
                    self._queue.remove(name)
                if name in self._children:
                    self._children[name].kill()
            return self.get(name)

    def users_of(self, frame: str) -> list[str]:
        with self.changed:
            return [
                job.id for job in self._live.values() if frame in (job.spec.training_frame, job.spec.validation_frame)
            ]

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
                job.error, job.error_code = str(error), error.status
                self._end(job, pb.JOB_STATE_FAILED)

    def _run(self, job: pb.Job, folder: Path) -> None:
        if not (folder / "result.json").exists():
            self._train(job, folder)
        with self.changed:
            if job.state not in UNFINISHED or self._is_stopping:
                return
            self._publishing.add(job.id)
            job.state, job.stage = pb.JOB_STATE_RUNNING, "Publishing"
        result = json.loads((folder / "result.json").read_text())
        # Worst first, so that "latest" ends on the best.
        versions = [self._publish(job.spec.model_name, folder, rank) for rank in reversed(range(result["models"]))]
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
        defaults = {"memory_limit": self._settings.memory_limit}
        order = {"spec": job.spec.SerializeToString().hex(), "folder": str(folder), "frames": str(self._frames)}
        with self.changed:
            if job.state not in UNFINISHED or self._is_stopping:
                return
            job.state, job.attempts, job.stage = pb.JOB_STATE_RUNNING, job.attempts + 1, "Starting"
            self._store.save(job)
            child = self._children[job.id] = subprocess.Popen(
                [sys.executable, "-P", "-m", "linkfit.service.worker"],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True,
                env=os.environ | {"TMPDIR": str(folder / "tmp")},
            )  # fmt: skip
            self.changed.notify_all()
        logs.info("job started", job=job.id, pid=child.pid, attempt=job.attempts)
        failure = self._follow(job, child, order | {"defaults": defaults, "scheduler": self._settings.dask_scheduler})
        if not (folder / "result.json").exists():
            raise failure or _death(child.returncode)
        sync(folder)
        sync(self._folder)

    def _follow(self, job: pb.Job, child: subprocess.Popen[str], order: dict[str, Any]) -> LinkfitError | None:
        assert child.stdin and child.stdout
        failure = None
        with suppress(BrokenPipeError), child:
            print(json.dumps(order), file=child.stdin, flush=True)
            for message in (json.loads(line) for line in child.stdout if line.startswith("{") and line.endswith("\n")):
                failure = error_for(message["code"], message["error"]) if "error" in message else failure
                with self.changed:
                    job.stage = message.get("stage", job.stage)
                    if message.get("progress") is not None:
                        job.progress = message["progress"]
                    self.changed.notify_all()
        child.wait()
        with self.changed:
            del self._children[job.id]
        return failure

    def _publish(self, name: str, folder: Path, rank: int) -> int:
        for pause in _PUBLISH_PAUSES:
            with suppress(UnavailableError):
                return _publish_once(self._registry, name, folder / f"{rank}.linkfit")
            with self.changed:
                if self.changed.wait_for(lambda: self._is_stopping, pause):
                    break
        return _publish_once(self._registry, name, folder / f"{rank}.linkfit")

    def _end(self, job: pb.Job, state: "pb.JobState.ValueType") -> None:
        job.state, job.stage = state, ""
        job.end_time.GetCurrentTime()
        name = pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()
        _ENDED.labels(name).inc()
        logs.info("job ended", job=job.id, state=name, status=job.error_code)
        try:
            self._store.save(job)
            del self._live[job.id]
        except LinkfitError as error:  # it stays known in memory, and a restart takes it up again
            logs.warning("cannot record the job's end", job=job.id, error=str(error))
        self.changed.notify_all()


def _publish_once(registry: Registry, name: str, path: Path) -> int:
    """A note of the newest version is left first. A repeat looks among the versions after it for the same bytes."""
    data, note = path.read_bytes(), path.with_suffix(".after")
    if note.exists():
        for version in registry.versions(name):
            if version > int(note.read_text()) and registry.read(name, version) == data:
                return version
    else:
        with replacing(note) as file:
            file.write(str(registry.newest(name)).encode())
        sync(note.parent)
    return registry.publish(name, data)


def _death(code: int) -> LinkfitError:
    if code == -signal.SIGKILL:
        return LimitError("The job's process was killed, most likely for lack of memory. Set a lower memory_limit.")
    how = f"signal {signal.Signals(-code).name}" if code < 0 else f"exit code {code}"
    return InternalError(f"The job's process crashed with {how}. The trainer's log has the details.")
