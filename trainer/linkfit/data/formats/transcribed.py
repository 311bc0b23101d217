"""JSON Lines and ARFF. Each is rewritten as CSV, so that its cells mean what they would mean there."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from linkfit.data.formats.delimited import DelimitedTable
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import with_typed_suffix
from linkfit.data.unpack import Plain
from linkfit.limits import MAX_LINE_BYTES
from linkfit_scorer.errors import DataError, LimitError

_ARFF_TEXT = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ARFF_ATTRIBUTE = re.compile(rf"@attribute\s+({_ARFF_TEXT}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_ARFF_CELL = re.compile(rf"\s*+((?:[0-9]+\s+)?(?:{_ARFF_TEXT})|[^,]*+)\s*,")
_ARFF_NUMBER = re.compile(r"[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?")


def as_csv(rows: Iterable[Iterable[Any]], file: Plain) -> Plain:
    def blocks() -> Iterator[bytes]:
        remaining = iter(rows)
        while batch := list(islice(remaining, 4096)):
            text = io.StringIO()
            csv.writer(text).writerows(batch)
            yield text.getvalue().encode(errors="replace")

    return Plain.holding(blocks(), file.name)


def numbered_lines(file: Plain) -> Iterator[tuple[int, str]]:
    with file.path.open(encoding="utf-8-sig") as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), 1):
            if len(line) > MAX_LINE_BYTES:
                raise LimitError(f"Line {number} of {file.label} is over the limit of {MAX_LINE_BYTES >> 20} MiB.")
            if line.strip():
                yield number, line.strip()


def read_json(file: Plain, options: ReadOptions, expected: Collection[str]) -> DelimitedTable:
    """One object per line, or one array of objects."""

    def objects() -> Iterator[dict[str, Any]]:
        is_array = file.head(4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")
        for number, line in [(1, file.path.read_text("utf-8-sig"))] if is_array else numbered_lines(file):
            try:
                parsed = json.loads(line)
            except (ValueError, RecursionError) as error:
                number += getattr(error, "lineno", 1) - 1
                raise DataError(f"Line {number} of {file.label} is not valid JSON.") from None
            for row in parsed if is_array else [parsed]:
                if not isinstance(row, dict):
                    raise DataError(f"Line {number} of {file.label} must hold JSON objects, one per row.")
                yield row

    names = list(dict.fromkeys(chain.from_iterable(objects())))
    rows = ([_json_cell(row.get(name)) for name in names] for row in objects())
    return _table(chain([names], rows), file, options, expected)


def _json_cell(value: Any) -> Any:
    if isinstance(value, float):
        return with_typed_suffix(value)
    return json.dumps(value) if isinstance(value, list | dict) else value


def read_arff(file: Plain, options: ReadOptions, expected: Collection[str]) -> DelimitedTable:
    lines = ((number, line) for number, line in numbered_lines(file) if not line.startswith("%"))
    names: list[str] = []
    nominal = {}
    is_numeric = []
    for _, line in lines:
        if attribute := _ARFF_ATTRIBUTE.fullmatch(line):
            names.append(_unquoted(attribute[1]))
            is_numeric.append(attribute[2].lower().startswith(("numeric", "real", "integer")))
            if attribute[2].startswith("{"):
                nominal[names[-1].strip()] = list(
                    map(_unquoted, _ARFF_CELL.findall(attribute[2][1:].rstrip("}") + ","))
                )
        elif line.lower() == "@data":
            break

    def row(number: int, line: str) -> list[str]:
        cells = _ARFF_CELL.findall(line.strip("{}") + ",")
        if line.startswith("{"):  # sparse: "index value" pairs, and the rest is 0 or the first level
            pairs = (cell.strip().partition(" ") for cell in cells)
            given = {index: value for index, _, value in pairs if index}
            zeros = [repr(nominal[name][0]) if name in nominal else "0" for name in names]
            cells = [given.pop(str(j), zero) for j, zero in enumerate(zeros)] + list(given)
        if len(cells) != len(names):
            raise DataError(f"Line {number} of {file.label} has {len(cells)} field(s), but {len(names)} are declared.")
        return list(map(_arff_cell, cells, is_numeric))

    table = _table(chain([names], (row(*line) for line in lines)), file, options, expected)
    table.factors = nominal
    return table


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
    return re.sub(r"\\(.)", lambda escape: {"n": "\n", "t": "\t", "r": "\r"}.get(escape[1], escape[1]), text[1:-1])


def _table(
    rows: Iterable[Iterable[Any]], file: Plain, options: ReadOptions, expected: Collection[str]
) -> DelimitedTable:
    """The first row holds the names, and there is no title or footer to look for."""
    as_written = options.changed(sep=",", header=True, skip_rows=0, skip_footer=options.skip_footer or 0)
    return DelimitedTable(as_csv(rows, file), as_written, expected, is_transcribed=True, keeps_blank_rows=True)
