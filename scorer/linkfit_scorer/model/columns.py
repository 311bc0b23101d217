"""A model's input columns, and how given values become the numbers and codes that terms read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linkfit_scorer.errors import DataError
from linkfit_scorer.model.cells import (
    MOST_DAYS,
    POINT_IN_DOUBT,
    are_mostly_text,
    could_be_thousands,
    is_number,
    level_code,
    level_codes,
    level_name,
    marker_numbers,
    number,
)
from linkfit_scorer.names import quote

Array = NDArray[Any]

MISSING = -1
UNSEEN = -2
_MANY_LEVELS = 1000
_LEVELS_PER_ROW = 4  # beyond which it is quicker to find the levels in use first
_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True, eq=False)
class Coded:
    """Categorical values as indices into `levels`, with -1 for missing."""

    codes: Array
    levels: Sequence[Any]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | Array) -> "Coded":
        return Coded(self.codes[rows], self.levels)

    def mapped(self, per_level: Array, missing: Any) -> Array:
        """Each row's entry of `per_level`."""
        return np.append(per_level, np.array(missing, per_level.dtype)).take(self.codes)


Values = Sequence[Any] | Array | Coded
_INDEXED_BY_POSITION = (list, tuple, Coded)


class Encoded(NamedTuple):
    values: Array
    missing: int = 0
    unseen: int = 0
    skipped: Array | None = None  # the rows whose prediction is missing
    unmatched: int = 0  # the numbers that came for levels of text, if nothing matched


@dataclass(frozen=True)
class Numeric:
    name: str
    fill: float = math.nan  # NaN: a missing value gives a missing prediction
    is_date: bool = False
    markers: tuple[str, ...] = ()  # further spellings of a missing value, such as "-999"
    decimal_comma: bool = False  # in the training data, so that the text 3.504 is in doubt

    @cached_property
    def marker_numbers(self) -> list[float]:
        return marker_numbers(self.markers, self.is_date)

    def encode(self, given: Values, first_row: int = 0) -> Encoded:
        values = self.numbers(given, first_row)
        finite = np.isfinite(values)
        if finite.all():
            return Encoded(values)
        if np.isinf(values).any():
            row = first_row + int(np.isinf(values).argmax()) + 1
            raise DataError(f"Column {quote(self.name)} is infinite in row {row}. Make it finite or missing.")
        missing = len(values) - int(np.count_nonzero(finite))
        if math.isnan(self.fill):
            return Encoded(np.where(finite, values, 0.0), missing, skipped=~finite)
        return Encoded(np.where(finite, values, self.fill), missing)

    def numbers(self, given: Values, first_row: int = 0) -> Array:
        """As float64, with NaN for every kind of missing value."""
        if type(given) is not np.ndarray:
            given = _plain(given)
        kind = given.dtype.kind if isinstance(given, np.ndarray) else "O"
        if isinstance(given, np.ndarray) and kind in "fiub":
            values = given.astype(np.float64, copy=False)
        elif isinstance(given, np.ndarray) and (kind == "m" or (kind == "M" and self.is_date)):
            values = (given - _EPOCH if kind == "M" else given) / np.timedelta64(1, "D")
        else:
            values = self._cell_by_cell(given, first_row)
        if self.markers:
            for marker in self.marker_numbers:
                if (is_marker := values == marker).any():
                    values = np.where(is_marker, math.nan, values)
        if self.is_date and kind != "M" and (is_far := np.abs(values) > MOST_DAYS).any():
            row = int(is_far.argmax())
            raise self._refusal(f"{values[row]:.15g}", first_row + row)
        return values

    def _cell_by_cell(self, given: Values, first_row: int) -> Array:
        cells = given.mapped(np.array(given.levels, object), None) if isinstance(given, Coded) else given
        numbers: list[float] = []
        for row, cell in enumerate(cells, first_row):
            if self.markers and isinstance(cell, str | bytes) and _text(cell).strip() in self.markers:
                numbers.append(math.nan)
            elif self.decimal_comma and could_be_thousands(cell):
                found = f"Column {quote(self.name)} has {quote(_text(cell))} in row {row + 1}"
                raise DataError(f"{found}, but the model {POINT_IN_DOUBT}.")
            else:
                try:
                    numbers.append(number(cell, self.is_date))
                except (ValueError, OverflowError):
                    raise self._refusal(cell, row) from None
        return np.array(numbers, np.float64)

    def _refusal(self, cell: object, row: int) -> DataError:
        wanted = "a date such as 2024-01-31, or days since 1970" if self.is_date else "a number"
        return DataError(f"Column {quote(self.name)} has {quote(cell)} in row {row + 1}, but the model needs {wanted}.")


