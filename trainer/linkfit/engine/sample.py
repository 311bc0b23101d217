"""An evenly spread sample of the rows, so that sorted data gives as good a one as any.

A few rows can hold most of a column's variance, as with a rare flag. All of those are kept, each with a smaller weight.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.allocator import return_freed_memory
from linkfit.engine.cpu.backend import shifted_sums
from linkfit.engine.executors.base import Shards
from linkfit.engine.shard import Shard

_RUN = 64  # Rows are taken in runs, since single rows would each cost a whole cache line.
_VARIANCE_MISMATCH = 0.3  # from which the sample may have too few or too many of a column's extreme rows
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
            self._drawn = Drawn(self._shards.map(partial(_thinned, stride=self.stride)), rows, sum(lengths))
        return self._drawn

    def free(self) -> None:
        if self._drawn is not None:
            self._drawn = None
            return_freed_memory()


def _evenly_spread(length: int, stride: int) -> Array:
    run_starts = np.arange(0, length, _RUN * stride)
    rows = (run_starts[:, None] + np.arange(_RUN)).ravel()
    return rows[rows < length]


def _thinned(shard: Shard, stride: int) -> Shard:
    rows = _evenly_spread(len(shard), stride)
    thinned = shard.take(rows)
    extreme = _extreme_rows(shard, thinned)
    if not 0 < len(extreme) <= len(rows):
        return thinned
    kept = np.union1d(rows, extreme)
    thinned = shard.take(kept)
    weights = np.where(np.isin(kept, extreme), len(rows) / len(shard), 1.0)
    return replace(thinned, weights=weights if thinned.weights is None else weights * thinned.weights)


def _extreme_rows(shard: Shard, thinned: Shard) -> Array:
    """Only the columns whose variance the sample gets wrong are searched."""
    layout = shard.layout
    if not (len(shard) and len(shard.stored)):
        return np.zeros(0, np.intp)
    _, means, mean_squares = shifted_sums(thinned.stored, np.full(len(thinned), 1 / len(thinned))).T
    variance_ratios = (mean_squares - means**2) / layout.scales**2
    is_extreme = np.zeros(len(shard), bool)
    for j in np.flatnonzero(abs(variance_ratios - 1) > _VARIANCE_MISMATCH):
        distance = _EXTREME * layout.scales[j]
        is_extreme |= shard.stored[j] > layout.centers[j] + distance
        is_extreme |= shard.stored[j] < layout.centers[j] - distance
    return np.flatnonzero(is_extreme)
