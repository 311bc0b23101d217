"""How a delimited file is laid out, judged from its first lines."""

import codecs
import csv
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple

from linkfit.data.formats import header
from linkfit.data.formats.labelled_totals import is_labelled_total
from linkfit.data.formats.records import Record, Row, filled, lines_of, records, value_columns
from linkfit.data.formats.units import is_units_row
from linkfit.data.markers import markers_of
from linkfit.data.notation import MARK_OF_FORM, ORDER_OF_FORM, Style, shown_by
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import Form, form_of
from linkfit.limits import MAX_COLUMNS
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, LimitError
from linkfit_scorer.names import fold

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie the first wins: commas and spaces also occur inside cells
_HIVE_SEPARATOR = "\x01"
_SAMPLE_ROWS = 200
_SAMPLE_ROWS_WITH_TITLE = 1200  # enough to reach the table below a title of a thousand lines
_SAMPLE_CELLS = 4000
_HEADER_ROWS = 30  # in which the expected names are looked for
# A separator's regularity is the share of rows that it splits alike, plus this, since punctuation is seldom chance.
_PUNCTUATION_BONUS = 0.2
# Text has spaces anyway, so they must split nearly all rows alike, and then lose to punctuation that splits half.
_LEAST_SHARE_FOR_SPACES = 0.9
_SPACES_REGULARITY = 0.6
_ONE_COLUMN_REGULARITY = 0.5  # a separator that never occurs loses to spaces that make a table
_COMMENT = re.compile(r'"?#|```|\s*$')


@dataclass(frozen=True)
class Dialect:
    sep: str
    names: list[str]
    start: int  # the byte at which the rows begin
    float_columns: frozenset[str]  # those that seem to hold plain decimal numbers
    style: Style
    row_names: str | None
    bytes_per_row: float
    sample: list[Row]  # the first rows


