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
_TIDY_ROWS = 30  # The header is looked for in so many rows, from the first that is as wide as the table.
_ROWS_BELOW = 20  # A possible header is compared with so many rows below it.
_TITLE_CELLS = 50  # A line of a title must have a word among its first so many cells.
_NOTE_CELLS = 2  # A line of a title may be a pair, such as "Updated", "2024-01-25".


def count_wanted(row: Row, wanted: set[str]) -> int:
    """Count the wanted names that the row has."""
    return len(wanted.intersection(map(fold, row))) if wanted else 0


def title_rows(records: list[Record], wanted: set[str]) -> int:
    """Count the rows above the header.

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
    filled_counts = list(map(filled, candidates))
    usual_count = _usual_count(filled_counts[first_wide:])

    title = next(k for k, count in enumerate(filled_counts) if count > usual_count / 2)
    names_every_column = len(rows[title]) == width and filled(rows[title][1:]) == width - 1
    if not names_every_column or width == _NOTE_CELLS:
        title = _lower_header(records, filled_counts, title) or title

    wanted_counts = [count_wanted(row, wanted) for row in candidates]
    groups = rows[title - 1] if title else []
    if max(wanted_counts) > count_wanted(with_groups(groups, rows[title]), wanted):
        # On a tie the fuller row wins, though a header may lack one name, and then the earlier one.
        return max(range(len(candidates)), key=lambda k: (wanted_counts[k], min(filled_counts[k], usual_count - 1), -k))
    if title and (wanted_counts[title] or _is_header_below_title(rows, title, wanted)):
        return title
    return 0


def _usual_count(filled_counts: list[int]) -> int:
    """Return the median of the filled cells in a row, or the last row's count if titles outnumber the table's rows."""
    table_counts = sorted(count for count in filled_counts if count > 1) or [1]
    return max(table_counts[len(table_counts) // 2], filled_counts[-1])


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
    has_header_below = any(count_wanted(row, wanted) or names_columns(row, body[k + 1 :]) for k, row in enumerate(body))
    return bool(count_wanted(first, wanted)) or not has_header_below


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of fields, leaving aside the lines of a title that have one."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _lower_header(records: list[Record], filled_counts: list[int], start: int) -> int | None:
    """Find a row below `start` that names the numeric columns, under pairs of notes or names of groups."""
    end_lines = [end_line for end_line, _ in records]
    rows = [fields for _, fields in records]
    for k in range(start + 1, len(filled_counts) - 1):
        most_above = max(filled_counts[start:k])
        follows_blank = end_lines[k] - end_lines[k - 1] > 1
        follows_notes = follows_blank and most_above <= min(_NOTE_CELLS, filled_counts[k])
        if filled_counts[k] > most_above or follows_notes:
            below = rows[k + 1 : k + 1 + _ROWS_BELOW]
            forms = forms_in(rows[k], value_columns(below))
            names_values = Form.WORD in forms and not any(form.is_value for form in forms)
            if (names_values and not _recurs_below(rows[k], below)) or _is_year_header(rows[k], below):
                return k
    return None


def _column(rows: list[Row], j: int) -> list[str]:
    return [row[j] for row in rows if j < len(row)]


def _recurs_below(row: Row, below: list[Row]) -> bool:
    """Tell whether a cell of the row occurs again in its column, as data does and a name does not."""
    return any(cell.strip() and cell in _column(below, j) for j, cell in enumerate(row))


def is_header(first: Row, body: list[Row], wanted: set[str]) -> bool:
    """A header has a wanted name, or a word above values, or a date above numbers, or else words that never recur."""
    if count_wanted(first, wanted):
        return True
    forms = [form_of(cell) for cell in first]
    for j, (name, form) in enumerate(zip(first, forms, strict=True)):
        # Files that were joined repeat their header.
        cells_below = [cell for cell in _column(body, j)[:_ROWS_BELOW] if cell != name]
        forms_below = set(map(form_of, cells_below)) - {Form.MISSING, Form.LIKELY_MARKER}
        if forms_below and form == Form.WORD and Form.WORD not in forms_below:
            return True
        if forms_below and form.is_date and all(below.is_number for below in forms_below):
            return True
    if any(form.is_value for form in forms):
        return _is_year_header(first, body) or names_columns(first, body)
    return not _recurs_below(first, body)


def names_columns(row: Row, body: list[Row]) -> bool:
    """Tell whether the row has words above most of the columns of numbers."""
    forms = forms_in(row, value_columns(body))
    return forms.count(Form.WORD) > sum(form.is_value for form in forms)


def _is_year_header(row: Row, body: list[Row]) -> bool:
    """Tell whether the row's numbers are years in sequence, perhaps once for each group, above numbers that are not."""
    columns = [j for j, cell in enumerate(row) if form_of(cell).is_value]
    if len(columns) < 2 or not all(_YEAR.fullmatch(row[j].strip()) for j in columns):
        return False
    years = list(dict.fromkeys(int(row[j]) for j in columns))
    steps = [later - earlier for earlier, later in pairwise(years)]
    are_in_sequence = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    cells_below = [cell.strip() for j in columns for cell in _column(body[:_ROWS_BELOW], j)]
    years_below = [cell for cell in cells_below if _YEAR.fullmatch(cell)]
    return are_in_sequence and len(years_below) <= len(cells_below) / 2


