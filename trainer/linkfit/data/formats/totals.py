"""Rows that are labelled as totals or means."""

import math
import re
from collections.abc import Sequence

from linkfit.data.formats.records import Row
from linkfit.data.spelling import Form, form_of, number_of

_LABEL = re.compile(
    r"(?i)\W*((grand|sub|overall|column)[ -]?)?"
    r"(totals?|totale|totaal|totalt|totaux|sum|summe|summa|suma|somme|gesamt(summe|ergebnis)?|insgesamt|zusammen|razem"
    r"|ogółem|celkem|итого|всего|合计|合計|总计|総計|합계)\b.{0,30}|.{1,30} total"
)
_MEAN_LABEL = re.compile(r"(?i)\W*(overall )?(average|avg|mean|mittelwert|durchschnitt|moyenne|promedio)\W*")
_ROUNDING = 0.01  # the share by which a published total may differ from the sum of its rounded parts
_MOST_COLUMNS = 50  # that are added up


def label_column(row: Row) -> int | None:
    """The position of the row's first word, if that is a word for a total."""
    for j, cell in enumerate(row[:_MOST_COLUMNS]):
        if _LABEL.fullmatch(cell.strip()):
            return j
        if cell[:1].isalpha():
            break
    return None


def is_labelled_total(row: Row) -> bool:
    return label_column(row) is not None


def is_labelled_mean(row: Row) -> bool:
    return bool(_MEAN_LABEL.fullmatch(next((cell for cell in row if cell.strip()[:1].isalpha()), "")))


def is_mean(row: Row, parts: Sequence[Row]) -> bool:
    """Whether each of the row's numbers is the mean of the parts, none of which has a label like it."""
    columns = [j for j, cell in enumerate(row[:_MOST_COLUMNS]) if form_of(cell).is_number]
    if not columns or any(map(is_labelled_mean, parts)):
        return False
    return any(all(_is_column_mean(row[j], j, parts, mark) for j in columns) for mark in ".,")


def _is_column_mean(cell: str, column: int, parts: Sequence[Row], mark: str) -> bool:
    cells = [row[column] for row in parts if column < len(row)]
    terms = [_number(one, mark) for one in cells if form_of(one).is_number]
    return bool(terms) and math.isclose(_number(cell, mark), sum(terms) / len(terms), rel_tol=_ROUNDING)


def adds_up(total: Row, parts: Sequence[Row], are_all: bool = True) -> bool:
    """Whether one of the row's numbers is the sum of the parts, or exceeds it if they are only the first."""
    for j, cell in enumerate(total[:_MOST_COLUMNS]):
        for mark in ".,":
            terms = [term for row in parts if j < len(row) and (term := _number(row[j], mark))]
            value = _number(cell, mark)
            if value and len(terms) > 1:
                is_sum = abs(value - sum(terms)) <= _ROUNDING * abs(value)
                if is_sum or (not are_all and min(terms) > 0 and value > sum(terms)):
                    return True
    return False


def inner_total(rows: Sequence[Row]) -> str | None:
    """The label of a row that is the sum of the group above it or below it."""
    labelled = [k for k, row in enumerate(rows) if is_labelled_total(row)]
    for before, k, after in zip([-1, *labelled], labelled, [*labelled[1:], len(rows)], strict=False):
        others = [row for row in rows if not is_labelled_total(row)] if k == 0 else []
        groups = (rows[before + 1 : k], rows[k + 1 : after])
        if any(adds_up(rows[k], group) for group in groups) or adds_up(rows[k], others, are_all=False):
            return rows[k][label_column(rows[k]) or 0].strip()
    return None


def _number(cell: str, mark: str) -> float:
    form = form_of(cell)
    own_mark = "." if form == Form.POINT else "," if form == Form.COMMA else mark
    return number_of(cell, own_mark) if form.is_number else 0.0
