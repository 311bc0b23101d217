"""A progress line on standard error. It appears only on a terminal, and only once a task has proved slow."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from linkfit.progress import is_heard, listening

_PATIENCE = 0.5  # seconds


@contextmanager
def showing_progress() -> Iterator[None]:
    if is_heard() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    started, bar = time.monotonic(), None

    def show(stage: str, fraction: float | None) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started > _PATIENCE:
            bar = stack.enter_context(_bar())
            bar.add_task("", total=None)
        if bar is not None:
            bar.update(0, description=stage, **({} if fraction is None else {"total": 1, "completed": fraction}))

    with ExitStack() as stack, listening(show):
        yield


def _bar() -> Any:
    from rich import console, progress

    columns = progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    return progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
