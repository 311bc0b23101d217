"""The plain mean and the range of numeric columns, from which marginal means take their typical values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.executors.base import Shards

_GLANCE = 16  # rows, among which most columns already show a third value


@dataclass(frozen=True)
class _Spread:
    count: int
    total: float
    lowest: float
    highest: float
    values: frozenset[float] | None  # the distinct ones, if there are at most two

    def __add__(self, other: "_Spread") -> "_Spread":
        values = self.values | other.values if self.values and other.values else None
        return _Spread(
            count=self.count + other.count,
            total=self.total + other.total,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            values=values if values and len(values) <= 2 else None,
        )


def ranges_of(chunks: Shards[Chunk], names: Sequence[str]) -> dict[str, Any]:
    """Return a table of the columns that have any value. As in emmeans, the means ignore the rows' weights."""
    spreads = chunks.sum(partial(_spreads, names)) if names else {}
    return {
        "column": list(spreads),
        "mean": [spread.total / spread.count for spread in spreads.values()],
        "lowest": [spread.lowest for spread in spreads.values()],
        "highest": [spread.highest for spread in spreads.values()],
        "has_two_values": [len(spread.values or ()) == 2 for spread in spreads.values()],
    }


def _spreads(names: Sequence[str], chunk: Chunk) -> dict[str, _Spread]:
    spreads = {}
    for name in names:
        values = as_floats(chunk.columns[name])
        total = values.sum()
        if np.isnan(total):
            values = values[~np.isnan(values)]
            total = values.sum()
        if not len(values):
            continue
        ends = float(values.min()), float(values.max())
        has_only_ends = len(set(values[:_GLANCE].tolist())) <= 2 and np.isin(values, ends).all()
        spreads[name] = _Spread(len(values), float(total), *ends, frozenset(ends) if has_only_ends else None)
    return spreads
