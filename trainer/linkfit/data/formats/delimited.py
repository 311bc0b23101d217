"""CSV and its relatives. The file is cut into blocks of whole rows, which are parsed side by side.

PyArrow parses a clean block. One that it refuses or might misread goes to the slower, more tolerant csv module,
which also finds the line to blame.
"""

import csv
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from linkfit.data.chunk import Cells, Chunk, ReadAs, Reader, Text, small_codes
from linkfit.data.formats.arrow import cells_of
from linkfit.data.formats.base import Table
from linkfit.data.formats.dialect import Dialect, sniff
from linkfit.data.formats.footer import table_end
from linkfit.data.formats.records import all_records, lines_of
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import Plain, line_at
from linkfit.limits import MAX_LINE_BYTES
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.model.cells import MISSING_SPELLINGS

_BLOCK_BYTES = 16 << 20
_PARSED_BYTES = 1 << 20  # at a time within a block, so that they stay in cache
_HEAD_BYTES = 128 << 10
_NEWLINE = re.compile(rb"\r\n|\r|\n")
_MANY_VALUES = 1000
_FEWEST_LINES = 8  # from which the layout is judged


class DelimitedTable(Table):
    has_footer = True

    def __init__(
        self,
        file: Plain,
        options: ReadOptions,
        expected: Collection[str],
        is_transcribed: bool = False,
        keeps_blank_rows: bool = False,
    ) -> None:
        """`is_transcribed`: the file was written from another format, so its separator says nothing.

        `keeps_blank_rows`: that format has records and no layout, so a row without values is still a row.
        """
        self._file = file
        self._keeps_blank_rows = keeps_blank_rows
        self._options = options
        self.label = file.label
        head = _head(file, _FEWEST_LINES + (options.skip_rows or 0))
        self._dialect = dialect = sniff(head, len(head) == file.size, options, expected, file.label)
        self._stop = table_end(file, dialect, options.skip_footer, self._chunks_up_to)
        self.names = dialect.names
        self.row_names = dialect.row_names
        self.style = replace(dialect.style, separator=None) if is_transcribed else dialect.style
        self.is_empty = dialect.start == file.size if keeps_blank_rows else not dialect.sample
        self.may_hold_total = options.skip_footer is None
        self.values = int(file.size / dialect.bytes_per_row * len(self.names))

    def readers(self, roles: Mapping[str, ReadAs]) -> list[Reader]:
        return [partial(list, [block]) for block in self._blocks(roles, self._stop)]

    def _chunks_up_to(self, end: int, names: Sequence[str]) -> Iterator[Chunk]:
        return (block() for block in self._blocks(dict.fromkeys(names, ReadAs()), end))

    def _blocks(self, roles: Mapping[str, ReadAs], end: int) -> list["_Block"]:
        is_plain = self._options.decimal != ","
        numeric = frozenset(name for name in roles if is_plain and roles[name].kind in ("auto", "numeric"))
        dialect = replace(self._dialect, sample=[])
        whole = _Block(self._file, 0, 0, dialect, tuple(roles), numeric, self._keeps_blank_rows)
        cuts = _cuts(self._file, dialect.start, end)
        return [replace(whole, start=start, stop=stop, is_last=stop == end) for start, stop in cuts]


def _head(file: Plain, lines: int) -> bytes:
    """The start of the file, with at least so many lines below any comments."""
    head = file.head(_HEAD_BYTES)
    while len(head) < file.size:
        comments = head.count(b"\n#") if head.startswith(b"#") and len(head) < MAX_LINE_BYTES else 0
        if max(head.count(b"\n"), head.count(b"\r")) - comments >= lines:
            break
        _check_line(max(map(len, _NEWLINE.split(head))), file)
        head = file.head(4 * len(head))
    _check_line(max(map(len, _NEWLINE.split(head))) if len(head) > MAX_LINE_BYTES else 0, file)
    return head


def _check_line(length: int, file: Plain) -> None:
    if length > MAX_LINE_BYTES:
        raise LimitError(f"{file.label} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")


def _cuts(file: Plain, start: int, size: int) -> Iterator[tuple[int, int]]:
    """Blocks of about equal size that end at a line break outside quotes."""
    length = (size - start) // -(-max(size - start, 1) // _BLOCK_BYTES) + 1
    while start + length < size:
        data = file.read(start, min(size, start + length + (1 << 16)))
        stop = _row_end(data, length)
        if stop is None:
            data = file.read(start, min(size, start + length + MAX_LINE_BYTES))
            stop = _row_end(data, length)
        if stop is None and start + len(data) == size:
            break
        if stop is None:  # a lone quote, as in 5" pipe, encloses nothing
            newline = _NEWLINE.search(data, length)
            _check_line(0 if newline else MAX_LINE_BYTES + 1, file)
            stop = newline.end() if newline else len(data)
        yield start, start + stop
        start += stop
    yield start, size


def _quotes(data: bytes, start: int, stop: int) -> int:
    """NumPy counts several times faster than bytes.count, and lets other threads run."""
    if data.find(b'"', start, stop) < 0:
        return 0
    view = np.frombuffer(data, np.uint8)[start:stop]
    return sum(int(np.count_nonzero(view[at : at + (1 << 19)] == ord('"'))) for at in range(0, len(view), 1 << 19))


