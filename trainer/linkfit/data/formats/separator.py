"""Chooses the separator of a delimited file, by trying each on the first lines. `wanted` holds folded names."""

from itertools import groupby, islice
from typing import NamedTuple

from linkfit.data.formats import header
from linkfit.data.formats.records import Record, Row, filled, records, value_columns
from linkfit.data.spelling import Form, form_of

SAMPLE_ROWS = 200

_SEPARATORS = ("\t", ";", "|", ",", " ")  # On a tie the first wins, since commas and spaces also occur inside cells.
_HIVE_SEPARATOR = "\x01"
_SAMPLE_ROWS_WITH_TITLE = 1200  # This is enough to reach the table below a title of a thousand lines.
_HEADER_ROWS = 30  # The wanted names are looked for in so many rows.
# A separator's regularity is the share of rows that it splits alike, plus this, since punctuation is seldom chance.
_PUNCTUATION_BONUS = 0.2
# Text has spaces anyway, so they must split nearly all rows alike, and then lose to punctuation that splits half.
_LEAST_SHARE_FOR_SPACES = 0.9
_SPACES_REGULARITY = 0.6
_ONE_COLUMN_REGULARITY = 0.5  # A separator that never occurs loses to spaces that make a table.


def split_sample(lines: list[str], sep: str | None, wanted: set[str]) -> tuple[str, list[Record]]:
    """Return the given or else the likeliest separator, and the first rows as it splits them."""
    candidates = [sep] if sep else _candidates(lines)
    for count in (SAMPLE_ROWS, _SAMPLE_ROWS_WITH_TITLE):
        samples = {candidate: list(islice(records(lines, candidate), count)) for candidate in candidates}
        best = max(samples, key=lambda candidate: _plausibility(samples[candidate], candidate, wanted))
        rows = [fields for _, fields in samples[best]]
        if len(rows) < count or (best != " " and _is_plain_table(rows)):
            break
    return best, samples[best]


def _candidates(lines: list[str]) -> list[str]:
    if lines and _HIVE_SEPARATOR in lines[0]:
        return [_HIVE_SEPARATOR]
    if _is_one_number_a_line(lines):
        return [sep for sep in _SEPARATORS if sep != ","]
    return list(_SEPARATORS)


def _is_plain_table(rows: list[Row]) -> bool:
    """Rows of one width that hold numbers cannot all be a title, so no longer sample is needed."""
    return _have_one_width(rows) and filled(rows[0]) > 1 and bool(value_columns(rows))


def _have_one_width(rows: list[Row]) -> bool:
    return len(set(map(len, rows))) == 1


def _is_one_number_a_line(lines: list[str]) -> bool:
    """One name above numbers such as 2,5 is one column with a decimal comma."""
    if len(lines) < 2 or "," in lines[0] or form_of(lines[0]) != Form.WORD:
        return False
    return all(form_of(line) != Form.WORD for line in lines[1:SAMPLE_ROWS])


class _Plausibility(NamedTuple):
    """Scores a separator. Two scores are compared field by field, so a later field only breaks a tie."""

    wanted_names: int
    regularity: float = 0.0
    has_header: bool = False
    has_no_notes: bool = False
    agreeing_rows: int = 0


def _plausibility(sample: list[Record], sep: str, wanted: set[str]) -> _Plausibility:
    """A separator is likelier the more wanted names it reveals, and the more rows it splits alike."""
    if not sample:
        return _Plausibility(wanted_names=-1)
    rows = [fields for _, fields in sample]
    table = _without_notes(rows)
    wanted_names = max(header.count_wanted(row, wanted) for row in [*rows[:_HEADER_ROWS], *table[:_HEADER_ROWS]])
    widths = list(map(len, table))
    width = max(dict.fromkeys(widths), key=widths.count)
    agreeing = widths.count(width)
    if width == 1:
        is_one_column = agreeing == len(table) and sep != " "
        return _Plausibility(wanted_names, _ONE_COLUMN_REGULARITY if is_one_column else 0.0)
    if sep == " " and agreeing < _LEAST_SHARE_FOR_SPACES * len(table):
        return _Plausibility(wanted_names)
    # R's header is one name short of its rows.
    has_header = widths[0] > 1 and widths[0] >= width - 1
    has_uneven_header = has_header and widths[0] != width
    share = (agreeing + has_uneven_header) / len(table)
    regularity = _SPACES_REGULARITY if sep == " " else round(share, 1) + _PUNCTUATION_BONUS
    has_no_notes = len(table) == len(rows)
    return _Plausibility(wanted_names, regularity, has_header, has_no_notes, agreeing)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Return the longest run of equally wide rows that starts with a header, or all rows if there is none."""
    if _have_one_width(rows):
        return rows
    runs = [list(run) for _, run in groupby(rows, key=len)]
    tables = [run for run in runs if len(run) > 2 and len(run[0]) > 1 and header.names_columns(run[0], run[1:])]
    return max(tables, key=len, default=rows)
