"""Decodes a raw BYTES tensor without making a Python object per row, which would cost more than scoring it."""

import numpy as np

from linkfit_scorer.model.columns import Coded

_LONGEST = 64  # bytes
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_SLOT_BITS = 16


def short_texts(raw: bytes, count: int) -> Coded | None:
    """None unless the tensor is `count` short texts, whose lengths then stand out as a byte and three zeros."""
    data = np.frombuffer(raw + bytes(_LONGEST + 8), np.uint8)
    is_zero = data[: len(raw)] == 0
    starts = np.flatnonzero(~is_zero[:-3] & is_zero[1:-2] & is_zero[2:-1] & is_zero[3:]) + 4
    lengths = data.take(starts - 4).astype(np.intp)
    ends = starts + lengths
    is_chain = len(starts) == count and starts[0] == 4 and ends[-1] == len(raw) and (starts[1:] == ends[:-1] + 4).all()
    if not is_chain or lengths.max() > _LONGEST:
        return None
    # The eight bytes from every position on, so that a text becomes a few whole numbers.
    windows: np.ndarray = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    words = [windows[starts + at] & _MASKS.take(lengths - at, mode="clip") for at in range(0, lengths.max(), 8)]
    hashes = lengths.astype(np.uint64)
    for word in words:
        hashes = (hashes + word) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    slots = ((hashes * _MIXER) >> np.uint64(64 - _SLOT_BITS)).astype(np.intp)
    # One row of each slot stands for the others that equal it. A row that merely collides stands for itself.
    rows, owners = np.arange(count), np.empty(1 << _SLOT_BITS, np.int32)
    owners[slots] = rows
    owner = owners.take(slots)
    is_equal = lengths.take(owner) == lengths
    for word in words:
        is_equal &= word.take(owner) == word
    owner = np.where(is_equal, owner, rows)
    is_own = owner == rows
    levels = [raw[start:end] for start, end in zip(starts[is_own].tolist(), ends[is_own].tolist(), strict=True)]
    return Coded((np.cumsum(is_own) - 1).take(owner), levels)
