"""The summary of each column of a stored frame. It is made chunk by chunk, from values that add up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.columns.summaries import LevelWeights, moments
from linkfit.data.chunk import as_floats
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.model.columns import Coded

_TOP_LEVELS = 20  # A summary names so many of the commonest levels.


@dataclass(frozen=True)
class _Range:
    lowest: float
    highest: float

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(min(self.lowest, other.lowest), max(self.highest, other.highest))


def summarize(cells: Any) -> dict[str, Any]:
    """Count the levels of one chunk's column, or take the moments and the range of its numbers."""
    if isinstance(cells, Coded):
        codes = cells.codes[cells.codes >= 0]
        return {"levels": LevelWeights(cells.levels, np.bincount(codes, minlength=len(cells.levels)), len(codes))}
    values = as_floats(cells)
    values = values[~np.isnan(values)]
    return {
        "moments": moments([values], np.ones(len(values)))[0],
        "range": _Range(values.min(initial=np.inf), values.max(initial=-np.inf)),
    }


def message(name: str, kind: str, summary: dict[str, Any], rows: int) -> pb.ColumnSummary:
    """Describe a column from the sum of its chunks' summaries."""
    if "levels" in summary:
        counts = summary["levels"].by_level()
        top_levels = sorted(counts, key=lambda level: (-counts[level], level))[:_TOP_LEVELS]
        missing = rows - summary["levels"].count
        return pb.ColumnSummary(name=name, type=kind, missing=missing, level_count=len(counts), top_levels=top_levels)
    column_moments = summary["moments"]
    if not column_moments.count:
        return pb.ColumnSummary(name=name, type=kind, missing=rows)
    return pb.ColumnSummary(
        name=name,
        type=kind,
        missing=rows - column_moments.count,
        minimum=summary["range"].lowest,
        maximum=summary["range"].highest,
        mean=column_moments.mean,
        standard_deviation=column_moments.sd,
    )
