"""Starts a kernel on the rows of a block. The host does not wait for it."""

from typing import Any

import numpy as np

THREADS = 256  # in a block; formulas.cu needs a power of two, and has room for no more
_MOST_BLOCKS = 1024  # enough to fill a device; each flushes its shared table once


def launch(kernel: Any, rows: int, vectors: int, *arguments: Any) -> None:
    """CuPy checks no argument against the kernel's parameters, so each number is given its exact type here."""
    blocks = min(-(-rows // THREADS), _MOST_BLOCKS)
    kernel((blocks, vectors), (THREADS,), tuple(map(_typed, arguments)))


def _typed(argument: Any) -> Any:
    if isinstance(argument, int):
        return np.int64(argument)
    return np.float64(argument) if isinstance(argument, float) else argument
