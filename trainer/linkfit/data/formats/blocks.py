"""Cuts delimited text into blocks of whole rows, and parses one block into a chunk.

PyArrow parses a clean block. One that it refuses or might misread goes to the slower, more tolerant csv module,
which also finds the line to blame.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv

from linkfit.data.chunk import Cells, Chunk, Text, small_codes
from linkfit.data.formats.arrow import cells_of
from linkfit.data.formats.dialect import Dialect
from linkfit.data.formats.records import Row, all_records, lines_of
from linkfit.data.unpack import PlainFile, line_at
from linkfit.limits import MAX_LINE_BYTES
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.model.cells import MISSING_SPELLINGS

NEWLINE = re.compile(rb"\r\n|\r|\n")

_USUAL_ROW_BYTES = 64 << 10  # The end of a row is looked for in so many bytes first, and then up to the limit.
_COUNTED_BYTES = 512 << 10  # Quotes are counted in so many bytes at a time, which keeps the temporary small.
_PARSED_BYTES = 1 << 20  # PyArrow parses so many bytes of a block at a time, so that they stay in cache.
_FEWEST_PARSED_ROWS = 100  # It takes more bytes if the rows are long, since it refuses a row that does not fit.
_MANY_VALUES = 1000  # With more distinct texts than this, it pays to try them all as whole numbers at once.
_WHOLE_NUMBER_LINES = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,14})\n)*+")  # A float holds 15 digits exactly.
_SENTINEL = "\0end"


def long_line_error(file: PlainFile) -> LimitError:
    return LimitError(f"{file.label} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")


def block_bounds(file: PlainFile, start: int, end: int, most_bytes: int) -> Iterator[tuple[int, int]]:
    """Cut the bytes from `start` to `end` into blocks of about equal size, at line breaks outside quotes."""
    block_count = math.ceil(max(end - start, 1) / most_bytes)
    length = (end - start) // block_count + 1
    while start + length < end:
        data = file.read(start, min(end, start + length + _USUAL_ROW_BYTES))
        stop = _row_end(data, length)
        if stop is None:
            data = file.read(start, min(end, start + length + MAX_LINE_BYTES))
            stop = _row_end(data, length)
        if stop is None and start + len(data) == end:
            break
        if stop is None:  # A lone quote, as in 5" pipe, encloses nothing.
            newline = NEWLINE.search(data, length)
            if newline is None:
                raise long_line_error(file)
            stop = newline.end()
        yield start, start + stop
        start += stop
    yield start, end


def _count_quotes(data: bytes, start: int, stop: int) -> int:
    """NumPy counts several times faster than bytes.count, and lets other threads run."""
    if data.find(b'"', start, stop) < 0:
        return 0
    view = np.frombuffer(data, np.uint8)[start:stop]
    stretches = (view[at : at + _COUNTED_BYTES] for at in range(0, len(view), _COUNTED_BYTES))
    return sum(int(np.count_nonzero(stretch == ord('"'))) for stretch in stretches)


def _row_end(data: bytes, earliest: int) -> int | None:
    """Return the end of the first line break from `earliest` on that has an even number of quotes before it."""
    quotes = 0
    counted_up_to = 0
    for newline in NEWLINE.finditer(data, earliest):
        quotes += _count_quotes(data, counted_up_to, newline.start())
        counted_up_to = newline.start()
        if quotes % 2 == 0:
            return newline.end()
    return None


@dataclass(frozen=True)
class Block:
    """Stands for the rows between two bytes of a file. Calling it parses their `wanted` columns."""

    file: PlainFile
    start: int
    stop: int
    dialect: Dialect
    wanted: tuple[str, ...]
    numeric: frozenset[str]  # These columns may be parsed as numbers at once.
    keeps_blank_rows: bool
    is_last: bool = False

    def __call__(self) -> Chunk:
        data = self.file.read(self.start, self.stop)
        quotes = _count_quotes(data, 0, len(data))
        if self._suits_arrow(data, quotes):
            # If a column that seemed to hold floats has other text, the second attempt reads every column as text.
            likely_floats = self.numeric & self.dialect.float_columns
            for floats in dict.fromkeys([likely_floats, frozenset()]):
                try:
                    chunk = self._parse_with_arrow(data, floats, is_quoted=quotes > 0)
                except pa.ArrowInvalid:
                    continue
                if self.keeps_blank_rows or not self._has_blank_row(chunk, data):
                    return chunk
        return self._parse_with_csv(data)

    def _suits_arrow(self, data: bytes, quotes: int) -> bool:
        """PyArrow would misread runs of spaces, a lone column's blank lines, a lone quote, or a space before one."""
        sep = self.dialect.sep.encode()
        if sep == b" " or len(self.dialect.names) <= 1 or quotes % 2:
            return False
        has_space_before_quote = quotes > 0 and b" " in data and sep + b' "' in data
        return not has_space_before_quote

    def _has_blank_row(self, chunk: Chunk, data: bytes) -> bool:
        """The bytes are searched only if some row is empty in all the columns that were parsed."""
        blank_row = rb"(?m)(^|\r)[ \t\"%b]+\r?($|\r)" % re.escape(self.dialect.sep.encode())
        return _has_row_without_values(chunk) and re.search(blank_row, data) is not None

    def _parse_with_arrow(self, data: bytes, floats: frozenset[str], is_quoted: bool) -> Chunk:
        parsed_bytes = max(_PARSED_BYTES, int(_FEWEST_PARSED_ROWS * self.dialect.bytes_per_row))
        read_options = pyarrow.csv.ReadOptions(
            use_threads=False,
            column_names=self.dialect.names,
            block_size=min(parsed_bytes, len(data) + 1),
        )
        parse_options = pyarrow.csv.ParseOptions(delimiter=self.dialect.sep, newlines_in_values=is_quoted)
        convert_options = pyarrow.csv.ConvertOptions(
            column_types={name: pa.float64() if name in floats else pa.string() for name in self.wanted},
            include_columns=self.wanted,
            null_values=sorted(MISSING_SPELLINGS),
            check_utf8=False,
        )
        table = pyarrow.csv.read_csv(pa.py_buffer(data), read_options, parse_options, convert_options)
        return Chunk({name: self._cells(name, table.column(name)) for name in self.wanted}, table.num_rows)

    def _cells(self, name: str, column: pa.ChunkedArray) -> Cells:
        """Many plain whole numbers need no closer look, so they become floats here."""
        cells = cells_of(name, column, is_declared=False)
        if not isinstance(cells, Text) or name not in self.numeric:
            return cells
        if len(cells.levels) <= _MANY_VALUES or not _are_whole_numbers(cells.levels):
            return cells
        numbers = [np.nan if text in MISSING_SPELLINGS else float(text) for text in cells.levels]
        return cells.mapped(np.array(numbers), np.nan)

    def _parse_with_csv(self, data: bytes) -> Chunk:
        rows, blank_rows = self._split_rows(data)
        position = {name: j for j, name in enumerate(self.dialect.names)}
        columns: dict[str, Cells] = {name: _as_text([row[position[name]] for row in rows]) for name in self.wanted}
        return Chunk(columns, len(rows), blank_rows=blank_rows)

    def _split_rows(self, data: bytes) -> tuple[list[Row], int]:
        """Return the fields of each row, and the number of blank rows that were left out from among them."""
        width = len(self.dialect.names)
        rows = []
        lines_read = 0
        blank_rows = 0
        closing_blank_rows = 0  # These lie below the last row so far.
        # An unclosed quote would swallow the rest of the block. It shows by swallowing the sentinel too.
        sentinel_line = _SENTINEL + "\n"
        lines = [*lines_of(data.decode()), "\n", sentinel_line]
        try:
            for end_line, fields in all_records(lines, self.dialect.sep):
                if fields == [_SENTINEL]:
                    break
                if any(field.strip() for field in fields) or self._is_missing_row(lines[end_line - 1]):
                    if fields[-1].endswith(sentinel_line):
                        raise self._line_error(lines_read, "has a quote that is never closed")
                    if len(fields) < width or any(field.strip() for field in fields[width:]):
                        fault = f"has {len(fields)} field(s), but the table has {width} columns"
                        raise self._line_error(lines_read, fault)
                    rows.append(fields)
                    closing_blank_rows = 0
                elif max(len(fields), 1) >= width:  # The blank line is wide enough to be a row.
                    blank_rows += 1
                    closing_blank_rows += 1
                lines_read = end_line
        except csv.Error as error:
            raise self._line_error(lines_read, f"cannot be read ({error})") from None
        # Blank rows below the table move no other row. The line before the sentinel is not part of the file.
        not_counted = closing_blank_rows if self.is_last else int(width == 1)
        return rows, blank_rows - not_counted

    def _is_missing_row(self, blank_line: str) -> bool:
        """Programs write the missing value of a lone column as two quotes, to tell it from an empty line."""
        if len(self.dialect.names) == 1:
            return blank_line.strip() == '""'
        return self.keeps_blank_rows and bool(blank_line.strip())

    def _line_error(self, lines_above: int, fault: str) -> DataError:
        number = line_at(self.file, self.start) + lines_above
        return DataError(
            f"Line {number} of {self.file.label} {fault}. Correct it, or check `sep`, `skip_rows` and `skip_footer`."
        )


def _are_whole_numbers(texts: Sequence[str]) -> bool:
    """One match over the joined texts is much faster than a match for each."""
    present = [text for text in texts if text not in MISSING_SPELLINGS]
    if not _WHOLE_NUMBER_LINES.fullmatch("\n".join(present) + "\n"):
        return False
    return "\n" not in "".join(present)


def _as_text(cells: list[str]) -> Text:
    position: dict[str, int] = {}
    codes = np.array([position.setdefault(cell, len(position)) for cell in cells], int)
    return Text(small_codes(codes, list(position)), list(position))


def _has_row_without_values(chunk: Chunk) -> bool:
    is_blank = np.ones(chunk.count, bool)
    for cells in chunk.columns.values():
        if isinstance(cells, Text):
            is_blank &= cells.mapped(np.array([not level.strip() for level in cells.levels], bool), True)
        else:
            is_blank &= np.isnan(cells)  # type: ignore[arg-type]
        if not is_blank.any():
            return False
    return True
