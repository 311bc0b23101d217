"""Exact quantiles of a column that stays in its shards. They do not depend on how the rows are sharded."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.executors.base import Shards

_STRIDE = 256
_ROUNDING = 1e-12  # of a sum of weights, which depends on the order of its terms


class Weighted(NamedTuple):
    values: Array
    weights: Array | None = None


class _Sorted(NamedTuple):
    values: Array
    running_weights: Array | None  # that of the first 0, 1, 2... values; None if each value weighs 1

    def weight_of_first(self, counts: Array) -> Array:
        return counts.astype(float) if self.running_weights is None else self.running_weights[counts]


@dataclass(frozen=True, eq=False)
class SortedColumn:
    shards: Shards[_Sorted]

    @staticmethod
    def of(column: Shards[Weighted]) -> "SortedColumn":
        """Missing values are left out."""
        return SortedColumn(column.map(_sorted))

    @cached_property
    def weight(self) -> float:
        return float(self.weight_up_to(np.array([np.inf]))[0])

    def weight_up_to(self, limits: Array) -> Array:
        """Return the weight of the values that are at most each limit."""
        return self.shards.sum(partial(_weight_up_to, limits=limits))

    def next_above(self, limits: Array) -> Array:
        """Return the least value above each limit, or infinity."""
        return np.min(list(self.shards.each(partial(_next_above, limits=limits))), axis=0)

    def distinct(self) -> Array:
        return np.unique(np.concatenate(list(self.shards.each(_distinct))))

    def reaching(self, weights: Array) -> Array:
        """Return, for each weight, the least value up to which the column has that much.

        Every `_STRIDE`-th value of each shard brackets the answer. Only the values within the brackets are fetched.
        """
        marks = np.unique(np.concatenate([[-np.inf], *self.shards.each(_thinned)]))
        weight_at_marks = self.weight_up_to(marks)
        wanted = np.minimum(weights, weight_at_marks[-1]) * (1 - _ROUNDING)
        above = np.unique(np.searchsorted(weight_at_marks, wanted).clip(1, len(marks) - 1))
        inside = self.shards.each(partial(_between, lows=marks[above - 1], highs=marks[above]))
        candidates = np.unique(np.concatenate([marks[above], *inside]))
        return candidates[np.searchsorted(self.weight_up_to(candidates), wanted)]

    def neighbours(self, shares: Array) -> tuple[Array, Array, Array]:
        """Return the two values around each of R's type 7 quantiles, and how far between them it lies."""
        count = round(self.weight)
        positions = shares * (count - 1)
        ranks = np.minimum(np.floor(positions), max(count - 2, 0))
        below, above = np.split(self.reaching(np.concatenate([ranks + 1, ranks + 2])), 2)
        return below, above, positions - ranks

    def quantiles(self, shares: Array) -> Array:
        """Return R's type 7 quantiles, for a column without weights."""
        return interpolated(*self.neighbours(shares))


def interpolated(below: Array, above: Array, share: Array) -> Array:
    return np.where(share == 1, above, below + share * (above - below))


def _sorted(column: Weighted) -> _Sorted:
    if column.weights is None:
        values = np.sort(column.values)
        return _Sorted(values[: np.searchsorted(values, np.nan)], None)
    order = np.argsort(column.values)[: np.count_nonzero(~np.isnan(column.values))]
    return _Sorted(column.values[order], np.append(0.0, column.weights[order].cumsum()))


def _weight_up_to(shard: _Sorted, limits: Array) -> Array:
    return shard.weight_of_first(np.searchsorted(shard.values, limits, side="right"))


def _next_above(shard: _Sorted, limits: Array) -> Array:
    positions = np.searchsorted(shard.values, limits, side="right")
    return np.array([shard.values[at] if at < len(shard.values) else np.inf for at in positions])


def _distinct(shard: _Sorted) -> Array:
    return np.unique(shard.values)


def _thinned(shard: _Sorted) -> Array:
    """It starts from the largest value, so that the last mark has all the weight."""
    return shard.values[::-_STRIDE].copy()


def _between(shard: _Sorted, lows: Array, highs: Array) -> Array:
    """Return the values that lie strictly between a low and its high."""
    starts = np.searchsorted(shard.values, lows, side="right").tolist()
    stops = np.searchsorted(shard.values, highs).tolist()
    return np.concatenate([shard.values[start:stop] for start, stop in zip(starts, stops, strict=True)])


def value_range(values: Shards[Array]) -> tuple[float, float]:
    lows, highs = zip(*values.each(_ends), strict=True)
    return min(lows), max(highs)


def _ends(values: Array) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
