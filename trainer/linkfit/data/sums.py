"""Finds a first or last row that holds the sums of the others, whatever its label."""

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


@dataclass(frozen=True)
class _Ends:
    first: float
    last: float
    total: float
    terms: int

    def __add__(self, later: "_Ends") -> "_Ends":
        return _Ends(self.first, later.last, self.total + later.total, self.terms + later.terms)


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
    terms = np.count_nonzero(np.nan_to_num(values[:_FIRST_ROWS]))
    return _Ends(float(values[0]), float(values[-1]), float(total), int(terms))


def _summed(ends: dict[str, _Ends], end: str) -> list[str]:
    """The columns in which this end is the sum of the other rows, if that is too much of a coincidence."""
    gaps = {
        name: abs(one.total - 2 * value) / abs(value)
        for name, one in ends.items()
        if (value := getattr(one, end)) and one.terms > _FEWEST_TERMS
    }
    exact = [name for name, gap in gaps.items() if gap < _EXACT]
    if len(exact) > 1 or any(ends[name].terms > _TERMS_BEYOND_CHANCE or len(ends) == 1 for name in exact):
        return exact
    near = [name for name, gap in gaps.items() if gap < _ROUNDED and ends[name].terms > _TERMS_BEYOND_CHANCE]
    return near if len(near) > 1 or len(near) == len(ends) else []