def with_groups(above: Row, header: Row) -> Row:
    """In a header of two rows, a name that is absent or repeated is completed by the group that stands over it."""
    if len(above) != len(header) or filled(above) < 2:
        return header
    repeats = Counter(name.strip() for name in header)
    names = []
    group = ""
    for upper, name in zip(map(str.strip, above), map(str.strip, header), strict=True):
        group = upper or group
        if not name:
            names.append(upper)
        elif repeats[name] > 1:
            names.append(f"{group} {name}".strip())
        else:
            names.append(name)
    return names


def width_of(first: Row, body: list[Row]) -> int:
    """Count the columns, without the empty fields that trailing separators leave."""
    width = len(first)
    while not any(len(row) >= width and row[width - 1].strip() for row in [first, *body]):
        width -= 1
    return width


def names_of(header: Row, body: list[Row], label: str) -> tuple[list[str], str | None]:
    """Return the names of the columns, and that of the column which only labels the rows."""
    body = [row for row in body if filled(row) > 1] or body  # A row with one cell is a note.
    if _is_r_header(header, body):
        warn(f"The header of {label} is one name short, so the first column was taken as row names, as R writes them.")
        header = ["", *header]
    header = header[: width_of(header, body)]
    written = [unicodedata.normalize("NFC", without_typed_suffix(name.strip())) for name in header]
    has_row_names = not written[0] and _starts_with_labels(body)
    completed = [name or f"C{j + 1}" for j, name in enumerate(written)]
    if has_row_names:
        completed[0] = UNNAMED
    names = distinct(completed)
    if renamed := [new for old, new in zip(written, names, strict=True) if old and old != new]:
        warn(f"The header of {label} repeats names. The later columns are called {listing(renamed)}.")
    if not (written[0] or has_row_names) and any(row[0].strip() for row in body):
        warn(
            f"The first column of {label} has no name, so it is called {quote(names[0])}. "
            "If it is a saved index, leave it out with `columns` or `x`."
        )
    row_names = names[0] if has_row_names else leftover_index(names)
    return names, row_names


def _first_cells_differ(body: list[Row]) -> bool:
    return len({row[0] for row in body}) == len(body)


def _is_r_header(header: Row, body: list[Row]) -> bool:
    """R's write.table starts each row with its name, and gives that column no place in the header."""
    is_one_short = all(len(row) == len(header) + 1 for row in body) and any(row[-1].strip() for row in body)
    if not is_one_short or len(body) < 2:
        return False
    return _first_cells_differ(body) and form_of(body[0][0]) in (Form.WHOLE, Form.WORD)


def _starts_with_labels(body: list[Row]) -> bool:
    """Tell whether the first column could be a saved index."""
    if not body:
        return False
    first_cell = body[0][0]
    # The index of frames that pandas joined starts again at 0, so its labels repeat.
    is_counter = first_cell == "0" and all(row[0].isdigit() for row in body)
    return is_counter or (_first_cells_differ(body) and form_of(first_cell) not in (Form.POINT, Form.TYPED))