def _row_end(data: bytes, least: int) -> int | None:
    quotes, counted = 0, 0
    for newline in _NEWLINE.finditer(data, least):
        quotes += _quotes(data, counted, newline.start())
        counted = newline.start()
        if quotes % 2 == 0:
            return newline.end()
    return None


@dataclass(frozen=True)
class _Block:
    file: Plain
    start: int
    stop: int
    dialect: Dialect
    wanted: tuple[str, ...]
    numeric: frozenset[str]  # columns that may be parsed as numbers at once
    keeps_blank_rows: bool
    is_last: bool = False

    def __call__(self) -> Chunk:
        data, sep = self.file.read(self.start, self.stop), self.dialect.sep.encode()
        quotes = _quotes(data, 0, len(data))
        is_tidy = sep != b" " and len(self.dialect.names) > 1
        if is_tidy and not (quotes % 2 or (quotes and b" " in data and sep + b' "' in data)):
            for floats in dict.fromkeys([self.numeric & self.dialect.float_columns, frozenset()]):
                try:
                    chunk = self._fast(data, floats, quotes > 0)
                except pa.ArrowInvalid:
                    continue
                blank_row = rb"(?m)(^|\r)[ \t\"%b]+\r?($|\r)" % re.escape(sep)
                if self.keeps_blank_rows or not (_may_have_blank_row(chunk) and re.search(blank_row, data)):
                    return chunk
        return self._tolerant(data)

    def _fast(self, data: bytes, floats: frozenset[str], is_quoted: bool) -> Chunk:
        size = max(_PARSED_BYTES, int(100 * self.dialect.bytes_per_row))
        types = {name: pa.float64() if name in floats else pa.string() for name in self.wanted}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, column_names=self.dialect.names, block_size=min(size, len(data) + 1)
            ),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.sep, newlines_in_values=is_quoted),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=self.wanted, null_values=sorted(MISSING_SPELLINGS), check_utf8=False
            ),
        )
        return Chunk({name: self._cells(name, table.column(name)) for name in self.wanted}, table.num_rows)

    def _cells(self, name: str, column: pa.ChunkedArray) -> Cells:
        cells = cells_of(name, column, is_declared=False)
        if isinstance(cells, Text) and name in self.numeric and len(cells.levels) > _MANY_VALUES:
            # Many plain whole numbers need no closer look.
            whole = [text for text in cells.levels if text not in MISSING_SPELLINGS]
            if re.fullmatch(r"(?:(?:0|-?[1-9][0-9]{0,14})\n)*+", "\n".join(whole) + "\n") and "\n" not in "".join(
                whole
            ):
                numbers = [np.nan if text in MISSING_SPELLINGS else float(text) for text in cells.levels]
                return cells.mapped(np.array(numbers), np.nan)
        return cells

    def _tolerant(self, data: bytes) -> Chunk:
        width = len(self.dialect.names)
        rows = []
        line = 0
        blank_rows = 0
        closing_blank_rows = 0  # below the last row so far
        # An unclosed quote would swallow the rest of the block; it shows by swallowing this sentinel too.
        lines = [*lines_of(data.decode()), "\n", "\0end\n"]
        try:
            for end, fields in all_records(lines, self.dialect.sep):
                if fields == ["\0end"]:
                    break
                if not (any(field.strip() for field in fields) or self._is_missing_row(lines[end - 1])):
                    could_be_row = max(len(fields), 1) >= width
                    blank_rows += could_be_row
                    closing_blank_rows += could_be_row
                    line = end
                    continue
                closing_blank_rows = 0
                if fields[-1].endswith("\0end\n"):
                    raise self._fault(lines, line, "has a quote that is never closed")
                if len(fields) < width or any(field.strip() for field in fields[width:]):
                    raise self._fault(lines, line, f"has {len(fields)} field(s), but the table has {width} columns")
                rows.append(fields)
                line = end
        except csv.Error as error:
            raise self._fault(lines, line, f"cannot be read ({error})") from None
        position = {name: j for j, name in enumerate(self.dialect.names)}
        columns: dict[str, Cells] = {name: _text([row[position[name]] for row in rows]) for name in self.wanted}
        # Blank rows below the table move no other row. The line before the sentinel is not the file's own.
        not_counted = closing_blank_rows if self.is_last else int(width == 1)
        return Chunk(columns, len(rows), blank_rows=blank_rows - not_counted)

    def _is_missing_row(self, blank_line: str) -> bool:
        """Programs write the missing value of a lone column as two quotes, to tell it from an empty line."""
        if len(self.dialect.names) == 1:
            return blank_line.strip() == '""'
        return self.keeps_blank_rows and bool(blank_line.strip())

    def _fault(self, lines: list[str], line: int, what: str) -> DataError:
        number = line_at(self.file, self.start) + line
        return DataError(
            f"Line {number} of {self.file.label} {what}. Correct it, or check `sep`, `skip_rows` and `skip_footer`."
        )


def _text(cells: list[str]) -> Text:
    position: dict[str, int] = {}
    codes = np.array([position.setdefault(cell, len(position)) for cell in cells], int)
    return Text(small_codes(codes, list(position)), list(position))


def _may_have_blank_row(chunk: Chunk) -> bool:
    blank = np.ones(chunk.count, bool)
    for cells in chunk.columns.values():
        if isinstance(cells, Text):
            blank &= cells.mapped(np.array([not level.strip() for level in cells.levels], bool), True)
        else:
            blank &= np.isnan(cells)  # type: ignore[arg-type]
        if not blank.any():
            return False
    return True
