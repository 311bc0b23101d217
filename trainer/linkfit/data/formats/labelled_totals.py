"""Rows that are labelled as totals or means, and whether their numbers bear that out.

The label is evidence in itself, so these sums may be further off than those of `unlabelled_totals`.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells
from linkfit.data.formats.records import Row
from linkfit.data.notation import MARK_OF_FORM
from linkfit.data.spelling import form_of, number_of
from linkfit_scorer.model.columns import Coded

_LABEL = re.compile(
    r"(?i)\W*((grand|sub|overall|column)[ -]?)?"
    r"(totals?|totale|totaal|totalt|totaux|sum|summe|summa|suma|somme|gesamt(summe|ergebnis)?|insgesamt|zusammen|razem"
    r"|ogółem|celkem|итого|всего|合计|合計|总计|総計|합계)\b.{0,30}|.{1,30} total"
)
_MEAN_LABEL = re.compile(r"(?i)\W*(overall )?(average|avg|mean|mittelwert|durchschnitt|moyenne|promedio)\W*")
_ROUNDING = 0.01  # A published total may differ by this share from the sum of its rounded parts.
_MOST_COLUMNS = 50  # Only the first so many columns are added up, which bounds the work on a wide table.
_DECIMAL_MARKS = ".,"  # Both are tried, since a column's mark is decided only after its rows are known.


@dataclass(frozen=True)
class Sum:
    """The numbers of one column, added up."""

    total: float = 0.0
    count: int = 0
    positives: int = 0
    negatives: int = 0

    @staticmethod
    def of(values: Array) -> "Sum":
        numbers = values[np.isfinite(values)]
        with np.errstate(over="ignore", invalid="ignore"):
            total = float(numbers.sum())
        return Sum(total, len(numbers), int((numbers > 0).sum()), int((numbers < 0).sum()))

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(
            total=self.total + other.total,
            count=self.count + other.count,
            positives=self.positives + other.positives,
            negatives=self.negatives + other.negatives,
        )

    @property
    def has_several_terms(self) -> bool:
        return self.positives + self.negatives > 1


Sums = dict[tuple[int, str], Sum]  # The key is a column's position and the decimal mark that it was read with.


def label_column(row: Row) -> int | None:
    """Return the position of the row's first word, if that is a word for a total."""
    for j, cell in enumerate(row[:_MOST_COLUMNS]):
        if _LABEL.fullmatch(cell.strip()):
            return j
        if cell[:1].isalpha():
            break
    return None


def is_labelled_total(row: Row) -> bool:
    return label_column(row) is not None


def is_labelled_mean(row: Row) -> bool:
    first_word = next((cell for cell in row if cell.strip()[:1].isalpha()), "")
    return bool(_MEAN_LABEL.fullmatch(first_word))


def is_labelled(row: Row) -> bool:
    return is_labelled_total(row) or is_labelled_mean(row)


def number_columns(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row[:_MOST_COLUMNS]) if form_of(cell).is_number]


def sums_of_rows(rows: Sequence[Row], columns: Iterable[int]) -> Sums:
    return {
        (j, mark): Sum.of(np.array([_number(row[j], mark) for row in rows if j < len(row)], float))
        for j in columns
        for mark in _DECIMAL_MARKS
    }


def sums_of_cells(columns: dict[int, Cells], label_cells: Iterable[Cells], count: int) -> Sums:
    """Add up a block of `count` rows, without those that one of `label_cells` calls a total or a mean."""
    is_part = np.ones(count, bool)
    for cells in label_cells:
        if isinstance(cells, Coded):
            is_summary_level = np.array([is_labelled([level]) for level in cells.levels], bool)
            is_part &= ~cells.mapped(is_summary_level, False)
    sums = {}
    for j, cells in columns.items():
        for mark in _DECIMAL_MARKS:
            sums[j, mark] = Sum.of(_numbers(cells, mark)[is_part])
    return sums


def is_mean(row: Row, sums: Sums) -> bool:
    """Tell whether each of the row's numbers is the mean of its column."""
    columns = number_columns(row)

    def is_column_mean(j: int, mark: str) -> bool:
        parts = sums[j, mark]
        return parts.count > 0 and math.isclose(_number(row[j], mark), parts.total / parts.count, rel_tol=_ROUNDING)

    return bool(columns) and any(all(is_column_mean(j, mark) for j in columns) for mark in _DECIMAL_MARKS)


def is_total(row: Row, sums: Sums) -> bool:
    """Tell whether one of the row's numbers is the sum of its column. Others may be shares or averages."""
    return any(abs(value - parts.total) <= _ROUNDING * abs(value) for value, parts in comparisons(row, sums))


def comparisons(row: Row, sums: Sums) -> list[tuple[float, Sum]]:
    """Pair each number of the row that can be checked with the sum of its column."""
    pairs = [(_number(row[j], mark), sums[j, mark]) for j in number_columns(row) for mark in _DECIMAL_MARKS]
    return [(value, parts) for value, parts in pairs if value and math.isfinite(value) and parts.has_several_terms]


def inner_total(rows: Sequence[Row]) -> str | None:
    """Return the label of a row that is the sum of the group above it or below it, if there is one."""
    labelled = [k for k, row in enumerate(rows) if is_labelled_total(row)]
    bounds = [-1, *labelled, len(rows)]
    for previous, k, following in zip(bounds, bounds[1:], bounds[2:], strict=False):
        row = rows[k]
        groups = (rows[previous + 1 : k], rows[k + 1 : following])
        is_group_total = any(is_total(row, sums_of_rows(group, number_columns(row))) for group in groups)
        if is_group_total or (k == 0 and _may_total_all(row, rows)):
            return row[label_column(row) or 0].strip()
    return None


def _may_total_all(row: Row, first_rows: Sequence[Row]) -> bool:
    """The rows may be only the first of their file, so a total of positive numbers can exceed their sum."""
    data_rows = [other for other in first_rows if not is_labelled_total(other)]
    sums = sums_of_rows(data_rows, number_columns(row))
    if is_total(row, sums):
        return True
    return any(value > parts.total and not parts.negatives for value, parts in comparisons(row, sums))


def _numbers(cells: Cells, mark: str) -> Array:
    if not isinstance(cells, Coded):
        return cells
    return cells.mapped(np.array([_number(level, mark) for level in cells.levels], float), math.nan)


def _number(cell: str, mark: str) -> float:
    """Return the cell's value, or NaN. `mark` applies only if the cell does not show its decimal mark."""
    form = form_of(cell)
    return number_of(cell, MARK_OF_FORM.get(form, mark)) if form.is_number else math.nan
