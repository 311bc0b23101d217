"""Advice to glibc's allocator. With any other, these do nothing."""

import ctypes
import sys
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_temporaries() -> None:
    """Reuse a pass's temporaries. Mapped afresh each time, their page faults cost more than the arithmetic.

    These are the thresholds that glibc would reach by itself, unless a variable pins them, as Dask's workers do.
    """
    if mallopt := _glibc("mallopt"):
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """What a thread has freed is otherwise kept for that thread alone."""
    if malloc_trim := _glibc("malloc_trim"):
        malloc_trim(0)


def _glibc(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
