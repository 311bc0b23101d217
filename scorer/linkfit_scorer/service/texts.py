"""Decodes a raw BYTES tensor without making a Python object per row, which would cost more than scoring it."""

import numpy as np

from linkfit_scorer.model.columns import Array, Coded

_LONGEST = 64  # Each 8 bytes of the longest text cost a pass over all rows, so longer texts are left to a loop.
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)  # Mask k keeps a word's first k bytes.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # This is 2^64 over the golden ratio, as in Fibonacci hashing.
_SLOT_BITS = 16  # The hash table has 2^16 slots.


def short_texts(raw: bytes, count: int) -> Coded | None:
    """Decode `count` short texts as codes and levels. Return None if the tensor holds anything else.

    Each text follows its length in four bytes. A short length stands out as one byte that is not 0 and three that are.
    """
    data = np.frombuffer(raw + bytes(_LONGEST + 8), np.uint8)
    is_zero = data[: len(raw)] == 0
    starts = np.flatnonzero(~is_zero[:-3] & is_zero[1:-2] & is_zero[2:-1] & is_zero[3:]) + 4
    lengths = data.take(starts - 4).astype(np.intp)
    ends = starts + lengths
    is_chain = len(starts) == count and starts[0] == 4 and ends[-1] == len(raw) and (starts[1:] == ends[:-1] + 4).all()
    if not is_chain or lengths.max() > _LONGEST:
        return None
    representatives = _representatives(_words(data, starts, lengths), lengths)
    is_level = representatives == np.arange(count)
    levels = [raw[start:end] for start, end in zip(starts[is_level].tolist(), ends[is_level].tolist(), strict=True)]
    return Coded((np.cumsum(is_level) - 1).take(representatives), levels)


def _words(data: Array, starts: Array, lengths: Array) -> list[Array]:
    """Read the texts as 64-bit integers. Array k holds bytes 8k to 8k + 7 of every text, with zeros past its end."""
    windows: np.ndarray = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))  # One starts at every byte.
    return [windows[starts + at] & _MASKS.take(lengths - at, mode="clip") for at in range(0, lengths.max(), 8)]


def _representatives(words: list[Array], lengths: Array) -> Array:
    """For each row, find a row with the same text.

    One row of each slot of a hash table stands for the others that equal it. A row that merely collides with it
    stands for itself, so a level may be listed twice.
    """
    hashes = lengths.astype(np.uint64)
    for word in words:
        hashes = (hashes + word) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    slots = ((hashes * _MIXER) >> np.uint64(64 - _SLOT_BITS)).astype(np.intp)
    rows = np.arange(len(lengths))
    row_in_slot = np.empty(1 << _SLOT_BITS, np.int32)
    row_in_slot[slots] = rows
    candidates = row_in_slot.take(slots)
    is_equal = lengths.take(candidates) == lengths
    for word in words:
        is_equal &= word.take(candidates) == word
    return np.where(is_equal, candidates, rows)
