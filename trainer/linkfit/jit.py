"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

inlined: Callable[[F], F] = numba.njit(inline="always")
# Arithmetic in the order written, even inside a kernel that may reassociate.
strict: Callable[[F], F] = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


def kernel(function: F) -> F:
    # Reassociation lets sums use SIMD. NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache, as on a read-only file system
        return numba.njit(**options)(function)