def _text(cell: str | bytes) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _plain(given: Any) -> Any:
    """A masked array, or a column of pandas, Arrow or Polars, as a list or an array that is indexed by position."""
    if type(given) is np.ndarray or isinstance(given, _INDEXED_BY_POSITION):
        return given
    if isinstance(given, np.ndarray):
        if getattr(given, "mask", None) is None:
            return np.asarray(given)
        cells = zip(given.data, np.ma.getmaskarray(given).tolist(), strict=True)
        return [None if is_masked else cell for cell, is_masked in cells]
    if isinstance(getattr(given, "dtype", None), np.dtype):
        return np.asarray(given)
    return given.to_pylist() if hasattr(given, "to_pylist") else list(given)


class _LevelCodes(dict[Any, int]):
    """Exact spellings are found at the speed of a dict; others are normalized first."""

    def __missing__(self, value: Any) -> int:
        code = level_code(value, self)
        return UNSEEN if code is None else code


@dataclass(frozen=True)
class Categorical:
    name: str
    levels: tuple[str, ...]
    fill: int | None = None  # the level that replaces a missing or unseen one; with None they add nothing
    skip_missing: bool = False
    markers: tuple[str, ...] = ()  # further spellings of a missing value, such as "unknown"
    decimal_comma: bool = False  # in the training data, so that the text 1.000 is also the level 1000

    @property
    def fallback(self) -> int:
        """The code of a missing or unseen value. Terms give 0 for the code one past the last level."""
        return len(self.levels) if self.fill is None else self.fill

    def encode(self, given: Values, first_row: int = 0, reject_unseen: bool = False) -> Encoded:
        codes = self.codes(given)
        if not len(codes) or codes.min() >= 0:
            return Encoded(codes)
        missing = codes == MISSING
        unseen = codes == UNSEEN
        unseen_count = int(unseen.sum())
        unmatched = 0
        if unseen_count:
            row = int(unseen.argmax())
            level = level_name(given.levels[given.codes[row]] if isinstance(given, Coded) else _plain(given)[row])
            if reject_unseen:
                raise DataError(
                    f"Column {quote(self.name)} has {quote(level)} in row {first_row + row + 1}, "
                    "a level that the model has not seen."
                )
            if codes.max() < 0 and is_number(level) and self._has_mostly_text:
                unmatched = unseen_count
        filled = np.where(codes < 0, self.fallback, codes)
        return Encoded(filled, int(missing.sum()), unseen_count, missing if self.skip_missing else None, unmatched)

    def codes(self, given: Values) -> Array:
        """Each value's index in `levels`, or MISSING or UNSEEN."""
        if isinstance(given, Coded):
            if isinstance(given.levels, list | tuple) and tuple(given.levels) == self.levels:
                return given.codes.astype(np.intp)
            if len(given.levels) > _LEVELS_PER_ROW * len(given):  # look up only the levels in use
                used, codes = np.unique(given.codes, return_inverse=True)
                return self.codes([given.levels[code] if code >= 0 else None for code in used.tolist()])[codes]
            return given.mapped(self.codes_by_level(given), MISSING)
        cells = _plain(given)
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind in "fiubMm":
                values, codes = np.unique(cells, return_inverse=True)
                return self.codes(list(values))[codes]
            cells = cells.tolist()
        try:
            return np.fromiter(map(self._codes.__getitem__, cells), np.intp, len(cells))
        except TypeError:
            if any(cell is np.ma.masked for cell in cells):  # it cannot be a dict's key
                return self.codes([None if cell is np.ma.masked else cell for cell in cells])
            raise DataError(f"Column {quote(self.name)} must hold single values, such as text or numbers.") from None

    def codes_by_level(self, given: Coded) -> Array:
        """Return the code of each of the given levels. One that no row has may count as unseen.

        Normalizing thousands of names takes long, so that is left until some row is spelled otherwise.
        """
        if len(self.levels) < _MANY_LEVELS or not isinstance(given.levels, list | tuple):
            return self.codes(given.levels)
        codes = np.array(list(map(self._exact_codes.get, given.levels, repeat(UNSEEN))), np.intp)
        is_inexact = codes == UNSEEN
        return self.codes(given.levels) if is_inexact.any() and given.mapped(is_inexact, False).any() else codes

    @cached_property
    def _exact_codes(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels) if level}

    @cached_property
    def _has_mostly_text(self) -> bool:
        return are_mostly_text(self.levels)

    @cached_property
    def _codes(self) -> _LevelCodes:
        # Tensors of the inference protocol hold bytes, so those are keys too.
        codes = _LevelCodes({None: MISSING})
        for name, code in level_codes(self.levels, self.markers, self.decimal_comma).items():
            codes[name] = codes[name.encode()] = code
        return codes


Column = Numeric | Categorical
