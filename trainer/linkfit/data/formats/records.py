"""The lines of delimited text, split into fields, and what a sample of such rows says about its columns."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from linkfit.data.spelling import Form, form_of
from linkfit.limits import MAX_LINE_BYTES

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
# What the columns hold is judged from so many rows and columns, since each cell costs several pattern matches.
_PROFILED_ROWS = 20
_PROFILED_COLUMNS = 200

Row = list[str]
Record = tuple[int, Row]  # This pairs the number of lines up to a row's end with the row's fields.


def lines_of(text: str) -> list[str]:
    return _LINE.findall(text)


def records(lines: Iterable[str], sep: str) -> Iterator[Record]:
    """Split the lines into fields, and leave out blank rows."""
    return ((end_line, fields) for end_line, fields in all_records(lines, sep) if any(map(str.strip, fields)))


def all_records(lines: Iterable[str], sep: str) -> Iterator[Record]:
    """Split the lines into fields. An empty line has none."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    if sep == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, fields) for fields in reader)


def filled(row: Row) -> int:
    """Count the cells that are not blank."""
    return sum(bool(field.strip()) for field in row)


def value_columns(rows: Sequence[Row]) -> list[int]:
    """Return the positions of the columns in which most of the first rows have a number or a date."""
    rows = rows[:_PROFILED_ROWS]
    columns = []
    width = max(map(len, rows), default=0)
    for j in range(min(width, _PROFILED_COLUMNS)):
        forms = [form_of(row[j]) for row in rows if j < len(row)]
        if sum(form.is_value for form in forms) > forms.count(Form.WORD):
            columns.append(j)
    return columns


def forms_in(row: Row, columns: Iterable[int]) -> list[Form]:
    return [form_of(row[j]) for j in columns if j < len(row)]
