"""Where the rows of a delimited file end, above any totals and notes."""

import csv
import re
from dataclasses import dataclass, replace

from linkfit.data.formats.dialect import Dialect
from linkfit.data.formats.records import Row, filled, forms_in, is_value, lines_of, records, value_columns
from linkfit.data.formats.totals import adds_up, inner_total, is_labelled_mean, is_labelled_total, is_mean, label_column
from linkfit.data.spelling import Form, form_of
from linkfit.data.unpack import Plain
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_TAIL_BYTES = 64 << 10
_SURE_NOTE = re.compile(
    r"(?i)\s*((data )?sources?|(foot)?notes?|quelle|fuente|fonte|bron|anmerkung(en)?|hinweis|legend|stand)\s*:"
    r"|\s*(# |©|\(c\) |copyright\b|```|[-_=*]{3,}\s*$)"
)
_LIKELY_NOTE = re.compile(
    r"(?i)\s*([#*†‡¹²³]|[(\[]?[0-9a-z]{1,2}[)\]] |\(?[0-9,]+ (rows?|records?)\b|[^:]{2,30}: "
    r"|(sources?|(foot)?notes?|end of \w+)\W*$)"
)
_PROSE_WORDS = 5  # a cell with so many words is a sentence, and not a name in a row that was cut short


@dataclass(frozen=True)
class _TailRow:
    fields: Row
    start: int  # the byte after the row above
    follows_blank: bool


def table_end(file: Plain, dialect: Dialect, skip_footer: int | None) -> int:
    """The byte at which the rows end."""
    if skip_footer is not None:
        return _above(file, dialect, skip_footer) if skip_footer else file.size
    tail = _tail(file, dialect, _TAIL_BYTES)
    is_whole = file.size - dialect.start <= _TAIL_BYTES
    columns = value_columns([row for row in dialect.sample if filled(row) > 1] or dialect.sample)
    rows = [row.fields for row in tail]
    notes_start = _first_note(tail, dialect, columns)
    end = _first_summary(rows[:notes_start], is_whole, columns)
    for row in rows[end:notes_start]:
        label = next(cell.strip() for cell in row if form_of(cell) == Form.WORD)
        kind = "a total" if is_labelled_total(row) else "a mean"
        warn(f"The row {quote(label)} at the end of {file.label} was left out as {kind}. skip_footer=0 keeps it.")
    if notes_start < len(tail):
        warn(
            f"The last {len(tail) - notes_start} row(s) of {file.label}, from {quote(_text(rows[notes_start]))}, "
            "were skipped as notes. `skip_footer` sets how many."
        )
    if inner := inner_total(rows[:end] if is_whole else dialect.sample):
        warn(
            f"{file.label} has totals among its rows, such as {quote(inner)}, which count the other rows again. "
            "Delete them; skip_footer=0 says that they are data."
        )
    return tail[end].start if end < len(tail) else file.size


def _above(file: Plain, dialect: Dialect, count: int) -> int:
    length = _TAIL_BYTES
    while len(tail := _tail(file, dialect, length)) <= count and length < file.size:
        length *= 8
    if len(tail) < count:
        raise DataError(f"skip_footer is {count:,}, but {file.label} has only {len(tail):,} row(s).")
    return tail[-count].start


def _tail(file: Plain, dialect: Dialect, length: int) -> list[_TailRow]:
    start = max(dialect.start, file.size - length)
    lines = lines_of(file.read(start, file.size).decode(errors="surrogateescape"))
    if start > dialect.start:
        # The first line is cut, and a row begins only where an even number of quotes is left.
        cut = 1
        quotes = sum(line.count('"') for line in lines[cut:])
        while quotes % 2:
            quotes -= lines[cut].count('"')
            cut += 1
        start += _size(lines[:cut])
        lines = lines[cut:]
    rows = []
    line = 0
    try:
        for end, fields in records(lines, dialect.sep):
            rows.append(_TailRow(fields, start, follows_blank=not lines[line].strip(f" \t\r\n{dialect.sep}")))
            start += _size(lines[line:end])
            line = end
    except csv.Error:  # reading the rows reports it, with its line
        return []
    is_double_spaced = len(rows) > 2 and all(row.follows_blank for row in rows[1:])  # then a gap means nothing
    return [replace(row, follows_blank=False) for row in rows] if is_double_spaced else rows


