"""Logs as one JSON object per line. Messages of errors in requests are never logged, since they may quote rows."""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime
from typing import Any

_LOG = logging.getLogger("linkfit")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        # Another library's arguments and exceptions could hold part of a request, so only its template is kept.
        line = {"time": time, "level": record.levelname.lower(), "event": str(record.msg)}
        return json.dumps(line | getattr(record, "fields", {}), default=str)


def configure() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json())
    logging.basicConfig(handlers=[handler], force=True)
    _LOG.setLevel(logging.INFO)


def info(event: str, **fields: Any) -> None:
    _LOG.info(event, extra={"fields": fields})


def warning(event: str, **fields: Any) -> None:
    _LOG.warning(event, extra={"fields": fields})


def failure(event: str, error: BaseException, **fields: Any) -> None:
    """Log an unexpected error by its type and where it arose, without its message."""
    frames = [f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
    _LOG.error(event, extra={"fields": fields | {"error": type(error).__name__, "stack": frames}})
