"""CSV and its relatives. `dialect` finds the header, `footer` finds the last row, and `blocks` parses the rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from linkfit.data.chunk import Chunk, ReadAs, Reader, reader_of
from linkfit.data.formats.base import Table
from linkfit.data.formats.blocks import NEWLINE, Block, block_bounds, long_line_error
from linkfit.data.formats.dialect import sniff
from linkfit.data.formats.footer import table_end
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import PlainFile
from linkfit.limits import MAX_LINE_BYTES

_BLOCK_BYTES = 16 << 20  # Blocks of up to this size are parsed side by side, and each becomes a chunk.
_HEAD_BYTES = 128 << 10
_FEWEST_LINES = 8  # The layout is judged from at least so many lines.


class DelimitedTable(Table):
    has_footer = True

    def __init__(
        self,
        file: PlainFile,
        options: ReadOptions,
        expected: Collection[str],
        is_transcribed: bool = False,
        keeps_blank_rows: bool = False,
    ) -> None:
        """Judge the layout of a UTF-8 file from its first and last lines.

        A file that `is_transcribed` was written from another format, so its separator says nothing. If that format has
        records and no layout, the file `keeps_blank_rows`: a row without values is still a row.
        """
        self._file = file
        self._keeps_blank_rows = keeps_blank_rows
        self._options = options
        self.label = file.label
        head = _head(file, _FEWEST_LINES + (options.skip_rows or 0))
        is_whole = len(head) == file.size
        self._dialect = dialect = sniff(head, is_whole, options, expected, file.label)
        self._stop = table_end(file, dialect, options.skip_footer, self._chunks_up_to)
        self.names = dialect.names
        self.row_names = dialect.row_names
        self.style = replace(dialect.style, separator=None) if is_transcribed else dialect.style
        self.is_empty = (dialect.start == file.size) if keeps_blank_rows else not dialect.sample
        self.may_hold_total = options.skip_footer is None
        self.cell_count = int(file.size / dialect.bytes_per_row * len(self.names))

    def readers(self, asked: Mapping[str, ReadAs]) -> list[Reader]:
        return [reader_of(block) for block in self._blocks(asked, self._stop)]

    def _chunks_up_to(self, end: int, names: Sequence[str]) -> Iterator[Chunk]:
        return (block() for block in self._blocks(dict.fromkeys(names, ReadAs()), end))

    def _blocks(self, asked: Mapping[str, ReadAs], end: int) -> list[Block]:
        may_have_points = self._options.decimal != ","
        numeric = frozenset(name for name in asked if may_have_points and asked[name].kind in ("auto", "numeric"))
        dialect = replace(self._dialect, sample=[])  # A block may travel to a worker, which needs no sample.
        wanted = tuple(asked)
        return [
            Block(self._file, start, stop, dialect, wanted, numeric, self._keeps_blank_rows, is_last=stop == end)
            for start, stop in block_bounds(self._file, dialect.start, end, _BLOCK_BYTES)
        ]


def _head(file: PlainFile, lines: int) -> bytes:
    """Return the start of the file, with at least so many lines below any comments."""
    head = file.head(_HEAD_BYTES)
    while len(head) < file.size:
        comments = head.count(b"\n#") if head.startswith(b"#") and len(head) < MAX_LINE_BYTES else 0
        line_breaks = max(head.count(b"\n"), head.count(b"\r"))
        if line_breaks - comments >= lines:
            break
        _refuse_long_lines(head, file)
        head = file.head(4 * len(head))
    _refuse_long_lines(head, file)
    return head


def _refuse_long_lines(head: bytes, file: PlainFile) -> None:
    if len(head) > MAX_LINE_BYTES and max(map(len, NEWLINE.split(head))) > MAX_LINE_BYTES:
        raise long_line_error(file)
