"""From cells as read to numbers, dates and levels."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, Text, is_file_text, small_codes
from linkfit.data.conventions import Conventions
from linkfit.data.evidence import Reading
from linkfit.data.markers import markers_of
from linkfit.data.spelling import Form, date_of, form_of, number_of, without_typed_suffix
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.cells import MISSING_SPELLINGS, level_name
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import fold, listing, quote

_MANY_LEVELS = 200  # Beyond this, naming the levels costs enough to be shared between chunks.
_COUNTABLE_VALUES = 1 << 16  # Whole numbers below this are counted in a table, which is faster than sorting them.


def convert(chunk: Chunk, readings: Mapping[str, Reading]) -> Chunk:
    """Return the chunk with each column as numbers, dates or levels, as its reading says."""
    columns = {name: _convert(name, cells, readings[name], chunk) for name, cells in chunk.columns.items()}
    return replace(chunk, columns=columns)


def _convert(name: str, cells: Cells, reading: Reading, chunk: Chunk) -> Cells:
    if reading.kind == "verbatim":
        if not isinstance(cells, Text):
            return cells
        return replace(cells, levels=list(map(without_typed_suffix, cells.levels)))
    if reading.kind == "categorical":
        factor = _as_factor(cells, reading)
        if reading.is_closed:
            _refuse_unlisted_levels(name, factor, reading, chunk)
        return factor
    values = _parsed(cells, reading) if isinstance(cells, Coded) else cells
    if reading.kind == "date" and values.dtype.kind != "M":  # Only a part without any value has another type.
        return np.full(len(values), np.datetime64("NaT", "us"))
    return markers_of(reading.missing, reading.decimal).blanked(values) if reading.missing else values


def _parsed(cells: Coded, reading: Reading) -> Array:
    """Parse each distinct text once, and give every row the value of its text."""
    texts = [None if text.strip() in reading.missing else text for text in map(str, cells.levels)]
    if reading.kind == "date":
        dates = [date_of(text, reading.date_order, reading.latest_year) if text else None for text in texts]
        return cells.mapped(np.array(dates, "datetime64[us]"), "NaT")
    return cells.mapped(np.array([_number(text, reading.decimal) for text in texts], float), math.nan)


def _number(text: str | None, decimal: str) -> float:
    if text and text.isascii() and text.isdigit():
        return float(text)
    return number_of(text, decimal) if text and form_of(text).is_number else math.nan


def _as_factor(cells: Cells, reading: Reading) -> Coded:
    """Give each level its normal name, merge the levels that then share one, and drop those that spell missing."""
    if not isinstance(cells, Coded):
        values, codes = _distinct(cells)
        cells = Coded(codes, values)
    has_many_texts = len(cells.levels) > _MANY_LEVELS and isinstance(cells.levels[0], str)
    names = _shared_names(tuple(cells.levels)) if has_many_texts else list(map(level_name, cells.levels))
    if reading.decimal == ",":
        names = _with_decimal_points(cells, names, reading)
    missing = _missing_names(cells, names, reading)
    distinct = set(names)
    if len(distinct) == len(names) and distinct.isdisjoint(missing):
        return Coded(cells.codes, names)
    kept = dict.fromkeys(name for name in names if name not in missing)
    position = {name: code for code, name in enumerate(kept)}
    recoded = small_codes(np.array([position.get(name, -1) for name in names], int), names)
    return Coded(cells.mapped(recoded, -1), list(kept))


def _missing_names(cells: Coded, names: list[str], reading: Reading) -> set[str]:
    missing = set(reading.missing)
    if reading.missing:
        markers = markers_of(reading.missing, reading.decimal)
        missing.update(filter(markers.matches_level, names))
    if is_file_text(cells):
        missing |= MISSING_SPELLINGS
    return {"", *(missing - reading.real)}


def _with_decimal_points(cells: Coded, names: list[str], reading: Reading) -> list[str]:
    """Under a decimal comma, 2,50 is the level 2.5, and a file's 1.000 is the level 1000.

    Other text, as in a frame, may come from a program that writes decimal points. Its 1.000 is the level 1000 only
    for a model that has this level and no level 1.
    """
    is_from_file = is_file_text(cells)

    def respelled(level: object, name: str) -> str:
        form = form_of(level) if isinstance(level, str) else Form.TYPED
        if form not in (Form.COMMA, Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP):
            return name
        number = level_name(number_of(str(level), ","))
        if (name in reading.real) != (number in reading.real):
            return name if name in reading.real else number
        return number if form == Form.COMMA or is_from_file else name

    return list(map(respelled, cells.levels, names))


@lru_cache(maxsize=2)
def _shared_names(levels: tuple[object, ...]) -> list[str]:
    """The chunks of a frame share one list of levels, which need be normalized only once."""
    return list(map(level_name, levels))


def _distinct(values: Array) -> tuple[list[object], Array]:
    """Return the distinct values as text, with None for missing, and each row's index among them."""
    distinct, codes = _unique(values)
    levels: list[object]
    if values.dtype.kind == "M":
        dates = np.datetime_as_string(distinct, unit="auto").tolist()
        levels = [None if date == "NaT" else date for date in dates]
    else:
        # str() of a float32 gives the short decimal that the user sees, such as 0.1. Only NaN differs from itself.
        levels = [None if value != value else str(value) for value in distinct]
    return levels, small_codes(codes, levels)


