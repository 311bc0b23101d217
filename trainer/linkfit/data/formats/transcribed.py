"""JSON Lines and ARFF. Each is rewritten as CSV, so that its cells mean what they would mean there."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from linkfit.data.formats.delimited import DelimitedTable
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import with_typed_suffix
from linkfit.data.unpack import PlainFile
from linkfit.limits import MAX_LINE_BYTES
from linkfit_scorer.errors import DataError, LimitError

_BATCH_ROWS = 4096  # So many rows are written at a time.
_HEAD_BYTES = 4096  # The bracket that opens a JSON array is looked for in so many bytes.
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_ARFF_TEXT = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ARFF_ATTRIBUTE = re.compile(rf"@attribute\s+({_ARFF_TEXT}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_ARFF_CELL = re.compile(rf"\s*+((?:[0-9]+\s+)?(?:{_ARFF_TEXT})|[^,]*+)\s*,")
_ARFF_NUMBER = re.compile(r"[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?")


def as_csv(rows: Iterable[Iterable[Any]], file: PlainFile) -> PlainFile:
    """Write the rows to a temporary CSV file, which messages will call by the name of `file`."""

    def blocks() -> Iterator[bytes]:
        remaining = iter(rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            text = io.StringIO()
            csv.writer(text).writerows(batch)
            yield text.getvalue().encode(errors="replace")

    return PlainFile.holding(blocks(), file.name)


def numbered_lines(file: PlainFile) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, stripped, with its number from 1."""
    with file.path.open(encoding="utf-8-sig") as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), 1):
            if len(line) > MAX_LINE_BYTES:
                raise LimitError(f"Line {number} of {file.label} is over the limit of {MAX_LINE_BYTES >> 20} MiB.")
            if line.strip():
                yield number, line.strip()


def read_json(file: PlainFile, options: ReadOptions, expected: Collection[str]) -> DelimitedTable:
    """Read one object per line, or one array of objects. A first pass collects the names of the columns."""
    names = list(dict.fromkeys(chain.from_iterable(_json_objects(file))))
    rows = ([_json_cell(row.get(name)) for name in names] for row in _json_objects(file))
    return _table(chain([names], rows), file, options, expected)


def _json_objects(file: PlainFile) -> Iterator[dict[str, Any]]:
    is_array = file.head(_HEAD_BYTES).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")
    documents = [(1, file.path.read_text("utf-8-sig"))] if is_array else numbered_lines(file)
    for number, document in documents:
        try:
            parsed = json.loads(document)
        except (ValueError, RecursionError) as error:
            number += getattr(error, "lineno", 1) - 1
            raise DataError(f"Line {number} of {file.label} is not valid JSON.") from None
        rows = parsed if is_array else [parsed]
        for row in rows:
            if not isinstance(row, dict):
                raise DataError(f"Line {number} of {file.label} must hold JSON objects, one per row.")
            yield row


def _json_cell(value: Any) -> Any:
    if isinstance(value, float):
        return with_typed_suffix(value)
    return json.dumps(value) if isinstance(value, list | dict) else value


class _Attributes(NamedTuple):
    """Holds what an ARFF header declares about the columns."""

    names: list[str]
    is_numeric: list[bool]
    levels: dict[str, list[str]]  # Only nominal columns have an entry.


def read_arff(file: PlainFile, options: ReadOptions, expected: Collection[str]) -> DelimitedTable:
    lines = ((number, line) for number, line in numbered_lines(file) if not line.startswith("%"))
    attributes = _arff_attributes(lines)
    width = len(attributes.names)

    def row(number: int, line: str) -> list[str]:
        cells = _ARFF_CELL.findall(line.strip("{}") + ",")
        if line.startswith("{"):
            cells = _dense_cells(cells, attributes)
        if len(cells) != width:
            raise DataError(f"Line {number} of {file.label} has {len(cells)} field(s), but {width} are declared.")
        return list(map(_arff_cell, cells, attributes.is_numeric))

    rows = (row(number, line) for number, line in lines)
    table = _table(chain([attributes.names], rows), file, options, expected)
    table.factors = attributes.levels
    return table


def _arff_attributes(lines: Iterator[tuple[int, str]]) -> _Attributes:
    """Consume the lines up to and including @data."""
    names = []
    is_numeric = []
    levels = {}
    for _, line in lines:
        if attribute := _ARFF_ATTRIBUTE.fullmatch(line):
            name = _unquoted(attribute[1])
            declared_type = attribute[2]
            names.append(name)
            is_numeric.append(declared_type.lower().startswith(("numeric", "real", "integer")))
            if declared_type.startswith("{"):
                listed = _ARFF_CELL.findall(declared_type[1:].rstrip("}") + ",")
                levels[name.strip()] = list(map(_unquoted, listed))
        elif line.lower() == "@data":
            break
    return _Attributes(names, is_numeric, levels)


def _dense_cells(sparse_cells: list[str], attributes: _Attributes) -> list[str]:
    """Expand "index value" pairs. A column that has none is 0, or its first level."""
    pairs = (cell.strip().partition(" ") for cell in sparse_cells)
    given = {index: value for index, _, value in pairs if index}
    defaults = [repr(attributes.levels[name][0]) if name in attributes.levels else "0" for name in attributes.names]
    cells = [given.pop(str(j), default) for j, default in enumerate(defaults)]
    # An index that no column has makes the row too long, which the caller reports.
    return cells + list(given)


def _arff_cell(cell: str, is_numeric: bool) -> str:
    """The format prescribes a decimal point."""
    text = "" if cell.strip() == "?" else _unquoted(cell)
    if is_numeric and _ARFF_NUMBER.fullmatch(text):
        return with_typed_suffix(float(text))
    return text


def _unquoted(text: str) -> str:
    text = text.strip()
    if len(text) < 2 or text[0] not in "'\"" or text[-1] != text[0]:
        return text
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), text[1:-1])


def _table(
    rows: Iterable[Iterable[Any]], file: PlainFile, options: ReadOptions, expected: Collection[str]
) -> DelimitedTable:
    """The first row holds the names, and there is no title or footer to look for."""
    as_written = options.changed(sep=",", header=True, skip_rows=0, skip_footer=options.skip_footer or 0)
    return DelimitedTable(as_csv(rows, file), as_written, expected, is_transcribed=True, keeps_blank_rows=True)
