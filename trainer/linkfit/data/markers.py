"""Markers of missing values, such as -999. A number or a date matches by its value, however it is spelled or stored."""

import datetime
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from linkfit.arrays import Array
from linkfit.data.spelling import Form, date_of, form_of, number_of
from linkfit_scorer.model.cells import level_name


@dataclass(frozen=True)
class Markers:
    texts: frozenset[str]
    numbers: frozenset[float]
    dates: frozenset[datetime.datetime]

    def form_of(self, cell: str) -> Form:
        """Return the cell's form, or MISSING for a marker. A cell such as 9.999 has no value without its mark."""
        if cell.strip() in self.texts:
            return Form.MISSING
        form = form_of(cell)
        if self.numbers and form in (Form.WHOLE, Form.TYPED, Form.POINT, Form.COMMA):
            return Form.MISSING if number_of(cell, _mark_of(form)) in self.numbers else form
        if self.dates and form in (Form.DATE, Form.DAY_FIRST, Form.MONTH_FIRST):
            return Form.MISSING if date_of(cell, _order_of(form)) in self.dates else form
        return form

    def matches_level(self, name: str) -> bool:
        if name in self.texts:
            return True
        if not (self.numbers or self.dates):
            return False
        is_always_missing = form_of(name) == Form.MISSING
        is_missing_here = self.form_of(name) == Form.MISSING
        return is_missing_here and not is_always_missing

    def matches_values(self, values: Array) -> Array:
        """Tell which values are markers. They are compared in their precision, since -999.9 differs as a float32."""
        if values.dtype.kind == "M":
            return np.isin(values.astype("datetime64[us]"), np.array(list(self.dates), "datetime64[us]"))
        with np.errstate(over="ignore"):
            numbers = np.array(list(self.numbers), values.dtype if values.dtype.kind == "f" else float)
        return np.isin(values, numbers)

    def blanked(self, values: Array) -> Array:
        """Return the values with each marker made missing. They are not copied unless they hold one."""
        is_dates = values.dtype.kind == "M"
        if not (self.dates if is_dates else self.numbers):
            return values
        is_marker = self.matches_values(values)
        blank = np.array("NaT", values.dtype) if is_dates else np.nan
        return np.where(is_marker, blank, values) if is_marker.any() else values


def _mark_of(form: Form) -> str:
    return "," if form == Form.COMMA else "."


def _order_of(form: Form) -> str:
    return "mdy" if form == Form.MONTH_FIRST else "dmy"


@lru_cache(maxsize=16)
def markers_of(texts: frozenset[str], decimal: str | None = None) -> Markers:
    """Parse the markers. `decimal` gives a value to one such as 9.999, which without it matches only as text."""
    numbers = set()
    dates = set()
    for text in texts:
        form = form_of(text)
        mark = decimal if form in (Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP) else _mark_of(form)
        if form.is_number and form != Form.CODE and mark:
            numbers.add(number_of(text, mark))
        elif form.is_date and form != Form.DAY_OR_MONTH:
            dates.add(date_of(text, _order_of(form)))
    spellings = {text.strip() for text in texts}
    # The level name of 9.000 is 9, which would be another number under a decimal comma.
    spellings |= {level_name(text) for text in texts if not form_of(text).is_number}
    spellings |= set(map(level_name, numbers))
    return Markers(frozenset(spellings), frozenset(numbers), frozenset(filter(None, dates)))