def _unique(values: Array) -> tuple[Array, Array]:
    """Return what np.unique does with `return_inverse`, but without a sort for small whole numbers."""
    are_counts = values.dtype.kind in "iub" and len(values) and values.min() >= 0
    if not are_counts or (largest := int(values.max())) >= _COUNTABLE_VALUES:
        return np.unique(values, return_inverse=True)
    indices = values.astype(np.intp, copy=False)
    if largest > 1:
        is_used = np.bincount(indices, minlength=largest + 1) > 0
    else:
        has_zero = not indices.all()
        is_used = np.array([has_zero, largest == 1])
    distinct = np.flatnonzero(is_used).astype(values.dtype)
    code_of_value = np.cumsum(is_used) - 1
    return distinct, code_of_value[indices]


def _refuse_unlisted_levels(name: str, cells: Coded, reading: Reading, chunk: Chunk) -> None:
    allowed = set(map(level_name, reading.order))
    is_unlisted = cells.mapped(np.array([level not in allowed for level in cells.levels], bool), False)
    if is_unlisted.any():
        row = int(is_unlisted.argmax())
        raise DataError(
            f"Column {quote(name)} has {quote(cells.levels[cells.codes[row]])} in row {chunk.number_of(row)}, "
            f"but its `levels` are {listing(reading.order)}. Add it to them."
        )


def scorer_markers(reading: Reading) -> tuple[str, ...]:
    """Return the table's spellings of a missing value, for a model to keep.

    Scorers know only the decimal point and ISO dates, so "-99,9" and "31/12/9999" are added in those forms too.
    """
    markers = {marker.strip() for marker in reading.missing} - {""}
    if reading.kind == "categorical":
        markers -= reading.real
    for marker in list(markers):
        form = form_of(marker)
        if reading.kind == "date":
            if moment := date_of(marker, reading.date_order):
                markers.add(moment.isoformat())
        elif form.has_point_or_comma:
            mark = "," if form == Form.COMMA else reading.decimal
            markers.add(level_name(number_of(marker, mark)))
    return tuple(sorted(markers))


def offset_markers(name: str | None, conventions: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the `scorer_markers` of a model's offset, from the stored conventions of its training data."""
    if name is None:
        return ()
    trained = Conventions.stored(conventions)
    decimal = trained.decimal_marks.get(fold(name), trained.decimal) or "."
    given = markers_of(frozenset(trained.missing), decimal)
    return scorer_markers(Reading("numeric", decimal, missing=given.texts.union(trained.inferred_markers)))


def in_level_order(levels: Iterable[str], order: Sequence[object] = ()) -> list[str]:
    """Sort levels in the given order; or by value if all are numbers; or else by code point."""
    levels = sorted(levels)
    if order:
        position = {name: index for index, name in enumerate(map(level_name, order))}
        position |= {name: index for index, name in enumerate(order) if isinstance(name, str)}
        return sorted(levels, key=lambda level: position.get(level, len(position)))
    try:
        values = {level: float(level) for level in levels}
    except ValueError:
        return levels
    return sorted(levels, key=values.__getitem__) if all(map(math.isfinite, values.values())) else levels
