"""Where the knots go. The choice is exact, and does not depend on how the rows are sharded."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.quantiles import SortedColumn, Weighted, interpolated
from linkfit.columns.roles import uniform
from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.executors.base import Shards

_CANDIDATES = 5000  # rows among which thin plate knots are chosen
_TIED_DISTANCES = 1e-8  # their relative difference


def quantile_knots(chunks: Shards[Chunk], name: str, count: int) -> Array:
    """Return R's type 7 quantiles. Where those tie, return quantiles of the distinct values, or all of them."""
    column = SortedColumn.of(chunks.map(partial(_unweighted, name=name)))
    shares = np.linspace(0, 1, count)
    below, above, between = column.neighbours(shares)
    knots = interpolated(below, above, between)
    if (np.diff(knots) > 0).all() and len(np.unique([below, above])) >= count:
        return knots
    distinct = column.distinct()
    return distinct if len(distinct) <= count else np.quantile(distinct, shares)


def _unweighted(chunk: Chunk, name: str) -> Weighted:
    return Weighted(as_floats(chunk.columns[name]))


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
