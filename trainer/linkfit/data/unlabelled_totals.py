"""Finds a first or last row that holds the sums of the others, whatever its label.

The numbers are the only evidence here, so they must agree more closely than those of `labelled_totals`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit_scorer.names import listing

_EXACT = 1e-9  # a relative gap that only floating-point error explains
_ROUNDED = 2e-3  # and one that rounding for publication explains
_FEWEST_TERMS = 3  # non-zero values; fewer add up to another value by chance
_TERMS_BEYOND_CHANCE = 8  # with so many, one exact column is proof enough
_FIRST_ROWS = 1000  # in which the non-zero values are counted
_SMALL = 1000  # beyond this, whole numbers seldom add up to one of themselves by chance


@dataclass(frozen=True)
class _Ends:
    first: float
    last: float
    total: float
    terms: int
    largest: float  # the size of the largest value between the ends, in the first rows

    def __add__(self, later: "_Ends") -> "_Ends":
        largest = max(self.largest, later.largest)
        return _Ends(self.first, later.last, self.total + later.total, self.terms + later.terms, largest)


def warn_of_sums(chunks: Shards[Chunk], names: Sequence[str], rows: int, label: str) -> None:
    """`names` are the numeric columns."""
    ends = chunks.sum(lambda chunk: {name: _ends(chunk, name) for name in names if chunk.count})
    if _summed(ends, "last"):
        warn(
            f"The last row of {label}, row {rows:,}, is the sum of the others in {listing(_summed(ends, 'last'))}. "
            "If it is a total, leave it out with `skip_footer`; skip_footer=0 says that it is data."
        )
    elif _summed(ends, "first"):
        warn(
            f"The first row of {label} is the sum of the others in {listing(_summed(ends, 'first'))}. "
            "If it is a total, delete it; skip_footer=0 says that it is data."
        )


@np.errstate(all="ignore")
def _ends(chunk: Chunk, name: str) -> _Ends:
    values = as_floats(chunk.columns[name])
    total = values.sum()
    if np.isnan(total):
        total = np.nansum(values)
    sizes = abs(np.nan_to_num(values[:_FIRST_ROWS]))
    largest = sizes[1:-1].max(initial=0)
    return _Ends(float(values[0]), float(values[-1]), float(total), int(np.count_nonzero(sizes)), float(largest))


def _is_ordinary(value: float, ends: _Ends) -> bool:
    """Small whole numbers of either sign, such as -1 and 1, often add up to one of themselves."""
    return value.is_integer() and abs(value) <= min(ends.largest, _SMALL)


def _summed(ends: dict[str, _Ends], end: str) -> list[str]:
    """The columns in which this end is the sum of the other rows, if that is too much of a coincidence."""
    gaps = {
        name: abs(one.total - 2 * value) / abs(value)
        for name, one in ends.items()
        if (value := getattr(one, end)) and one.terms > _FEWEST_TERMS and not _is_ordinary(value, one)
    }
    exact = [name for name, gap in gaps.items() if gap < _EXACT]
    if len(exact) > 1 or any(ends[name].terms > _TERMS_BEYOND_CHANCE or len(ends) == 1 for name in exact):
        return exact
    near = [name for name, gap in gaps.items() if gap < _ROUNDED and ends[name].terms > _TERMS_BEYOND_CHANCE]
    return near if len(near) > 1 or len(near) == len(ends) else []
