"""Where the knots go. The choice is exact, and does not depend on how the rows are sharded."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import uniform
from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.executors.base import Shards

_STRIDE = 128
_CANDIDATES = 5000  # rows among which thin plate knots are chosen
_TIED_DISTANCES = 1e-8  # their relative difference


def quantile_knots(chunks: Shards[Chunk], name: str, rows: int, count: int) -> Array:
    """Return R's type 7 quantiles. Where those tie, return quantiles of the distinct values, or all of them."""
    positions = np.linspace(0, rows - 1, count)
    ranks = np.minimum(positions.astype(np.int64), rows - 2)
    sorted_columns = chunks.map(partial(_sorted, name=name))
    below, above = _order_statistics(sorted_columns, ranks).T
    share = positions - ranks
    knots = np.where(share == 1, above, below + share * (above - below))
    if (np.diff(knots) > 0).all() and len(np.unique([below, above])) >= count:
        return knots
    distinct = np.unique(np.concatenate(list(sorted_columns.each(np.unique))))
    return distinct if len(distinct) <= count else np.quantile(distinct, np.linspace(0, 1, count))


def _order_statistics(sorted_columns: Shards[Array], ranks: Array) -> Array:
    """Return the values at each rank and the next, without gathering the column.

    Every `_STRIDE`-th value of each shard places a rank to within a stride per shard. A second pass then fetches only
    the values between those limits.
    """
    thinned = np.sort(np.concatenate(list(sorted_columns.each(lambda values: values[::_STRIDE].copy()))))
    lows = thinned[ranks // _STRIDE]
    high_positions = np.minimum((ranks + 1) // _STRIDE + len(sorted_columns) + 1, len(thinned))
    highs = np.append(thinned, np.inf)[high_positions]
    by_shard = list(sorted_columns.each(partial(_between, lows=lows, highs=highs)))
    statistics = []
    for k, rank in enumerate(ranks):
        count_below = sum(counts[k] for counts, _ in by_shard)
        inside = np.sort(np.concatenate([values[k] for _, values in by_shard]))
        candidates = np.concatenate([lows[k : k + 1], inside, highs[k : k + 1]])
        first = rank - count_below + 1
        statistics.append(candidates[np.clip([first, first + 1], 0, len(candidates) - 1)])
    return np.array(statistics)


def _between(values: Array, lows: Array, highs: Array) -> tuple[Array, list[Array]]:
    """Return how many values are at or below each low, and those strictly between it and its high."""
    starts = np.searchsorted(values, lows, side="right")
    stops = np.searchsorted(values, highs)
    return starts, [values[start:stop].copy() for start, stop in zip(starts, stops, strict=True)]


def _sorted(chunk: Chunk, name: str) -> Array:
    values = np.sort(as_floats(chunk.columns[name]))
    return values[: np.searchsorted(values, np.nan)]


def spread_knots(chunks: Shards[Chunk], names: tuple[str, ...], rows: int, count: int, seed: int) -> Array:
    """Return rows that cover the data: from a seeded first one, each is the farthest from those before it."""

    def candidates(chunk: Chunk) -> Array:
        chosen = uniform(chunk.row_positions(), seed) * rows < max(_CANDIDATES, 10 * count)
        points = np.column_stack([as_floats(chunk.columns[name])[chosen] for name in names])
        return points[~np.isnan(points).any(axis=1)]

    points = np.unique(np.concatenate(list(chunks.each(candidates))), axis=0)
    if len(points) <= count:
        return points
    scaled = (points - points.mean(axis=0)) / np.where(points.std(axis=0), points.std(axis=0), 1.0)
    chosen = [int(np.random.default_rng(seed).integers(len(points)))]
    distances = np.full(len(points), np.inf)  # squared, to the nearest knot
    while len(chosen) < count:
        distances = np.minimum(distances, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        # Nearly equal distances are a tie, so that a change of units cannot alter the choice.
        is_farthest = distances >= (1 - _TIED_DISTANCES) * distances.max()
        chosen.append(int(is_farthest.argmax()))
    return points[sorted(chosen)]
