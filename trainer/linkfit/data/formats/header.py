"""Where the header of a delimited file is, and what it calls the columns. `wanted` holds folded names to look for."""

import re
import unicodedata
from collections import Counter
from itertools import pairwise

from linkfit.data.formats.records import Record, Row, filled, forms_in, value_columns
from linkfit.data.formats.row_names import UNNAMED, leftover_index
from linkfit.data.spelling import Form, form_of, without_typed_suffix
from linkfit.progress import warn
from linkfit_scorer.names import distinct, fold, listing, quote

_YEAR = re.compile(r"(1[89]|20|21)[0-9]{2}")
_TIDY_ROWS = 30  # a table whose first rows are all as long as its header has no title
_ROWS_BELOW = 20  # that a header is compared with
_TITLE_CELLS = 50  # in which a line of a title must have a word
_NOTE_CELLS = 2  # a line of a title may be a pair, such as "Updated", "2024-01-25"


def named(row: Row, wanted: set[str]) -> int:
    return len(wanted.intersection(map(fold, row))) if wanted else 0


def title_rows(records: list[Record], wanted: set[str]) -> int:
    """The number of rows above the header.

    The header is the row with the most wanted names. Failing that, it is the first row that fills more than half as
    many cells as the table's rows do, or a row below it that names the numeric columns. Such a row must look like a
    header, or else there is no title.
    """
    rows = [fields for _, fields in records]
    if _heads_labels_and_one_column(rows, wanted):
        return 0
    width = usual_width(rows)
    first_wide = next(k for k, row in enumerate(rows) if len(row) == width)
    # A title that is padded to the table's width may run on for any number of rows.
    is_padded_title = 2 * filled(rows[first_wide]) <= width
    candidates = rows if is_padded_title else rows[: first_wide + _TIDY_ROWS]
    counts = list(map(filled, candidates))
    usual_count = _usual_count(counts[first_wide:])

    title = next(k for k, count in enumerate(counts) if count > usual_count / 2)
    names_every_column = len(rows[title]) == width and filled(rows[title][1:]) == width - 1
    if not names_every_column or width == _NOTE_CELLS:
        title = _lower_header(records, counts, title) or title

    wanted_counts = [named(row, wanted) for row in candidates]
    groups = rows[title - 1] if title else []
    if max(wanted_counts) > named(with_groups(groups, rows[title]), wanted):
        # On a tie the fuller row wins, though a header may lack one name, and then the earlier one.
        return max(range(len(candidates)), key=lambda k: (wanted_counts[k], min(counts[k], usual_count - 1), -k))
    return title if title and (wanted_counts[title] or _is_header_below_title(rows, title, wanted)) else 0