def _size(lines: list[str]) -> int:
    return len("".join(lines).encode(errors="surrogateescape"))


def _first_note(tail: list[_TailRow], dialect: Dialect, columns: list[int]) -> int:
    """Notes begin with a line that looks like one, below the last row of data. A row that is just short is no note."""
    end = len(tail)
    while end and not _is_data(tail[end - 1].fields, dialect, columns):
        end -= 1
    return next((k for k in range(max(end, 1), len(tail)) if _begins_notes(tail[k], dialect, columns)), len(tail))


def _is_data(row: Row, dialect: Dialect, columns: list[int]) -> bool:
    width = len(dialect.names)
    forms = forms_in(row, columns)
    if width == 1 and not columns:
        return True
    if len(row) < width or filled(row[width:]) or filled(row) < min(2, width):
        return False
    if len(columns) > 1 and all(map(is_value, forms)):  # whatever its label looks like
        return True
    if _SURE_NOTE.match(_text(row)) and not _SURE_NOTE.match(_text(dialect.sample[0] if dialect.sample else [])):
        return False
    return sum(map(is_value, forms)) > forms.count(Form.WORD) if columns else 2 * filled(row) > width


def _begins_notes(row: _TailRow, dialect: Dialect, columns: list[int]) -> bool:
    text = _text(row.fields)
    if _SURE_NOTE.match(text):
        return True
    forms = forms_in(row.fields, columns)
    if any(map(is_value, forms)) or not re.search(r"[^\W\d]", text):
        return False
    if is_labelled_total(row.fields) and filled(row.fields) == 1:
        return True
    is_padded = len(row.fields) == len(dialect.names)
    if is_padded and dialect.sep != " " and (filled(row.fields) > 1 or not row.fields[0].strip()):
        return row.follows_blank and (Form.WORD in forms or _LIKELY_NOTE.match(text) is not None)
    # Where the first column holds text of this kind, the row may be data whose other cells are empty.
    first_cells = [one[0] for one in dialect.sample[:20] if filled(one) > 1]
    if is_padded and any(_LIKELY_NOTE.match(cell) or _is_prose(cell) for cell in first_cells):
        return False
    is_out_of_place = 0 in columns and len(text.split()) > 2
    return bool(_LIKELY_NOTE.match(text)) or _is_prose(text) or is_out_of_place or (row.follows_blank and not is_padded)


def _is_prose(text: str) -> bool:
    words = len(text.split())
    return words >= _PROSE_WORDS or (words > 2 and text.endswith("."))


def _text(row: Row) -> str:
    return " ".join(cell.strip() for cell in row if cell.strip())


def _first_summary(rows: list[Row], are_all: bool, columns: list[int]) -> int:
    """The position of a closing total, mean or both, or the number of rows."""
    has_mean_last = len(rows) > 2 and is_labelled_mean(rows[-1])
    above_mean = len(rows) - has_mean_last
    end = _first_total(rows[:above_mean], are_all, columns)
    if end < above_mean:
        has_mean_above = end > 2 and is_labelled_mean(rows[end - 1]) and is_mean(rows[end - 1], rows[: end - 1])
        return end - has_mean_above
    return above_mean if has_mean_last and is_mean(rows[-1], rows[:-1]) else len(rows)


def _first_total(rows: list[Row], are_all: bool, columns: list[int]) -> int:
    """The position of a closing total, or the number of rows. A firm that is called Total is a row like the others."""
    if len(rows) < 3 or (place := label_column(rows[-1])) is None:
        return len(rows)
    *above, last = rows
    if any(row[place : place + 1] == [last[place]] for row in above):  # a level, or one of several subtotals
        return len(rows)
    has_other_words = any(form_of(cell) == Form.WORD for j, cell in enumerate(last) if j != place)
    lacks_words = any(
        not cell.strip() and form_of(upper) == Form.WORD for cell, upper in zip(last, above[-1], strict=False)
    )
    is_out_of_place = place in columns or (lacks_words and not has_other_words)
    parts = [row for row in above if not (is_labelled_total(row) or is_labelled_mean(row))]
    return len(above) if is_out_of_place or adds_up(last, parts, are_all) else len(rows)
