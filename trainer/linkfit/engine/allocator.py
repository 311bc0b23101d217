"""Advice to glibc's allocator. With any other, these do nothing."""

import ctypes
import sys
from typing import Any

# These are the numbers of mallopt's parameters, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGEST_HEAP_BLOCK = 32 << 20  # A larger block is mapped afresh each time.
_KEPT_FREE_BYTES = 64 << 20  # So much free memory stays at the top of the heap.


def keep_temporaries() -> None:
    """Reuse a pass's temporaries. Mapped afresh each time, their page faults cost more than the arithmetic.

    These are the thresholds that glibc would reach by itself, unless a variable pins them, as Dask's workers do.
    """
    if mallopt := _glibc("mallopt"):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


def return_freed_memory() -> None:
    """Give freed memory back to the system. What a thread has freed is otherwise kept for that thread alone."""
    if malloc_trim := _glibc("malloc_trim"):
        malloc_trim(0)


def _glibc(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
