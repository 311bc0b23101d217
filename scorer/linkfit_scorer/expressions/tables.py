"""The operations on codes. Like NumPy's own functions, each computes on arrays and is recorded on symbols."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linkfit_scorer.expressions.graph import Node
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.recording import Symbol


def cell(shape: Sequence[int], *codes: Value) -> Value:
    """Return the position of these codes, one for each axis, in a flattened table of that shape."""
    if isinstance(codes[0], Symbol):
        return codes[0].recorder.apply(Operation.CELL, *codes, attribute=tuple(shape))
    return codes[0] if len(codes) == 1 else row_major_position(shape, *codes)


def row_major_position(shape: Sequence[int], *codes: Value) -> Value:
    position = codes[0]
    for code, size in zip(codes[1:], shape[1:], strict=True):
        position = position * size + code
    return position


def interval(breaks: NDArray[Any], x: Value) -> Value:
    """Return how many of the ascending breaks are <= x."""
    if isinstance(x, Symbol):
        return x.recorder.apply(Operation.INTERVAL, x, attribute=breaks)
    return breaks.searchsorted(x, side="right")


def look_up(table: NDArray[Any], code: Value) -> Value:
    """Return table[..., code], for a table that is (codes,) or (predictors, codes)."""
    if isinstance(code, Symbol):
        nodes = (Node(Operation.LOOK_UP, code.positions, values) for values in np.atleast_2d(table))
        return Symbol(code.recorder, [code.recorder.add(node) for node in nodes])
    return table.take(int(code) if isinstance(code, float) else code, axis=-1)
