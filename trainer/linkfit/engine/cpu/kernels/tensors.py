"""Kernels for tensors. `engine.shard` describes their runs of four columns."""

from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.four import Four, add_four
from linkfit.engine.shard import NO_MARGIN
from linkfit.jit import inlined, kernel

_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))  # Unsigned indices need no check for being negative.


class TensorColumns(NamedTuple):
    codes: Array
    margins: Array
    runs: Array


@inlined
def run_in_row(codes: Array, margins: Array, runs: Array, run: int, row: Any) -> tuple[Any, Four]:
    """Return the run's first column, and its four values."""
    multiplier = 1.0
    if runs[run, 3] != NO_MARGIN:
        multiplier = margins[np.uint64(runs[run, 3]), row]
    if runs[run, 4] != NO_MARGIN:
        multiplier *= margins[np.uint64(runs[run, 4]), row]
    last = np.uint64(runs[run, 2])
    column = codes[np.uint64(runs[run, 0]), row] + np.uint64(runs[run, 1])
    return column, (
        multiplier * margins[last, row],
        multiplier * margins[last + _ONE, row],
        multiplier * margins[last + _TWO, row],
        multiplier * margins[last + _THREE, row],
    )


@kernel
def tensor_times(tensors: TensorColumns, first: int, b: Array, eta: Array) -> None:
    """eta += the tensors' columns of the rows from `first` on, times b."""
    codes, margins, runs = tensors
    for run in range(len(runs)):
        for i in range(len(eta)):
            at, values = run_in_row(codes, margins, runs, run, np.uint64(first + i))
            eta[i] += (
                b[at] * values[0] + b[at + _ONE] * values[1] + b[at + _TWO] * values[2] + b[at + _THREE] * values[3]
            )


@kernel
def tensor_transposed(tensors: TensorColumns, first: int, residuals: Array, total: Array) -> None:
    """total += residuals times the tensors' columns."""
    codes, margins, runs = tensors
    for run in range(len(runs)):
        for i in range(len(residuals)):
            at, values = run_in_row(codes, margins, runs, run, np.uint64(first + i))
            add_four(total, at, residuals[i], values)
