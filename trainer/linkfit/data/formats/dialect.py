"""How a delimited file is laid out, judged from its first lines."""

import codecs
import csv
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from linkfit.data.formats import header
from linkfit.data.formats.labelled_totals import is_labelled_total
from linkfit.data.formats.records import Record, Row, filled, lines_of, records
from linkfit.data.formats.separator import SAMPLE_ROWS, split_sample
from linkfit.data.formats.units import is_units_row
from linkfit.data.markers import markers_of
from linkfit.data.notation import MARK_OF_FORM, ORDER_OF_FORM, Style, shown_by
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import Form, form_of
from linkfit.limits import MAX_COLUMNS
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.names import fold

_SAMPLE_CELLS = 4000  # A wide table is sampled in fewer rows, since each cell costs several pattern matches.
_FEWEST_SAMPLE_ROWS = 5
_COMMENT = re.compile(r'"?#|```|\s*$')
_SEP_DECLARATION = re.compile(r'"?sep=([ -~\t])"?\s*', re.IGNORECASE)  # Excel reads a first line such as sep=;


@dataclass(frozen=True)
class Dialect:
    sep: str
    names: list[str]
    start: int  # The rows begin at this byte.
    float_columns: frozenset[str]  # These seem to hold plain decimal numbers.
    style: Style
    row_names: str | None
    bytes_per_row: float
    sample: list[Row]  # These are the first rows below the header.


class _TableStart(NamedTuple):
    names: list[str]
    row_names: str | None
    body: list[Row]
    lines_above_body: int


def sniff(head: bytes, is_whole: bool, options: ReadOptions, expected: Collection[str], label: str) -> Dialect:
    """Judge the layout from the file's first bytes, which are all of it if `is_whole`.

    From the top, a file may have a `sep=` line, comments, a title, a header, a row of units, and then its rows.
    `expected` holds names that the caller will ask for, which help to find the header.
    """
    bom_bytes = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    lines = lines_of(head[bom_bytes:].decode(errors="ignore"))
    if not is_whole:
        lines = lines[:-1]  # The last line may be cut short.
    skipped = options.skip_rows or 0
    sep = options.sep
    if declared := _declared_separator(lines):
        skipped = max(skipped, 1)
        sep = sep or declared
    wanted = set(map(fold, expected))
    try:
        comments = _comment_lines(lines[skipped:], sep, wanted) if options.skip_rows is None else 0
        sep, sample = split_sample(lines[skipped + comments :], sep, wanted)
    except csv.Error as error:
        raise DataError(f"Cannot read {label}: {error}.") from None
    if not sample:
        raise DataError(f"{label} is empty.")
    table = _table_start(sample, comments, options, wanted, label)
    text_above_body = "".join(lines[: skipped + table.lines_above_body])
    forms = _forms_by_column(table.names, table.body, options)
    return Dialect(
        sep=sep,
        names=table.names,
        start=bom_bytes + len(text_above_body.encode()),
        float_columns=frozenset(name for name in forms if _is_plain_decimal(forms[name])),
        style=_style(forms, sep if len(table.names) > 1 else None),
        row_names=table.row_names,
        bytes_per_row=len(head) / max(len(lines), 1),
        sample=table.body,
    )


def _declared_separator(lines: list[str]) -> str | None:
    declaration = _SEP_DECLARATION.fullmatch(lines[0]) if lines else None
    return declaration[1] if declaration and declaration[1] != '"' else None


def _table_start(
    sample: list[Record], comments: int, options: ReadOptions, wanted: set[str], label: str
) -> _TableStart:
    """Find the title, the header and the units in a sample that lies below so many lines of comments."""
    rows = [fields for _, fields in sample]
    # The first k rows end with line lines_above[k], which counts the comments too.
    lines_above = [comments, *(comments + end_line for end_line, _ in sample)]
    title = header.title_rows(sample, wanted) if options.skip_rows is None else 0
    if title_lines := lines_above[title]:
        warn(f"The first {title_lines} line(s) of {label} were skipped as a title. `skip_rows` sets how many.")
    first = rows[title]
    if len(first) > MAX_COLUMNS:
        raise LimitError(f"{label} has {len(first):,} columns, but the limit is {MAX_COLUMNS:,}.")
    sampled_rows = min(SAMPLE_ROWS, max(_FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS // len(first)))
    body = rows[title + 1 : title + sampled_rows]

    has_header = header.is_header(first, body, wanted) if options.header is None else options.header
    if not has_header:
        if options.header is None:
            warn(f"{label} seems to have no header, so its columns are C1, C2 and so on. `header` settles it.")
        names = [f"C{j + 1}" for j in range(header.width_of(first, body))]
        return _TableStart(names, None, [first, *body], title_lines)

    body_start = title + 1
    if options.skip_rows is None and len(body) > 1 and is_units_row(body[0], body[1:], options.missing):
        warn(f"The row below the header of {label} was skipped as units. Giving `skip_rows` keeps it.")
        body = body[1:]
        body_start += 1
    groups = rows[title - 1] if title else []
    names, row_names = header.names_of(header.with_groups(groups, first), body, label)
    return _TableStart(names, row_names, body, lines_above[body_start])


def _comment_lines(lines: list[str], sep: str | None, wanted: set[str]) -> int:
    """Count the leading lines that start with #. The last may be the header, as in "#id,amount", and is then kept."""
    comments = list(takewhile(_COMMENT.match, lines))
    while comments and not comments[-1].strip():
        comments.pop()
    if not comments:
        return 0
    sep, below = split_sample(lines[len(comments) :], sep, wanted)
    if not below:
        return 0
    first, *body = (fields for _, fields in below)
    if header.count_wanted(first, wanted) or header.names_columns(first, body):
        return len(comments)
    while comments and _count_fields(comments[-1], sep) == len(first):
        comments.pop()
    return len(comments)


def _count_fields(line: str, sep: str) -> int:
    return next((len(fields) for _, fields in records([line], sep)), 0)


def _forms_by_column(names: list[str], body: list[Row], options: ReadOptions) -> dict[str, set[Form]]:
    """Collect the forms of each column's cells, without those of notes and totals."""
    markers = markers_of(frozenset(options.missing))
    classify = markers.form_of if markers.texts else form_of
    rows = [row for row in body if filled(row) > 1 and not is_labelled_total(row)] or body
    return {name: {classify(row[j]) for row in rows if j < len(row)} for j, name in enumerate(names)}


def _is_plain_decimal(forms: set[Form]) -> bool:
    """Tell whether a column with these forms may be parsed as floats at once.

    Beside typed numbers, text such as 1.250 may still hold a thousand. And to some model, 007 may be a level.
    """
    if Form.CODE in forms:
        return False
    values = forms - {Form.MISSING, Form.LIKELY_MARKER}
    if Form.POINT in values:
        return all(form.is_number and not form.may_have_decimal_comma for form in values)
    return Form.TYPED in values and all(form.is_number and not form.has_point_or_comma for form in values)


def _style(forms_by_column: dict[str, set[Form]], separator: str | None) -> Style:
    value_forms = {
        name: forms
        for name, forms in forms_by_column.items()
        if Form.WORD not in forms and any(form.is_value for form in forms)
    }
    return Style(
        separator=separator,
        decimal_marks=shown_by(value_forms, MARK_OF_FORM),
        date_orders=shown_by(value_forms, ORDER_OF_FORM),
        has_typed_numbers=any(Form.TYPED in forms for forms in value_forms.values()),
    )