def sniff(head: bytes, is_whole: bool, options: ReadOptions, expected: Collection[str], label: str) -> Dialect:
    """`expected` holds names that the caller will ask for, which help to find the header."""
    bom = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    lines = lines_of(head[bom:].decode(errors="ignore"))
    lines = lines if is_whole else lines[:-1]
    skipped = options.skip_rows or 0
    sep = options.sep
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0], re.IGNORECASE)) and declared[1] != '"':
        skipped = max(skipped, 1)
        sep = sep or declared[1]
    wanted = set(map(fold, expected))
    try:
        comments = _comment_lines(lines[skipped:], sep, wanted) if options.skip_rows is None else 0
        sep, rows = _split(lines[skipped + comments :], sep, wanted)
    except csv.Error as error:
        raise DataError(f"Cannot read {label}: {error}.") from None
    if not rows:
        raise DataError(f"{label} is empty.")
    title = header.title_rows(rows, wanted) if options.skip_rows is None else 0
    title_lines = comments + (rows[title - 1][0] if title else 0)
    if title_lines:
        warn(f"The first {title_lines} line(s) of {label} were skipped as a title. `skip_rows` sets how many.")
    first = rows[title][1]
    if len(first) > MAX_COLUMNS:
        raise LimitError(f"{label} has {len(first):,} columns, but the limit is {MAX_COLUMNS:,}.")
    sampled = min(_SAMPLE_ROWS, max(5, _SAMPLE_CELLS // len(first)))
    body = [fields for _, fields in rows[title + 1 : title + sampled]]
    if header.is_header(first, body, wanted) if options.header is None else options.header:
        has_units = options.skip_rows is None and len(body) > 1 and is_units_row(body[0], body[1:], options.missing)
        if has_units:
            warn(f"The row below the header of {label} was skipped as units. Giving `skip_rows` keeps it.")
            body = body[1:]
        groups = rows[title - 1][1] if title else []
        names, row_names = header.names_of(header.with_groups(groups, first), body, label)
        skipped += comments + rows[title + has_units][0]
    else:
        if options.header is None:
            warn(f"{label} seems to have no header, so its columns are C1, C2 and so on. `header` settles it.")
        body = [first, *body]
        names = [f"C{j + 1}" for j in range(header.width_of(first, body))]
        row_names = None
        skipped += title_lines
    forms = _forms(names, body, options)
    return Dialect(
        sep=sep,
        names=names,
        start=bom + len("".join(lines[:skipped]).encode()),
        float_columns=frozenset(name for name in forms if _is_plain_decimal(forms[name])),
        style=_style(forms, sep if len(names) > 1 else None),
        row_names=row_names,
        bytes_per_row=len(head) / max(len(lines), 1),
        sample=body,
    )


def _comment_lines(lines: list[str], sep: str | None, wanted: set[str]) -> int:
    """The leading lines that start with #. The last of them may be the header, as in "#id,amount"."""
    comments = list(takewhile(_COMMENT.match, lines))
    while comments and not comments[-1].strip():
        comments.pop()
    if not comments:
        return 0
    sep, below = _split(lines[len(comments) :], sep, wanted)
    if not below:
        return 0
    first, *body = (fields for _, fields in below)
    if header.named(first, wanted) or header.names_columns(first, body):
        return len(comments)
    as_long_as_rows = takewhile(lambda line: len(next(records([line], sep), (0, []))[1]) == len(first), comments[::-1])
    return len(comments) - len(list(as_long_as_rows))


def _split(lines: list[str], sep: str | None, wanted: set[str]) -> tuple[str, list[Record]]:
    """The likeliest separator, and the first rows as it splits them."""
    if sep is None and lines and _HIVE_SEPARATOR in lines[0]:
        sep = _HIVE_SEPARATOR
    separators = [sep] if sep else [one for one in _SEPARATORS if one != "," or not _is_one_number_a_line(lines)]
    for count in (_SAMPLE_ROWS, _SAMPLE_ROWS_WITH_TITLE):
        samples = {one: list(islice(records(lines, one), count)) for one in separators}
        best = max(samples, key=lambda one: _plausibility(samples[one], one, wanted))
        rows = [fields for _, fields in samples[best]]
        if len(rows) < count:
            break
        if best != " " and len(set(map(len, rows))) == 1 and filled(rows[0]) > 1 and value_columns(rows):
            break
    return best, samples[best]


def _is_one_number_a_line(lines: list[str]) -> bool:
    """One name above numbers such as 2,5 is one column with a decimal comma."""
    if len(lines) < 2 or "," in lines[0] or form_of(lines[0]) != Form.WORD:
        return False
    return all(form_of(line) != Form.WORD for line in lines[1:_SAMPLE_ROWS])


class _Plausibility(NamedTuple):
    """Of a separator. Two are compared field by field, so a later field only breaks a tie."""

    expected_names: int
    regularity: float = 0.0
    has_header: bool = False
    has_no_notes: bool = False
    agreeing_rows: int = 0


def _plausibility(sample: list[Record], sep: str, wanted: set[str]) -> _Plausibility:
    """A separator is likelier the more expected names it reveals, and the more rows it splits alike."""
    if not sample:
        return _Plausibility(expected_names=-1)
    rows = [fields for _, fields in sample]
    table = _without_notes(rows)
    expected_names = max(header.named(row, wanted) for row in [*rows[:_HEADER_ROWS], *table[:_HEADER_ROWS]])
    widths = list(map(len, table))
    width = max(dict.fromkeys(widths), key=widths.count)
    agreeing = widths.count(width)
    if width == 1:
        is_one_column = agreeing == len(table) and sep != " "
        return _Plausibility(expected_names, _ONE_COLUMN_REGULARITY if is_one_column else 0.0)
    if sep == " " and agreeing < _LEAST_SHARE_FOR_SPACES * len(table):
        return _Plausibility(expected_names)
    # R's header is one name short of its rows.
    has_header = widths[0] > 1 and widths[0] >= width - 1
    share = (agreeing + (has_header and widths[0] != width)) / len(table)
    regularity = _SPACES_REGULARITY if sep == " " else round(share, 1) + _PUNCTUATION_BONUS
    return _Plausibility(expected_names, regularity, has_header, len(table) == len(rows), agreeing)


def _without_notes(rows: list[Row]) -> list[Row]:
    """The run of rows from a header to the last row of numbers below it, if there is one; else all rows."""
    if len(set(map(len, rows))) == 1:
        return rows
    runs: list[list[Row]] = [[]]
    for row in rows:
        if runs[-1] and len(row) != len(runs[-1][-1]):
            runs.append([])
        runs[-1].append(row)
    tables = [run for run in runs if len(run) > 2 and len(run[0]) > 1 and header.names_columns(run[0], run[1:])]
    return max(tables, key=len, default=rows)


def _forms(names: list[str], body: list[Row], options: ReadOptions) -> dict[str, set[Form]]:
    """Of each column's cells, without those of notes and totals."""
    markers = markers_of(frozenset(options.missing))
    form = markers.form_of if markers.texts else form_of
    rows = [row for row in body if filled(row) > 1 and not is_labelled_total(row)] or body
    return {name: {form(row[j]) for row in rows if j < len(row)} for j, name in enumerate(names)}


def _is_plain_decimal(forms: set[Form]) -> bool:
    """Beside typed numbers, text such as 1.250 may still hold a thousand. And to some model, 007 may be a level."""
    if Form.CODE in forms:
        return False
    values = forms - {Form.MISSING, Form.LIKELY_MARKER}
    if Form.POINT in values:
        return all(form.is_number and not form.may_have_decimal_comma for form in values)
    return Form.TYPED in values and all(form.is_number and not form.has_point_or_comma for form in values)


def _style(forms: dict[str, set[Form]], separator: str | None) -> Style:
    values = {name: own for name, own in forms.items() if Form.WORD not in own and any(form.is_value for form in own)}
    has_typed_numbers = any(Form.TYPED in own for own in values.values())
    return Style(separator, shown_by(values, MARK_OF_FORM), shown_by(values, ORDER_OF_FORM), has_typed_numbers)
