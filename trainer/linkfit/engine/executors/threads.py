"""The threads that work on shards."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from linkfit.engine.allocator import keep_temporaries

T = TypeVar("T")
U = TypeVar("U")


_TASKS_PER_THREAD = 2  # So many are under way at once: enough to keep a thread busy, and few results in memory.


@cache
def available_threads() -> int:
    """Count the cores that this process may use, within a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpu_max = Path("/sys/fs/cgroup/cpu.max")
    if not cpu_max.exists():
        return cores
    fields = cpu_max.read_text().split()
    if not fields[0].isdigit():  # It is "max" if there is no quota.
        return cores
    quota, period = fields[:2]
    allowed_cores = math.ceil(int(quota) / int(period))
    return max(1, min(cores, allowed_cores))


def in_order(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Work like `map`, on a thread pool that runs only a little ahead of the consumer."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(_pool(threads).submit(function, item))
            if len(pending) > _TASKS_PER_THREAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="linkfit")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A forked child has none of the pool's threads.


class _BlasLimit:
    """BLAS's thread count is global, so the first fit to start lowers it and the last to end restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._original_threads: list[tuple[Any, int]] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._original_threads = [(library, library.num_threads) for library in _blas_libraries()]
                for library, _ in self._original_threads:
                    library.set_num_threads(1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    for library, threads in self._original_threads:
                        library.set_num_threads(threads)


@cache
def _blas_libraries() -> list[Any]:
    # SciPy brings a second BLAS, which must be loaded to be found.
    import scipy.linalg  # noqa: F401

    keep_temporaries()  # This function runs once in each process that fits, which suits the allocator's setting too.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


single_threaded_blas = _BlasLimit()
