"""A run of rows, as readers give them and as designs take them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import SparseRows
from linkfit_scorer.model.columns import Coded

SHARD_ROWS = 131_072
_SHARD_VALUES = 4 << 20

Kind = Literal["numeric", "date", "categorical"]


class ReadAs(NamedTuple):
    """How a column is wanted. "verbatim" keeps a file's text as it is, for ids."""

    kind: Kind | Literal["auto", "verbatim"] = "auto"
    levels: frozenset[str] = frozenset()  # that are real, even if they spell "missing"


@dataclass(frozen=True, eq=False)
class Text(Coded):
    """Cells whose meaning is not decided yet."""

    is_declared: bool = False  # as text, by a typed format; a CSV file declares nothing
    has_numbers: bool = False  # that were typed as numbers, so the column is not meant as text throughout


@dataclass(frozen=True, eq=False)
class Factor(Coded):
    """Cells that their source holds as categorical."""

    is_ordered: bool = False


Cells = Array | Coded


@dataclass(frozen=True, eq=False)
class Chunk:
    columns: dict[str, Cells]
    count: int
    sparse: SparseRows = SparseRows()  # noqa: RUF009
    first_row: int = 0
    rows: Array | None = None  # the rows' numbers in the source, once some are left out
    blank_rows: int = 0  # of the source, which lay among these rows and were left out

    def numbers(self) -> Array:
        return np.arange(self.first_row, self.first_row + self.count) if self.rows is None else self.rows

    def number_of(self, row: int) -> int:
        """As messages count rows: from 1."""
        return 1 + int(self.first_row + row if self.rows is None else self.rows[row])

    def where(self, keep: Array) -> "Chunk":
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Array) -> "Chunk":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Chunk(columns, len(rows), self.sparse.take(rows), self.first_row, self.numbers()[rows])

    def having(self, columns: dict[str, Cells]) -> "Chunk":
        return replace(self, columns=self.columns | columns)


Piece = Callable[[], Chunk]  # reads when called, so that it can run on any thread or worker
Reader = Callable[[], Iterable[Piece]]


def spans(rows: int, width: int) -> Iterator[slice]:
    """Equal runs of rows. They depend only on the data's shape, so sums do not depend on the number of threads."""
    most = max(4096, min(SHARD_ROWS, _SHARD_VALUES // max(width, 1)))
    count = 1 << max(0, -(-rows // most) - 1).bit_length()
    return (slice(rows * k // count, rows * (k + 1) // count) for k in range(count))


def as_floats(values: Any) -> Array:
    """Contiguous float64, with dates as days since 1970. Such a column is not copied."""
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return np.ascontiguousarray(values, np.float64)


def is_missing(cells: Cells) -> Array:
    return cells.codes < 0 if isinstance(cells, Coded) else np.isnan(cells)


def small_codes(codes: Array, levels: Sequence[Any]) -> Array:
    return codes.astype(np.min_scalar_type(-len(levels) - 1), copy=False)
