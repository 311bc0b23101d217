"""How a delimited file is laid out, judged from its first lines."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from linkfit.data.options import ReadOptions
from linkfit.data.spelling import Form, form_of
from linkfit.limits import MAX_COLUMNS, MAX_LINE_BYTES
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.names import distinct, fold, listing

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie the first wins: commas and spaces also occur inside cells
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 4000
_MOST_TITLE_ROWS = 30
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")

Record = tuple[int, list[str]]  # the number of lines up to the record's end, and its fields


@dataclass(frozen=True)
class Dialect:
    sep: str
    names: list[str]
    start: int  # the byte at which the rows begin
    decimals: frozenset[str]  # columns that seem to hold plain decimal numbers
    decimal_mark: str | None
    row_names: str | None
    bytes_per_row: float


def lines_of(text: str) -> list[str]:
    return _LINE.findall(text)


def records(lines: Iterable[str], sep: str) -> Iterator[Record]:
    """Without blank rows."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    if sep == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, fields) for fields in reader if any(field.strip() for field in fields))


def sniff(head: bytes, is_whole: bool, options: ReadOptions, expected: Collection[str], label: str) -> Dialect:
    """`expected` holds names that the caller will ask for, which help to find the header."""
    bom = 3 if head.startswith(b"\xef\xbb\xbf") else 0
    lines = lines_of(head[bom:].decode(errors="ignore"))
    lines = lines if is_whole else lines[:-1]
    skipped, sep = options.skip_rows or 0, options.sep
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0], re.IGNORECASE)) and declared[1] != '"':
        skipped, sep = max(skipped, 1), sep or declared[1]
    wanted = set(map(fold, expected))
    try:
        samples = {
            one: list(islice(records(lines[skipped:], one), _SAMPLE_ROWS)) for one in ([sep] if sep else _SEPARATORS)
        }
    except csv.Error as error:
        raise DataError(f"Cannot read {label}: {error}.") from None
    sep = max(samples, key=lambda one: _plausibility(samples[one], one, wanted))
    rows = samples[sep]
    if not rows:
        raise DataError(f"{label} is empty.")
    if options.skip_rows is None and (title := _title_rows(rows, wanted)):
        warn(f"The first {rows[title - 1][0]} line(s) of {label} were skipped as a title. `skip_rows` sets how many.")
        skipped, rows = skipped + rows[title - 1][0], [(end - rows[title - 1][0], row) for end, row in rows[title:]]
    if len(rows[0][1]) > MAX_COLUMNS:
        raise LimitError(f"{label} has {len(rows[0][1]):,} columns, but the limit is {MAX_COLUMNS:,}.")
    first, body = rows[0][1], [fields for _, fields in rows[1 : max(5, _SAMPLE_CELLS // len(rows[0][1]))]]
    has_header = _is_header(first, body, wanted) if options.header is None else options.header
    if has_header:
        names, row_names = _names(first, body, label)
        skipped += rows[0][0]
    else:
        if options.header is None:
            warn(f"{label} seems to have no header, so its columns are C1, C2 and so on. `header` settles it.")
        body = [first, *body]
        names, row_names = [f"C{j + 1}" for j in range(_width(first, body))], None
    columns = {name: [row[j] for row in body if j < len(row)] for j, name in enumerate(names)}
    forms = {name: set(map(form_of, cells)) for name, cells in columns.items()}
    marks = {form for one in forms.values() if Form.WORD not in one for form in one} & {Form.POINT, Form.COMMA}
    return Dialect(
        sep,
        names,
        bom + len("".join(lines[:skipped]).encode()),
        frozenset(name for name, one in forms.items() if Form.POINT in one and max(one) <= Form.POINT_OR_GROUP),
        "." if marks == {Form.POINT} else "," if marks == {Form.COMMA} else None,
        row_names,
        len(head) / max(len(lines), 1),
    )


def _plausibility(rows: list[Record], sep: str, wanted: set[str]) -> tuple[float, ...]:
    """A separator is likelier the more expected names it reveals, and the more rows it splits alike."""
    if not rows:
        return (-1,)
    named = max(len(wanted.intersection(map(fold, fields))) for _, fields in rows[:_MOST_TITLE_ROWS])
    width, agreeing = Counter(len(fields) for _, fields in rows).most_common(1)[0]
    if width == 1 or (sep == " " and agreeing < 0.9 * len(rows)):
        return (named, 0.5 if width == 1 and agreeing == len(rows) and sep != " " else 0.0)
    has_header = any(len(fields) >= width - 1 > 0 and len(fields) > 1 for _, fields in rows[:1])
    share = (agreeing + (has_header and len(rows[0][1]) != width)) / len(rows)
    return (named, 0.6 if sep == " " else round(share, 1) + 0.2, has_header)


def _title_rows(rows: list[Record], wanted: set[str]) -> int:
    top = [fields for _, fields in rows[:_MOST_TITLE_ROWS]]
    filled = [sum(bool(field.strip()) for field in fields) for fields in top]
    named = [len(wanted.intersection(map(fold, fields))) for fields in top]
    full = max(sorted(filled)[len(filled) // 2], filled[-1])
    if max(named):
        return max(range(len(top)), key=lambda row: (named[row], min(filled[row], full - 1), -row))
    title = next(row for row, count in enumerate(filled) if count > full / 2 or count >= full)
    # Short lines of numbers are ragged rows, which must be reported rather than skipped.
    is_text = all(Form.WORD in map(form_of, fields[:50]) for fields in top[:title])
    return title if is_text and _is_header(top[title], top[title + 1 :], wanted) else 0


def _is_header(first: list[str], body: list[list[str]], wanted: set[str]) -> bool:
    if wanted.intersection(map(fold, first)):
        return True
    forms = [form_of(cell) for cell in first]
    below = [[row[j] for row in body if j < len(row)] for j in range(len(first))]
    is_numeric = [
        bool(kinds := set(map(form_of, cells[:20])) - {Form.MISSING, Form.DASH}) and Form.WORD not in kinds
        for cells in below
    ]
    if any(numeric and form == Form.WORD for numeric, form in zip(is_numeric, forms, strict=True)):
        return True
    if any(Form.WHOLE <= form < Form.WORD for form in forms):
        return False
    return not any(cell.strip() and cell in cells for cell, cells in zip(first, below, strict=True))


def _width(first: list[str], body: list[list[str]]) -> int:
    """Without the empty fields that trailing separators leave."""
    width = len(first)
    while not any(len(row) >= width and row[width - 1].strip() for row in [first, *body]):
        width -= 1
    return width


def _names(header: list[str], body: list[list[str]], label: str) -> tuple[list[str], str | None]:
    is_labelled = bool(body) and len({row[0] for row in body}) == len(body)
    is_short = all(len(row) == len(header) + 1 for row in body) and any(row[-1].strip() for row in body)
    if is_labelled and is_short and len(body) > 1 and form_of(body[0][0]) in (Form.WHOLE, Form.WORD):
        warn(f"The header of {label} is one name short, so the first column was taken as row names, as R writes them.")
        header = ["", *header]
    given = [unicodedata.normalize("NFC", name.strip()) for name in header[: _width(header, body)]]
    has_row_names = is_labelled and not given[0] and form_of(body[0][0]) != Form.POINT
    names = distinct(name or ("row_name" if has_row_names and not j else f"C{j + 1}") for j, name in enumerate(given))
    if renamed := [new for old, new in zip(given, names, strict=True) if old and old != new]:
        warn(f"The header of {label} repeats names. The later columns are called {listing(renamed)}.")
    return names, names[0] if has_row_names else None
