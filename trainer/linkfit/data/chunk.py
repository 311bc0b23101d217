"""A run of rows, as readers give them and as designs take them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import DenseRows, SparseRows
from linkfit_scorer.model.columns import Coded

SHARD_ROWS = 131_072
_SHARD_VALUES = 4 << 20  # A wide table gets fewer rows in a shard, so that it holds about this many cells.
_FEWEST_SHARD_ROWS = 4096  # The limit on a shard's rows stops falling here, since each shard has a fixed cost.
_FEWEST_MATRIX_ROWS = 512  # That cost is for each separate column, so a matrix can be cut finer.
_PER_MATRIX_VALUE = 2  # It counts as so many cells, since a sparse one also has its column's number.
LARGEST_EXACT_INTEGER = 2**53  # Beyond this, float64 merges neighbouring whole numbers.

Kind = Literal["numeric", "date", "categorical"]


class ReadAs(NamedTuple):
    """How a column is wanted. "verbatim" keeps a file's text as it is, for ids."""

    kind: Kind | Literal["auto", "verbatim"] = "auto"
    levels: frozenset[str] = frozenset()  # These are real levels, even if they spell a missing value.


@dataclass(frozen=True, eq=False)
class Text(Coded):
    """Cells whose meaning is not decided yet."""

    is_declared: bool = False  # A typed format declared the cells as text. A CSV file declares nothing.
    has_numbers: bool = False  # Some cells were typed as numbers, so the column is not meant as text throughout.


@dataclass(frozen=True, eq=False)
class Factor(Coded):
    """Cells that their source holds as categorical."""

    is_ordered: bool = False


Cells = Array | Coded


@dataclass(frozen=True, eq=False)
class Chunk:
    """Holds `count` rows, column by column. `first_row` is the position of the first of them in the source."""

    columns: dict[str, Cells]
    count: int
    sparse: SparseRows | DenseRows = SparseRows()  # noqa: RUF009
    first_row: int = 0
    rows: Array | None = None  # Once some rows are left out, these are the positions of the rest in the source.
    blank_rows: int = 0  # So many blank rows of the source lay among these rows, and were left out.

    def row_positions(self) -> Array:
        """Return the position of each row in the source, counted from 0."""
        return np.arange(self.first_row, self.first_row + self.count) if self.rows is None else self.rows

    def number_of(self, row: int) -> int:
        """Return the number by which a message names the row, which counts from 1."""
        return 1 + int(self.first_row + row if self.rows is None else self.rows[row])

    def where(self, keep: Array) -> "Chunk":
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Array) -> "Chunk":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Chunk(columns, len(rows), self.sparse.take(rows), self.first_row, self.row_positions()[rows])

    def having(self, columns: dict[str, Cells]) -> "Chunk":
        """Return the chunk with these columns added or replaced."""
        return replace(self, columns=self.columns | columns)


Piece = Callable[[], Chunk]  # A piece is read when it is called, so that it can run on any thread or worker.
Reader = Callable[[], Iterable[Piece]]  # A reader yields, in order, the pieces of one stretch of a table.


def reader_of(piece: Piece) -> Reader:
    """Return a reader that yields just this piece. Unlike a lambda, it can be pickled."""
    return partial(list, [piece])


def spans(rows: int, width: int, matrix_width: int = 0) -> Iterator[slice]:
    """Split the rows into equal runs, whose number is a power of two.

    The runs depend only on the data's shape, so sums do not depend on the number of threads. `matrix_width` is the
    number of values that a row has in a matrix, beside its `width` separate columns.
    """
    rows_that_fit = _SHARD_VALUES // max(width + _PER_MATRIX_VALUE * matrix_width, 1)
    fewest_rows = _FEWEST_MATRIX_ROWS if matrix_width > width else _FEWEST_SHARD_ROWS
    most_rows = max(fewest_rows, min(SHARD_ROWS, rows_that_fit))
    fewest_runs = math.ceil(rows / most_rows)
    runs = 1 << max(0, fewest_runs - 1).bit_length()
    return (slice(rows * k // runs, rows * (k + 1) // runs) for k in range(runs))


def as_floats(values: Any) -> Array:
    """Return contiguous float64, with dates as days since 1970. A column that is so already is not copied."""
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return np.ascontiguousarray(values, np.float64)


def is_missing(cells: Cells) -> Array:
    return cells.codes < 0 if isinstance(cells, Coded) else np.isnan(cells)


def is_file_text(cells: Cells) -> bool:
    """Tell whether the cells come from a text file, where NA spells a missing value and 1.5 may be a number."""
    return isinstance(cells, Text) and not cells.is_declared


def small_codes(codes: Array, levels: Sequence[Any]) -> Array:
    """Return the codes in the smallest integer type that holds every level's code, and -1 for missing."""
    return codes.astype(np.min_scalar_type(-len(levels) - 1), copy=False)
