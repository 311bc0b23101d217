"""Finds a first or last row that holds the sums of the others, whatever its label.

The numbers are the only evidence here, so they must agree more closely than those of `labelled_totals`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit_scorer.names import listing

_EXACT = 1e-9  # Floating-point error explains a relative gap up to this.
_ROUNDED = 2e-3  # Rounding for publication explains a relative gap up to this.
_FEWEST_TERMS = 3  # Fewer non-zero values than this add up to another value by chance.
_TERMS_BEYOND_CHANCE = 8  # With more non-zero values than this, one exact column is proof enough.
_FIRST_ROWS = 1000  # The non-zero values are counted in so many rows of each chunk.
_SMALL = 1000  # Beyond this, whole numbers seldom add up to one of themselves by chance.


@dataclass(frozen=True)
class _ColumnSummary:
    """Holds a column's first and last values, and the total of all its values, which includes those two."""

    first: float
    last: float
    total: float
    terms: int  # So many of the first rows are not zero.
    largest: float  # No value between the ends is larger than this in size, in the first rows.

    def __add__(self, later: "_ColumnSummary") -> "_ColumnSummary":
        largest = max(self.largest, later.largest)
        return _ColumnSummary(self.first, later.last, self.total + later.total, self.terms + later.terms, largest)


def warn_of_sums(chunks: Shards[Chunk], names: Sequence[str], rows: int, label: str) -> None:
    """Warn if the last or the first row is the sum of the others. `names` are the numeric columns."""
    columns = chunks.sum(lambda chunk: {name: _summarize(chunk, name) for name in names if chunk.count})
    if summed := _columns_summed_in("last", columns):
        warn(
            f"The last row of {label}, row {rows:,}, is the sum of the others in {listing(summed)}. "
            "If it is a total, leave it out with `skip_footer`; skip_footer=0 says that it is data."
        )
    elif summed := _columns_summed_in("first", columns):
        warn(
            f"The first row of {label} is the sum of the others in {listing(summed)}. "
            "If it is a total, delete it; skip_footer=0 says that it is data."
        )


@np.errstate(all="ignore")
def _summarize(chunk: Chunk, name: str) -> _ColumnSummary:
    values = as_floats(chunk.columns[name])
    total = values.sum()
    if np.isnan(total):
        total = np.nansum(values)
    sizes = abs(np.nan_to_num(values[:_FIRST_ROWS]))
    return _ColumnSummary(
        first=float(values[0]),
        last=float(values[-1]),
        total=float(total),
        terms=int(np.count_nonzero(sizes)),
        largest=float(sizes[1:-1].max(initial=0)),
    )


def _is_ordinary(value: float, column: _ColumnSummary) -> bool:
    """Small whole numbers of either sign, such as -1 and 1, often add up to one of themselves."""
    return value.is_integer() and abs(value) <= min(column.largest, _SMALL)


def _columns_summed_in(end: Literal["first", "last"], columns: dict[str, _ColumnSummary]) -> list[str]:
    """Return the columns in which this row is the sum of the other rows, if that is too much of a coincidence."""
    gaps = {}
    for name, column in columns.items():
        value = column.first if end == "first" else column.last
        if value and column.terms > _FEWEST_TERMS and not _is_ordinary(value, column):
            # If the value is the sum of the others, the total of all is twice the value.
            gaps[name] = abs(column.total - 2 * value) / abs(value)
    beyond_chance = {name for name in gaps if columns[name].terms > _TERMS_BEYOND_CHANCE}
    exact = [name for name, gap in gaps.items() if gap < _EXACT]
    if len(exact) > 1 or len(exact) == len(columns) or beyond_chance.intersection(exact):
        return exact
    near = [name for name, gap in gaps.items() if gap < _ROUNDED and name in beyond_chance]
    return near if len(near) > 1 or len(near) == len(columns) else []
