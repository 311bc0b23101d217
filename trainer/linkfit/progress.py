"""How a fit tells whoever runs it what it is doing, and what it finds doubtful."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_doubts: ContextVar[tuple[list[str], bool] | None] = ContextVar("fit_warnings", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep  # noqa: PTH120


class FitWarning(UserWarning):
    """A fit is doubtful, or its data had to be adjusted. The model keeps the message in `warnings`."""


def report(stage: str, fraction: float | None = None) -> None:
    if listener := _listener.get():
        listener(stage, fraction)


def relaying(prefix: str, fraction: float) -> Listener:
    """A listener for one part of a larger task, which passes that part's stages on."""
    outer = _listener.get()
    return lambda stage, _: outer(f"{prefix}: {stage}", fraction) if outer else None


def is_heard() -> bool:
    return _listener.get() is not None


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    """Raise a FitWarning, once per fit, and record it."""
    recorded, aloud = _doubts.get() or ([], True)
    if message in recorded:
        return
    recorded.append(message)
    if aloud:
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):  # point at the user's own line
            level, frame = level + 1, frame.f_back
        warnings.warn(message, FitWarning, stacklevel=level)


def recorded_warnings() -> list[str]:
    return (_doubts.get() or ([], True))[0]


@contextmanager
def recording_warnings(aloud: bool = True) -> Iterator[list[str]]:
    recorded: list[str] = []
    token = _doubts.set((recorded, aloud))
    try:
        yield recorded
    finally:
        _doubts.reset(token)
