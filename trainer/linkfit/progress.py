"""How a fit tells whoever runs it what it is doing, and what it warns of."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

Listener = Callable[[str, float | None], None]  # It is called with a stage, and the fraction done if that is known.


class _WarningLog(NamedTuple):
    messages: list[str]
    aloud: bool  # Each message is also issued as a Python warning.


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_warning_log: ContextVar[_WarningLog | None] = ContextVar("fit_warnings", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep  # noqa: PTH120


class FitWarning(UserWarning):
    """A fit is doubtful, or its data had to be adjusted. The model keeps the message in `warnings`."""


def report(stage: str, fraction: float | None = None) -> None:
    """Tell the listener, if there is one, which stage the fit has reached."""
    if listener := _listener.get():
        listener(stage, fraction)


def relaying(prefix: str, fraction: float) -> Listener:
    """Return a listener for one part of a larger task, which passes that part's stages on with the task's fraction."""
    outer = _listener.get()

    def relay(stage: str, _: float | None) -> None:
        if outer:
            outer(f"{prefix}: {stage}", fraction)

    return relay


def has_listener() -> bool:
    """Tell whether anyone is listening to the progress."""
    return _listener.get() is not None


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    """Issue a FitWarning, once per fit, and record it."""
    log = _current_log()
    if message in log.messages:
        return
    log.messages.append(message)
    if log.aloud:
        warnings.warn(message, FitWarning, stacklevel=_user_stacklevel())


def _user_stacklevel() -> int:
    """Return the `stacklevel` with which the caller's warning points at the first line outside linkfit."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    return level


def _current_log() -> _WarningLog:
    """Outside `recording_warnings`, every warning is issued and none is remembered."""
    return _warning_log.get() or _WarningLog([], aloud=True)


def recorded_warnings() -> list[str]:
    return _current_log().messages


@contextmanager
def recording_warnings(aloud: bool = True) -> Iterator[list[str]]:
    """Collect the block's warnings in the list that is yielded. Unless `aloud`, they are not issued."""
    log = _WarningLog([], aloud)
    token = _warning_log.set(log)
    try:
        yield log.messages
    finally:
        _warning_log.reset(token)
