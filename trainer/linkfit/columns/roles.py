"""Which rows a fit uses, and their response, weight, offset and cluster."""

from dataclasses import dataclass, replace

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, as_floats, is_missing
from linkfit.engine.shard import Shard
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Categorical, Coded
from linkfit_scorer.names import listing, quote

FOLD = "\0fold"  # the key under which a chunk holds its rows' folds; no column is called this
INVALID = "\0invalid"  # likewise, for a mask of the rows in which a derived column is invalid


@dataclass(frozen=True)
class Roles:
    """The columns that are not predictors."""

    y: str
    weights: str | None = None
    offset: str | None = None
    fold: str | None = None
    cluster: str | None = None  # for standard errors

    @property
    def names(self) -> list[str]:
        return [name for name in (self.y, self.weights, self.offset, self.fold, self.cluster) if name is not None]

    def weights_of(self, chunk: Chunk) -> Array | None:
        return None if self.weights is None else as_floats(chunk.columns[self.weights])

    def offset_of(self, chunk: Chunk) -> Array | None:
        return None if self.offset is None else as_floats(chunk.columns[self.offset])


def usable(chunk: Chunk, roles: Roles, complete: tuple[str, ...] = ()) -> Chunk:
    """The rows with a response, a weight above zero, no invalid value, and none missing in the `complete` columns."""
    keep = ~is_missing(chunk.columns[roles.y])
    if INVALID in chunk.columns:
        keep &= ~np.asarray(chunk.columns[INVALID])
    if (weights := roles.weights_of(chunk)) is not None:
        refuse(chunk, roles.weights, (weights < 0) | np.isinf(weights), "weights must be finite and not negative")
        keep &= weights > 0
    for name in complete:
        if name in chunk.columns:
            keep &= ~is_missing(chunk.columns[name])
    if (offset := roles.offset_of(chunk)) is not None:
        reason = "an offset must be a finite number. Drop the row, or give it a weight of 0"
        refuse(chunk, roles.offset, keep & ~np.isfinite(offset), reason)
    for name in filter(None, (roles.fold, roles.cluster)):
        refuse(chunk, name, keep & is_missing(chunk.columns[name]), "every row needs one. Fill it or drop the row")
    return chunk.where(keep)


def refuse(chunk: Chunk, name: str | None, is_bad: Array, reason: str) -> None:
    """Raise an error about the first bad row, if there is one."""
    if name is not None and is_bad.any():
        row = int(is_bad.argmax())
        shown = _shown(chunk.columns[name], row)
        raise DataError(f"Column {quote(name)} has {shown} in row {chunk.number_of(row)}, but {reason}.")


def _shown(cells: Cells, row: int) -> str:
    if is_missing(cells)[row]:
        return "no value"
    return quote(cells.levels[cells.codes[row]]) if isinstance(cells, Coded) else f"{as_floats(cells)[row]:g}"


def response_of(chunk: Chunk, name: str, classes: tuple[str, ...]) -> Array:
    """Return the response as floats, with classes numbered from 0."""
    cells = chunk.columns[name]
    if not classes:
        return as_floats(cells)
    if not isinstance(cells, Coded) and classes == ("0", "1"):
        y = as_floats(cells)
        reason = "a numeric response of two classes must be 0 or 1. List it in `categorical`, or choose another family"
        refuse(chunk, name, (y != 0) & (y != 1), reason)
        return y
    codes = Categorical(name, classes).codes(cells)
    refuse(chunk, name, codes < 0, f"the model's classes are {listing(classes)}")
    return codes.astype(np.float64)


def with_clusters(column: Categorical, shard: Shard, chunk: Chunk) -> Shard:
    return replace(shard, clusters=column.codes(chunk.columns[column.name]))


def uniform(numbers: Array, seed: int) -> Array:
    """A random number in [0, 1) for each row number, the same however the rows are sharded (SplitMix64)."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    z = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53
