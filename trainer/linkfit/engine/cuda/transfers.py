"""Moves the arrays in a nested value to or from the device, joined end to end, since each transfer has a fixed cost."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from linkfit.arrays import Array, on_host
from linkfit.engine.executors.base import map_leaves

T = TypeVar("T")

_MOST_JOINED_BYTES = 1 << 24  # A larger array goes alone: a copy of it would cost memory, and save no time.


def upload(cp: Any, value: T) -> T:
    return _moved(value, np.ndarray, lambda arrays: cp.asarray(_joined(np, arrays)))


def download(cp: Any, value: T) -> T:
    """This is where the host waits for a pass. An array with no axes comes back as a number."""
    copied = _moved(value, cp.ndarray, lambda arrays: on_host(_joined(cp, arrays)))
    return map_leaves(copied, lambda leaf: isinstance(leaf, np.ndarray), lambda array: array[()])


def _moved(value: T, array_type: type, transfer: Callable[[Sequence[Array]], Array]) -> T:
    def is_array(leaf: Any) -> bool:
        return isinstance(leaf, array_type)

    arrays: list[Array] = []
    map_leaves(value, is_array, arrays.append)
    copies = {}
    for batch in _batches(arrays):
        joined = transfer([arrays[position] for position in batch])
        start = 0
        for position in batch:
            original = arrays[position]
            copies[position] = joined[start : start + original.size].reshape(original.shape)
            start += original.size
    in_order = (copies[position] for position in range(len(arrays)))
    return map_leaves(value, is_array, lambda _: next(in_order))


def _batches(arrays: Sequence[Array]) -> list[list[int]]:
    """Return the positions of the arrays that make each transfer. Those of a batch are of one type."""
    alone = []
    by_type = defaultdict(list)
    for position, array in enumerate(arrays):
        if array.nbytes > _MOST_JOINED_BYTES:
            alone.append([position])
        else:
            by_type[array.dtype].append(position)
    return [*by_type.values(), *alone]


def _joined(library: Any, arrays: Sequence[Array]) -> Array:
    flat = [array.ravel() for array in arrays]
    return flat[0] if len(flat) == 1 else library.concatenate(flat)
