"""Where the rows of a delimited file end, above any totals and notes."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from linkfit.data.chunk import Chunk
from linkfit.data.formats.dialect import Dialect
from linkfit.data.formats.labelled_totals import (
    Sums,
    comparisons,
    inner_total,
    is_labelled,
    is_labelled_mean,
    is_labelled_total,
    is_mean,
    is_total,
    label_column,
    number_columns,
    sums_of_cells,
    sums_of_rows,
)
from linkfit.data.formats.records import Row, filled, forms_in, lines_of, records, value_columns
from linkfit.data.spelling import Form, form_of
from linkfit.data.unpack import PlainFile
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_TAIL_BYTES = 64 << 10
_FEWEST_PARTS = 2  # A total or a mean stands for at least so many rows.
_COMPARED_ROWS = 20  # A possible note is compared with the first cells of so many rows.
_SURE_NOTE = re.compile(
    r"(?i)\s*((data )?sources?|(foot)?notes?|quelle|fuente|fonte|bron|anmerkung(en)?|hinweis|legend|stand)\s*:"
    r"|\s*(# |©|\(c\) |copyright\b|```|[-_=*]{3,}\s*$)"
)
_LIKELY_NOTE = re.compile(
    r"(?i)\s*([#*†‡¹²³]|[(\[]?[0-9a-z]{1,2}[)\]] |\(?[0-9,]+ (rows?|records?)\b|[^:]{2,30}: "
    r"|(sources?|(foot)?notes?|end of \w+)\W*$)"
)
_PROSE_WORDS = 5  # A cell with so many words is a sentence, and not a name in a row that was cut short.
_PHRASE_WORDS = 3  # So many words are a note if they end in a full stop, or stand where a number should.


@dataclass(frozen=True)
class _TailRow:
    fields: Row
    start: int  # The row above ends just before this byte.
    follows_blank: bool


ChunksUpTo = Callable[[int, Sequence[str]], Iterable[Chunk]]  # This reads the named columns of the rows before a byte.


@dataclass(frozen=True)
class _Ending:
    """The last rows above any notes, and the way to the rows before them."""

    rows: list[Row]
    start: int  # The `rows` begin at this byte.
    dialect: Dialect
    chunks_up_to: ChunksUpTo

    def sums_above(self, position: int) -> Sums:
        """Add up the whole file above this row, in the columns where it has a number. Totals and means do not count."""
        row = self.rows[position]
        columns = number_columns(row)
        sums = sums_of_rows([one for one in self.rows[:position] if not is_labelled(one)], columns)
        if self.start == self.dialect.start or not columns:
            return sums
        names = self.dialect.names
        number_names = {j: names[j] for j in columns if j < len(names)}
        label_names = names[: _label_position(row) + 1]
        needed_names = list(dict.fromkeys([*label_names, *number_names.values()]))
        for chunk in self.chunks_up_to(self.start, needed_names):
            number_cells = {j: chunk.columns[name] for j, name in number_names.items()}
            label_cells = [chunk.columns[name] for name in label_names]
            for key, block_sum in sums_of_cells(number_cells, label_cells, chunk.count).items():
                sums[key] += block_sum
        return sums


def table_end(file: PlainFile, dialect: Dialect, skip_footer: int | None, chunks_up_to: ChunksUpTo) -> int:
    """Return the byte at which the rows end, and warn of what is left out unasked."""
    if skip_footer is not None:
        return _start_of_last_rows(file, dialect, skip_footer) if skip_footer else file.size
    tail = _tail(file, dialect, _TAIL_BYTES)
    columns = value_columns([row for row in dialect.sample if filled(row) > 1] or dialect.sample)
    rows = [row.fields for row in tail]
    notes_start = _first_note(tail, dialect, columns)
    tail_start = tail[0].start if tail else file.size
    ending = _Ending(rows[:notes_start], tail_start, dialect, chunks_up_to)
    data_end = _first_summary(ending, columns, file.label)
    _warn_of_left_out(rows[data_end:notes_start], rows[notes_start:], file.label)
    is_tail_whole = file.size - dialect.start <= _TAIL_BYTES
    if total_label := inner_total(rows[:data_end] if is_tail_whole else dialect.sample):
        warn(
            f"{file.label} has totals among its rows, such as {quote(total_label)}, which count the other rows again. "
            "Delete them; skip_footer=0 says that they are data."
        )
    return tail[data_end].start if data_end < len(tail) else file.size


def _warn_of_left_out(summaries: list[Row], notes: list[Row], file_label: str) -> None:
    for row in summaries:
        label = row[_label_position(row)].strip()
        kind = "a total" if is_labelled_total(row) else "a mean"
        warn(f"The row {quote(label)} at the end of {file_label} was left out as {kind}. skip_footer=0 keeps it.")
    if notes:
        warn(
            f"The last {len(notes)} row(s) of {file_label}, from {quote(_text(notes[0]))}, "
            "were skipped as notes. `skip_footer` sets how many."
        )


def _start_of_last_rows(file: PlainFile, dialect: Dialect, count: int) -> int:
    length = _TAIL_BYTES
    while len(tail := _tail(file, dialect, length)) <= count and length < file.size:
        length *= 8
    if len(tail) < count:
        raise DataError(f"skip_footer is {count:,}, but {file.label} has only {len(tail):,} row(s).")
    return tail[-count].start


def _tail(file: PlainFile, dialect: Dialect, length: int) -> list[_TailRow]:
    """Return the whole rows in the last `length` bytes of the file."""
    start = max(dialect.start, file.size - length)
    lines = lines_of(file.read(start, file.size).decode(errors="surrogateescape"))
    if start > dialect.start:
        cut = _lines_of_cut_row(lines)
        start += _size(lines[:cut])
        lines = lines[cut:]
    rows = []
    lines_read = 0
    try:
        for end_line, fields in records(lines, dialect.sep):
            follows_blank = not lines[lines_read].strip(f" \t\r\n{dialect.sep}")
            rows.append(_TailRow(fields, start, follows_blank))
            start += _size(lines[lines_read:end_line])
            lines_read = end_line
    except csv.Error:  # Reading the rows will report it, with its line.
        return []
    is_double_spaced = len(rows) > 2 and all(row.follows_blank for row in rows[1:])  # A gap then means nothing.
    return [replace(row, follows_blank=False) for row in rows] if is_double_spaced else rows


def _lines_of_cut_row(lines: list[str]) -> int:
    """The first line of a tail is cut, and the next row begins only where an even number of quotes is left."""
    cut = 1
    quotes_left = sum(line.count('"') for line in lines[cut:])
    while quotes_left % 2:
        quotes_left -= lines[cut].count('"')
        cut += 1
    return cut


def _size(lines: list[str]) -> int:
    return len("".join(lines).encode(errors="surrogateescape"))


def _first_note(tail: list[_TailRow], dialect: Dialect, columns: list[int]) -> int:
    """Notes begin with a line that looks like one, below the last row of data. A row that is just short is no note."""
    end = len(tail)
    while end and not _is_data(tail[end - 1].fields, dialect, columns):
        end -= 1
    return next((k for k in range(max(end, 1), len(tail)) if _begins_notes(tail[k], dialect, columns)), len(tail))


def _is_data(row: Row, dialect: Dialect, columns: list[int]) -> bool:
    """Tell whether the row is as wide as the table, and has values in most of the `columns` that should have them."""
    width = len(dialect.names)
    forms = forms_in(row, columns)
    if width == 1 and not columns:
        return True
    if len(row) < width or filled(row[width:]) or filled(row) < min(2, width):
        return False
    if len(columns) > 1 and all(form.is_value for form in forms):  # Its label may then look like anything.
        return True
    first_row = dialect.sample[0] if dialect.sample else []
    if _SURE_NOTE.match(_text(row)) and not _SURE_NOTE.match(_text(first_row)):
        return False
    if not columns:
        return filled(row) > width / 2
    return sum(form.is_value for form in forms) > forms.count(Form.WORD)


def _begins_notes(row: _TailRow, dialect: Dialect, columns: list[int]) -> bool:
    text = _text(row.fields)
    if _SURE_NOTE.match(text):
        return True
    forms = forms_in(row.fields, columns)
    has_letters = re.search(r"[^\W\d]", text) is not None
    if any(form.is_value for form in forms) or not has_letters:
        return False
    if is_labelled_total(row.fields) and filled(row.fields) == 1:
        return True
    is_padded = len(row.fields) == len(dialect.names)
    if is_padded and dialect.sep != " " and (filled(row.fields) > 1 or not row.fields[0].strip()):
        return row.follows_blank and (Form.WORD in forms or _LIKELY_NOTE.match(text) is not None)
    # Where the first column holds text of this kind, the row may be data whose other cells are empty.
    first_cells = [fields[0] for fields in dialect.sample[:_COMPARED_ROWS] if filled(fields) > 1]
    if is_padded and any(_LIKELY_NOTE.match(cell) or _is_prose(cell) for cell in first_cells):
        return False
    is_out_of_place = 0 in columns and len(text.split()) >= _PHRASE_WORDS
    return bool(_LIKELY_NOTE.match(text)) or _is_prose(text) or is_out_of_place or (row.follows_blank and not is_padded)


def _is_prose(text: str) -> bool:
    words = len(text.split())
    return words >= _PROSE_WORDS or (words >= _PHRASE_WORDS and text.endswith("."))


def _text(row: Row) -> str:
    return " ".join(cell.strip() for cell in row if cell.strip())


def _label_position(row: Row) -> int:
    return next((j for j, cell in enumerate(row) if form_of(cell) == Form.WORD), 0)


def _first_summary(ending: _Ending, columns: list[int], file_label: str) -> int:
    """Return the position at which a closing total, mean or both begin, or else the number of rows."""
    count = len(ending.rows)
    has_mean_last = count > _FEWEST_PARTS and is_labelled_mean(ending.rows[-1])
    total = count - 2 if has_mean_last else count - 1
    if _is_closing_total(ending, total, columns, file_label):
        return total - 1 if _is_closing_mean(ending, total - 1) else total
    return count - 1 if _is_closing_mean(ending, count - 1) else count


def _is_closing_mean(ending: _Ending, position: int) -> bool:
    if position < _FEWEST_PARTS or not is_labelled_mean(ending.rows[position]):
        return False
    is_level = any(map(is_labelled_mean, ending.rows[:position]))
    return not is_level and is_mean(ending.rows[position], ending.sums_above(position))


def _is_closing_total(ending: _Ending, position: int, columns: list[int], file_label: str) -> bool:
    """A firm that is called Total is a row like the others. One that is also laid out as a total gives a warning."""
    if position < _FEWEST_PARTS:
        return False
    *above, row = ending.rows[: position + 1]
    label_position = label_column(row)
    if label_position is None:
        return False
    if any(label_position < len(other) and other[label_position] == row[label_position] for other in above):
        return False  # The label is a level, or that of several subtotals.
    sums = ending.sums_above(position)
    is_label_among_numbers = label_position in columns
    if is_total(row, sums) or (is_label_among_numbers and not comparisons(row, sums)):
        return True
    has_other_words = any(form_of(cell) == Form.WORD for j, cell in enumerate(row) if j != label_position)
    above_blank_cells = [upper for cell, upper in zip(row, above[-1], strict=False) if not cell.strip()]
    lacks_words = Form.WORD in map(form_of, above_blank_cells)
    if is_label_among_numbers or (lacks_words and not has_other_words):
        label = row[label_position].strip()
        warn(
            f"The row {quote(label)} at the end of {file_label} looks like a total, but was kept because "
            "the other rows do not add up to it. `skip_footer` leaves it out; skip_footer=0 says that it is data."
        )
    return False
