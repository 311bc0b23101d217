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
    """R's type 7 quantiles; where those tie, of the distinct values. With too few of those, all of them."""
    position = np.linspace(0, rows - 1, count)
    columns = chunks.map(partial(_sorted, name=name))
    below, above = _order_statistics(columns, np.minimum(position.astype(np.int64), rows - 2)).T
    share = position - np.minimum(np.floor(position), rows - 2)
    knots = np.where(share == 1, above, below + share * (above - below))
    if (np.diff(knots) > 0).all() and len(np.unique([below, above])) >= count:
        return knots
    distinct = np.unique(np.concatenate(list(columns.each(np.unique))))
    return distinct if len(distinct) <= count else np.quantile(distinct, np.linspace(0, 1, count))


def _order_statistics(columns: Shards[Array], ranks: Array) -> Array:
    """The values at each rank and the next. One pass brackets them, and a second fetches the brackets' insides."""
    marks = np.sort(np.concatenate(list(columns.each(lambda values: values[::_STRIDE].copy()))))
    lows = marks[ranks // _STRIDE]
    highs = np.append(marks, np.inf)[np.minimum((ranks + 1) // _STRIDE + len(columns) + 1, len(marks))]
    parts = list(columns.each(partial(_between, lows=lows, highs=highs)))
    found = []
    for k, rank in enumerate(ranks):
        inside = np.concatenate(
            [lows[k : k + 1], np.sort(np.concatenate([part[1][k] for part in parts])), highs[k : k + 1]]
        )
        first = rank - sum(part[0][k] for part in parts) + 1
        found.append(inside[np.clip([first, first + 1], 0, len(inside) - 1)])
    return np.array(found)


def _between(values: Array, lows: Array, highs: Array) -> tuple[Array, list[Array]]:
    starts, stops = np.searchsorted(values, lows, side="right"), np.searchsorted(values, highs)
    return starts, [values[start:stop].copy() for start, stop in zip(starts, stops, strict=True)]


def _sorted(chunk: Chunk, name: str) -> Array:
    values = np.sort(as_floats(chunk.columns[name]))
    return values[: np.searchsorted(values, np.nan)]


def spread_knots(chunks: Shards[Chunk], names: tuple[str, ...], rows: int, count: int, seed: int) -> Array:
    """Rows that cover the data: from a seeded first one, each is the farthest from those before it."""

    def candidates(chunk: Chunk) -> Array:
        chosen = uniform(chunk.numbers(), seed) * rows < max(_CANDIDATES, 10 * count)
        points = np.column_stack([as_floats(chunk.columns[name])[chosen] for name in names])
        return points[~np.isnan(points).any(axis=1)]

    points = np.unique(np.concatenate(list(chunks.each(candidates))), axis=0)
    if len(points) <= count:
        return points
    scaled = (points - points.mean(axis=0)) / np.where(points.std(axis=0), points.std(axis=0), 1.0)
    chosen, distances = [int(np.random.default_rng(seed).integers(len(points)))], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        # Nearly equal distances are a tie, so that a change of units cannot alter the choice.
        is_farthest = distances >= (1 - _TIED_DISTANCES) * distances.max()
        chosen.append(int(is_farthest.argmax()))
    return points[sorted(chosen)]
