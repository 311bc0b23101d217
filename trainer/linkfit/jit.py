"""How the kernels are compiled."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numba

from linkfit import kernel_cache

F = TypeVar("F", bound=Callable[..., Any])

_DECLARING = threading.Lock()

inlined: Callable[[F], F] = numba.njit(inline="always")
# Arithmetic in the order written, even inside a kernel that may reassociate.
strict: Callable[[F], F] = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


def kernel(function: F) -> F:
    # Reassociation lets sums use SIMD. NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    folder = kernel_cache.writable_folder()
    if folder is None:
        return numba.njit(**options)(function)
    # Numba reads this setting as a function is declared, so other libraries keep their own caches.
    with _DECLARING:
        of_others = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            return numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = of_others
