"""The record of jobs, in SQLite. A change is on disk before its method returns."""

import secrets
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.errors import InternalError, LimitError, NotFoundError, ParameterError, StateError
from linkfit_scorer.names import quote

UNFINISHED = (pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING)
_MOST_TOKEN_DIGITS = 18  # A page's token is a job's number, which must fit SQLite's 64 bits.
_PAST_EVERY_JOB = 2**62

# The schema's version is the number of these that have been applied.
_MIGRATIONS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        idempotency_key TEXT UNIQUE,
        state INTEGER NOT NULL,
        job BLOB NOT NULL  -- a linkfit.v1.Job
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    """,
)


class _Row(NamedTuple):
    number: int  # Jobs are numbered in the order of their submission.
    job: pb.Job


class JobStore:
    def __init__(self, path: Path) -> None:
        self._lock = threading.RLock()
        self._database = sqlite3.connect(path, check_same_thread=False)
        with self._transaction() as database:
            database.execute("PRAGMA synchronous = EXTRA")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > len(_MIGRATIONS):
                raise StateError(f"{quote(path)} has schema version {version}, from a later release. Upgrade linkfit.")
            for number, script in enumerate(_MIGRATIONS[version:], version + 1):
                database.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

    def add(self, spec: pb.JobSpec, key: str) -> pb.Job:
        job = pb.Job(id=f"job-{secrets.token_hex(8)}", spec=spec, state=pb.JOB_STATE_QUEUED)
        job.create_time.GetCurrentTime()
        with self._transaction() as database:
            row = job.id, key or None, job.state, job.SerializeToString()
            database.execute("INSERT INTO jobs (id, idempotency_key, state, job) VALUES (?, ?, ?, ?)", row)
        return job

    def with_key(self, key: str, spec: pb.JobSpec) -> pb.Job | None:
        """Find the job that was submitted with this idempotency key. It must have the same spec."""
        rows = self._select("idempotency_key = ?", key)
        if not rows:
            return None
        job = rows[0].job
        if job.spec != spec:
            raise ParameterError(f"The idempotency key {quote(key)} was used for a different job, {job.id}.")
        return job

    def get(self, job_id: str) -> pb.Job:
        if rows := self._select("id = ?", job_id):
            return rows[0].job
        raise NotFoundError(f"There is no job {quote(job_id)}.")

    def save(self, job: pb.Job) -> None:
        with self._transaction() as database:
            values = job.state, job.SerializeToString(), job.id
            database.execute("UPDATE jobs SET state = ?, job = ? WHERE id = ?", values)

    def unfinished(self) -> list[pb.Job]:
        """List the jobs that are queued or running, oldest first."""
        return [row.job for row in self._select("state IN (?, ?) ORDER BY number", *UNFINISHED)]

    def page(self, size: int, token: str) -> tuple[list[pb.Job], str]:
        """Return some jobs, newest first, and the token of the next page. After the last page the token is empty."""
        if token and not (token.isascii() and token.isdigit() and len(token) <= _MOST_TOKEN_DIGITS):
            raise ParameterError("page_token must come from an earlier reply.")
        # One row more than the page shows whether another page follows.
        rows = self._select("number < ? ORDER BY number DESC LIMIT ?", int(token or _PAST_EVERY_JOB), size + 1)
        next_token = str(rows[size - 1].number) if len(rows) > size else ""
        return [row.job for row in rows[:size]], next_token

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _select(self, condition: str, *values: object) -> list[_Row]:
        with self._transaction() as database:
            rows = database.execute(f"SELECT number, job FROM jobs WHERE {condition}", values).fetchall()
        return [_Row(number, pb.Job.FromString(job)) for number, job in rows]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.DatabaseError as error:
            if "disk is full" in str(error) or "disk I/O" in str(error):
                message = "Cannot record the job: the trainer's disk is full or failing. Free some space."
                raise LimitError(message) from None
            raise InternalError(f"The job database cannot be used: {error}.") from None
