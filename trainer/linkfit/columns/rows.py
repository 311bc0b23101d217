"""The rows that a fit can use, with what is known of their columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from linkfit.columns.inputs import levels_of
from linkfit.columns.roles import Roles
from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import Chunk
from linkfit.data.evidence import Reading
from linkfit.engine.executors.base import Shards
from linkfit_scorer.model.columns import Categorical


@dataclass(frozen=True, eq=False)
class UsableRows:
    chunks: Shards[Chunk]
    roles: Roles
    readings: dict[str, Reading]
    source_count: int  # of all the source's rows, usable or not
    summarize: Callable[[Chunk], Summaries]
    summaries: Summaries  # the sum of that over the chunks

    @property
    def count(self) -> int:
        return self.summaries.rows

    @property
    def weight(self) -> float:
        return self.summaries.weight

    def resampled(self, chunks: Shards[Chunk]) -> "UsableRows":
        """Return other rows of the same columns, such as a fold's."""
        return replace(self, chunks=chunks, summaries=chunks.sum(self.summarize))

    def categorical(self, name: str) -> Categorical:
        """Return a column of groups, folds or classes, in which nothing is imputed."""
        reading = self.readings[name]
        levels = levels_of(name, self.summaries.categorical[name], reading)
        return Categorical(name, levels, decimal_comma=reading.decimal == ",")

    def description(self, names: list[str]) -> dict[str, Any]:
        """Return a table of these columns, for reports."""
        numeric = self.summaries.numeric
        categorical = self.summaries.categorical
        return {
            "column": names,
            "type": [self.readings[name].kind for name in names],
            "missing": [self.summaries.missing(name) for name in names],
            "mean": [numeric[name].mean if name in numeric else math.nan for name in names],
            "sd": [numeric[name].sd if name in numeric else math.nan for name in names],
            "levels": [len(categorical[name].by_level()) if name in categorical else None for name in names],
        }
