"""A progress line on standard error. It appears only on a terminal, and only once a task has proved slow."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from linkfit.progress import has_listener, listening

_DELAY_SECONDS = 0.5  # A task that ends sooner shows nothing.


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress that is reported within the block, unless something else already listens to it."""
    if has_listener() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    started = time.monotonic()
    bar = None

    def show(stage: str, fraction: float | None) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started > _DELAY_SECONDS:
            bar = stack.enter_context(_bar())
            bar.add_task("", total=None)
        if bar is None:
            return
        if fraction is None:
            bar.update(0, description=stage)
        else:
            bar.update(0, description=stage, total=1, completed=fraction)

    with ExitStack() as stack, listening(show):
        yield


def _bar() -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
