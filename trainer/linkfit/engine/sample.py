"""An evenly spread sample of the rows, so that sorted data gives as good a one as any.

A few rows can hold most of a column's variance, as with a rare flag. All of those are kept, each with a smaller weight,
unless they outnumber the sample.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.allocator import return_freed_memory
from linkfit.engine.cpu.backend import rows_of, shifted_sums
from linkfit.engine.executors.base import Shards
from linkfit.engine.executors.local import LocalShards
from linkfit.engine.shard import Shard

_RUN = 64  # Rows are taken in runs, since single rows would each cost a whole cache line.
_MERGED = 8  # shards of the sample that become one
_VARIANCE_MISMATCH = 0.2  # from which the sample may have too few or too many of a column's extreme rows
_DOMINANT_SHARE = 0.05  # of a column's sum of squares in the sample
_EXTREME = 6.0  # standard deviations


class Drawn(NamedTuple):
    shards: Shards[Shard]
    rows: int  # that were taken for their place, and so stand for others
    rows_in_all: int


class Sample:
    """About one row in `stride`. It is a copy of those rows, so it is drawn only when needed, and can be freed."""

    def __init__(self, shards: Shards[Shard], stride: int) -> None:
        self.stride = stride
        self._shards = shards
        self._drawn: Drawn | None = None

    def drawn(self) -> Drawn:
        if self._drawn is None:
            lengths = list(self._shards.each(len))
            rows = sum(len(_evenly_spread(length, self.stride)) for length in lengths)
            self._drawn = Drawn(_thinned_shards(self._shards, self.stride), rows, sum(lengths))
        return self._drawn

    def free(self) -> None:
        if self._drawn is not None:
            self._drawn = None
            return_freed_memory()


def _thinned_shards(shards: Shards[Shard], stride: int) -> Shards[Shard]:
    """A pass has a fixed cost for each shard, which would outweigh that of so few rows. So neighbours are merged."""
    if not isinstance(shards, LocalShards) or any(shard.sparse.values.size for shard in shards.shards):
        return shards.map(lambda shard: _thinned([shard], stride))
    parts = [shard for shard in shards.shards if len(shard)]
    size = max(min(_MERGED, len(parts) // 2), 1)
    groups = LocalShards([parts[first : first + size] for first in range(0, len(parts), size)], shards.threads)
    return groups.map(partial(_thinned, stride=stride))


def _evenly_spread(length: int, stride: int) -> Array:
    run_starts = np.arange(0, length, _RUN * stride)
    rows = (run_starts[:, None] + np.arange(_RUN)).ravel()
    return rows[rows < length]


def _thinned(shards: Sequence[Shard], stride: int) -> Shard:
    rows = [_evenly_spread(len(shard), stride) for shard in shards]
    thinned = rows_of(shards, rows)
    misjudged = _misjudged_columns(thinned)
    extreme = [_extreme_rows(shard, misjudged) for shard in shards] if len(misjudged) else []
    if not 0 < sum(map(len, extreme)) <= len(thinned):
        return thinned
    share = len(thinned) / sum(map(len, shards))
    kept = list(map(np.union1d, rows, extreme))
    weights = np.where(np.concatenate(list(map(np.isin, kept, extreme))), share, 1.0)
    thinned = rows_of(shards, kept)
    return replace(thinned, weights=weights if thinned.weights is None else weights * thinned.weights)


def _misjudged_columns(thinned: Shard) -> Array:
    """Return the stored columns whose variance the sample gets wrong, or owes to a few of its rows."""
    if not (len(thinned) and len(thinned.stored)):
        return np.zeros(0, np.intp)
    _, means, mean_squares = shifted_sums(thinned.stored, np.full(len(thinned), 1 / len(thinned))).T
    variance_ratios = (mean_squares - means**2) / thinned.layout.scales**2
    ranges = np.array([np.ptp(column) for column in thinned.stored]) / thinned.layout.scales
    has_dominant_row = ranges**2 > _DOMINANT_SHARE * len(thinned)
    return np.flatnonzero(has_dominant_row | (abs(variance_ratios - 1) > _VARIANCE_MISMATCH))


def _extreme_rows(shard: Shard, columns: Array) -> Array:
    layout = shard.layout
    is_extreme = np.zeros(len(shard), bool)
    for j in columns:
        distance = _EXTREME * layout.scales[j]
        is_extreme |= shard.stored[j] > layout.centers[j] + distance
        is_extreme |= shard.stored[j] < layout.centers[j] - distance
    return np.flatnonzero(is_extreme)
