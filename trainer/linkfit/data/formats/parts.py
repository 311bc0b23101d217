"""The files of a folder or an archive as the parts of one table."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.data.chunk import Cells, Chunk, Piece, ReadAs, Reader, Text
from linkfit.data.folders import Partition
from linkfit.data.formats.base import Table
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.spelling import with_typed_suffix
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import find_column, fold, listing

_COUNTER = re.compile(r"[0-9a-f-]*[0-9][0-9a-f-]*")  # This matches a part's number or id in its name.
_LISTED_FILES = 3  # A warning names at most so many files.
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+([eE][-+]?[0-9]{1,2})?|e[-+][0-9]{2})")


class PartitionedTable(Table):
    """A file, with the columns that its path gives."""

    def __init__(self, table: Table, partition: Partition) -> None:
        self._table = table.densified(table.names) if isinstance(table, ColumnTable) else table
        stored = set(map(fold, table.names))  # Polars keeps the columns in the files as well.
        self._partition = {name: value for name, value in partition.items() if fold(name) not in stored}
        self.names = [*table.names, *self._partition]
        self.label = table.label
        self.cell_count = table.cell_count
        self.row_names = table.row_names
        self.style = table.style
        self.factors = table.factors
        self.is_empty = table.is_empty
        self.has_footer = table.has_footer
        self.absent_value = table.absent_value

    def readers(self, asked: Mapping[str, ReadAs]) -> list[Reader]:
        stored = {name: name for name in asked if name not in self._partition}
        constants = {name: self._partition[name] for name in asked if name in self._partition}
        return _completed(self._table, stored, constants, asked)


def of_one_table(tables: list[Table], expected: Collection[str]) -> list[Table]:
    """Leave out empty parts, and files that hold something other than the main table, such as a list of codes."""
    tables = [table for table in tables if not table.is_empty] or tables[:1]
    if len(tables) == 1:
        return tables
    wanted = set(map(fold, expected))
    main = max(tables, key=lambda table: (len(wanted.intersection(map(fold, table.names))), table.cell_count))
    main_names = set(map(fold, main.names))
    parts: list[Table] = []
    others: list[Table] = []
    for table in tables:
        names = set(map(fold, table.names))
        shared = len(names & main_names)
        is_named_alike = _COUNTER.sub("0", table.label) == _COUNTER.sub("0", main.label)
        if is_named_alike and not shared:
            raise DataError(
                f"{table.label} and {main.label} have no column in common. Give each a header, or set header=False."
            )
        shares_most_columns = shared > min(len(names), len(main_names)) / 2
        has_all_wanted = bool(wanted) and wanted <= names
        if is_named_alike or shares_most_columns or has_all_wanted:
            parts.append(table)
        else:
            others.append(table)
    if others:
        left_out = ", ".join(table.label for table in others[:_LISTED_FILES])
        warn(
            f"{len(others)} file(s) were left out, because their columns are not those of {main.label}: {left_out}. "
            "To read one, give its own path."
        )
    return parts


def all_names(tables: Sequence[Table]) -> list[str]:
    """Return the columns of all parts, each as the first part that has it spells it."""
    names = list(tables[0].names)
    seen = set(map(fold, names)) if len(tables) > 1 else set()
    for table in tables[1:]:
        new = [] if table.names == names else [name for name in table.names if fold(name) not in seen]
        names += new
        seen.update(map(fold, new))
    return names


def readers_of(tables: Sequence[Table], asked: Mapping[str, ReadAs]) -> list[Reader]:
    """The parts may spell and order their columns differently, and may lack some."""
    if len(tables) == 1:
        return tables[0].readers(asked)
    readers = []
    first_file_lacking: dict[str, str] = {}
    for table in tables:
        available = dict.fromkeys(table.names)
        folded = set(map(fold, available))
        try:
            stored = {find_column(name, available): name for name in asked if fold(name) in folded}
        except DataError as error:
            raise DataError(f"In {table.label}: {error}") from None
        absent = [name for name in asked if fold(name) not in folded]
        if np.isnan(table.absent_value):
            first_file_lacking = dict.fromkeys(absent, table.label) | first_file_lacking
        readers += _completed(table, stored, dict.fromkeys(absent, table.absent_value), asked)
    if first_file_lacking:
        example = next(iter(first_file_lacking.values()))
        warn(
            f"Not all files have the column(s) {listing(first_file_lacking)}, "
            f"which are missing in the rows of {example} and its like."
        )
    return readers


def _completed(
    table: Table, stored: dict[str, str], constants: Mapping[str, str | float | None], asked: Mapping[str, ReadAs]
) -> list[Reader]:
    """Return readers that rename the table's columns as `stored` maps them, and add the constant columns."""
    asked_of_table = {stored_name: asked[name] for stored_name, name in stored.items()}
    if not asked_of_table:  # Some column must be read, to learn the number of rows.
        asked_of_table = {table.names[0]: ReadAs("verbatim")}
    readers = table.readers(asked_of_table)
    if not constants and all(stored_name == name for stored_name, name in stored.items()):
        return readers
    return [partial(_completed_pieces, reader, stored, constants) for reader in readers]


def _completed_pieces(
    reader: Reader, stored: dict[str, str], constants: Mapping[str, str | float | None]
) -> Iterator[Piece]:
    return (partial(_completed_chunk, piece, stored, constants) for piece in reader())


def _completed_chunk(piece: Piece, stored: dict[str, str], constants: Mapping[str, str | float | None]) -> Chunk:
    chunk = piece()
    columns = {name: chunk.columns[stored_name] for stored_name, name in stored.items()}
    columns |= {name: _repeated(value, chunk.count) for name, value in constants.items()}
    return replace(chunk, columns=columns)


def _repeated(value: str | float | None, count: int) -> Cells:
    """A program wrote the path, so a number in it has a decimal point, and NA is a level."""
    if not isinstance(value, str):
        return np.full(count, np.nan if value is None else value)
    is_decimal = _DECIMAL.fullmatch(value) is not None
    text = with_typed_suffix(float(value)) if is_decimal else value
    is_number = is_decimal or value.lstrip("-").isdigit()
    return Text(np.zeros(count, np.int8), [text], is_declared=not is_number)