def _usual_count(counts: list[int]) -> int:
    """The filled cells in a row of the table: their median, or the last row's if titles outnumber the table's rows."""
    table_counts = sorted(count for count in counts if count > 1) or [1]
    return max(table_counts[len(table_counts) // 2], counts[-1])


def _is_header_below_title(rows: list[Row], title: int, wanted: set[str]) -> bool:
    header, *body = rows[title:]
    # Short lines of numbers are ragged rows, which must be reported rather than skipped.
    is_title_text = all(Form.WORD in map(form_of, row[:_TITLE_CELLS]) for row in rows[:title])
    return (is_title_text and is_header(header, body, wanted)) or _is_year_header(header, body)


def _heads_labels_and_one_column(rows: list[Row], wanted: set[str]) -> bool:
    """An index and one column have a header with a single name, which looks like a title."""
    first, *body = rows[:_TIDY_ROWS]
    if not body or first[0].strip() or any(len(row) != 2 for row in (first, *body)):
        return False
    has_header_below = any(named(row, wanted) or names_columns(row, body[k + 1 :]) for k, row in enumerate(body))
    return bool(named(first, wanted)) or not has_header_below


def usual_width(rows: list[Row]) -> int:
    """The commonest number of fields, leaving aside the lines of a title that have one."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _lower_header(records: list[Record], counts: list[int], start: int) -> int | None:
    """A row below `start` that names the numeric columns, under rows that are pairs of notes or names of groups."""
    rows = [fields for _, fields in records]
    for k in range(start + 1, len(counts) - 1):
        most_above = max(counts[start:k])
        follows_blank = records[k][0] - records[k - 1][0] > 1
        if counts[k] > most_above or (follows_blank and most_above <= min(_NOTE_CELLS, counts[k])):
            below = rows[k + 1 : k + 1 + _ROWS_BELOW]
            forms = forms_in(rows[k], value_columns(below))
            names_values = Form.WORD in forms and not any(form.is_value for form in forms)
            is_new = not any(
                cell.strip() and row[j : j + 1] == [cell] for row in below for j, cell in enumerate(rows[k])
            )
            if (names_values and is_new) or _is_year_header(rows[k], below):
                return k
    return None


def is_header(first: Row, body: list[Row], wanted: set[str]) -> bool:
    if named(first, wanted):
        return True
    forms = [form_of(cell) for cell in first]
    below = [[row[j] for row in body if j < len(row)] for j in range(len(first))]
    for name, form, cells in zip(first, forms, below, strict=True):
        others = [cell for cell in cells[:_ROWS_BELOW] if cell != name]  # files that were joined repeat their header
        kinds = set(map(form_of, others)) - {Form.MISSING, Form.LIKELY_MARKER}
        if kinds and Form.WORD not in kinds and form == Form.WORD:
            return True
        if kinds and form.is_date and all(kind.is_number for kind in kinds):
            return True
    if any(form.is_value for form in forms):
        return _is_year_header(first, body) or names_columns(first, body)
    return not any(cell.strip() and cell in cells for cell, cells in zip(first, below, strict=True))


def names_columns(row: Row, body: list[Row]) -> bool:
    """Whether the row has words above most of the columns of numbers."""
    forms = forms_in(row, value_columns(body))
    return forms.count(Form.WORD) > sum(form.is_value for form in forms)


def _is_year_header(row: Row, body: list[Row]) -> bool:
    """Its numbers are years that follow one another, perhaps once for each group, above numbers that are not."""
    columns = [j for j, cell in enumerate(row) if form_of(cell).is_value]
    if len(columns) < 2 or not all(_YEAR.fullmatch(row[j].strip()) for j in columns):
        return False
    years = list(dict.fromkeys(int(row[j]) for j in columns))
    steps = [later - earlier for earlier, later in pairwise(years)]
    cells = [one[j].strip() for one in body[:_ROWS_BELOW] for j in columns if j < len(one)]
    are_years_below = 2 * sum(map(bool, map(_YEAR.fullmatch, cells))) > len(cells)
    return bool(steps) and (min(steps) > 0 or max(steps) < 0) and not are_years_below


def with_groups(above: Row, header: Row) -> Row:
    """In a header of two rows, a name that is absent or repeated is completed by the group that stands over it."""
    if len(above) != len(header) or filled(above) < 2:
        return header
    repeats = Counter(name.strip() for name in header)
    names = []
    group = ""
    for upper, name in zip(map(str.strip, above), map(str.strip, header), strict=True):
        group = upper or group
        names.append(upper if not name else f"{group} {name}".strip() if repeats[name] > 1 else name)
    return names


def width_of(first: Row, body: list[Row]) -> int:
    """Without the empty fields that trailing separators leave."""
    width = len(first)
    while not any(len(row) >= width and row[width - 1].strip() for row in [first, *body]):
        width -= 1
    return width


def names_of(header: Row, body: list[Row], label: str) -> tuple[list[str], str | None]:
    """The names of the columns, and that of the column which only labels the rows."""
    body = [row for row in body if filled(row) > 1] or body  # without notes
    is_labelled = bool(body) and len({row[0] for row in body}) == len(body)
    is_short = all(len(row) == len(header) + 1 for row in body) and any(row[-1].strip() for row in body)
    if is_labelled and is_short and len(body) > 1 and form_of(body[0][0]) in (Form.WHOLE, Form.WORD):
        warn(f"The header of {label} is one name short, so the first column was taken as row names, as R writes them.")
        header = ["", *header]
    given = [
        unicodedata.normalize("NFC", without_typed_suffix(name.strip())) for name in header[: width_of(header, body)]
    ]
    # The index of frames that pandas joined starts again at 0, so its labels repeat.
    is_counter = bool(body) and body[0][0] == "0" and all(row[0].isdigit() for row in body)
    has_labels = is_counter or (is_labelled and form_of(body[0][0]) not in (Form.POINT, Form.TYPED))
    has_row_names = has_labels and not given[0]
    names = distinct(name or (UNNAMED if has_row_names and not j else f"C{j + 1}") for j, name in enumerate(given))
    if renamed := [new for old, new in zip(given, names, strict=True) if old and old != new]:
        warn(f"The header of {label} repeats names. The later columns are called {listing(renamed)}.")
    if not (given[0] or has_row_names) and any(row[0].strip() for row in body):
        warn(
            f"The first column of {label} has no name, so it is called {quote(names[0])}. "
            "If it is a saved index, leave it out with `columns` or `x`."
        )
    return names, names[0] if has_row_names else leftover_index(names)
