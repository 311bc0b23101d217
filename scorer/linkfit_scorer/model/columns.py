"""A model's input columns, and how given values become the numbers and codes that terms read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linkfit_scorer.errors import DataError
from linkfit_scorer.model.cells import level_name, number
from linkfit_scorer.names import quote

Array = NDArray[Any]

MISSING, UNSEEN = -1, -2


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


class Encoded(NamedTuple):
    values: Array
    missing: int = 0
    unseen: int = 0
    skipped: Array | None = None  # the rows whose prediction is missing


@dataclass(frozen=True)
class Numeric:
    name: str
    fill: float = math.nan  # NaN: a missing value gives a missing prediction
    is_date: bool = False

    def encode(self, given: Values, first_row: int = 0) -> Encoded:
        values = self._numbers(given, first_row)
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

    def _numbers(self, given: Values, first_row: int) -> Array:
        if isinstance(given, np.ndarray) and given.dtype.kind in "fiub":
            return given.astype(np.float64, copy=False)
        if isinstance(given, np.ndarray) and given.dtype.kind == "M" and self.is_date:
            return (given - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        cells = given.mapped(np.array(given.levels, object), None) if isinstance(given, Coded) else given
        numbers: list[float] = []
        try:
            for cell in cells:
                numbers.append(number(cell, self.is_date))
        except (ValueError, OverflowError):
            wanted = "a date such as 2024-01-31" if self.is_date else "a number"
            where = f"{quote(cells[len(numbers)])} in row {first_row + len(numbers) + 1}"
            raise DataError(f"Column {quote(self.name)} has {where}, but the model needs {wanted}.") from None
        return np.array(numbers, np.float64)


class _LevelCodes(dict[Any, int]):
    """Exact spellings are found at the speed of a dict; others are normalized first."""

    def __missing__(self, value: Any) -> int:
        name = level_name(None if isinstance(value, np.floating) and np.isnan(value) else value)
        return self.get(name, UNSEEN) if name else MISSING


@dataclass(frozen=True)
class Categorical:
    name: str
    levels: tuple[str, ...]
    fill: int | None = None  # the level that replaces a missing or unseen one; with None they add nothing
    skip_missing: bool = False

    @property
    def fallback(self) -> int:
        """The code of a missing or unseen value. Terms give 0 for the code one past the last level."""
        return len(self.levels) if self.fill is None else self.fill

    def encode(self, given: Values, first_row: int = 0, reject_unseen: bool = False) -> Encoded:
        codes = self.codes(given)
        if not len(codes) or codes.min() >= 0:
            return Encoded(codes)
        missing, unseen = codes == MISSING, codes == UNSEEN
        if reject_unseen and unseen.any():
            row = int(unseen.argmax())
            value = given.levels[given.codes[row]] if isinstance(given, Coded) else given[row]
            raise DataError(
                f"Column {quote(self.name)} has {quote(level_name(value))} in row {first_row + row + 1}, "
                "a level that the model has not seen."
            )
        filled = np.where(codes < 0, self.fallback, codes)
        return Encoded(filled, int(missing.sum()), int(unseen.sum()), missing if self.skip_missing else None)

    def codes(self, given: Values) -> Array:
        """Each value's index in `levels`, or MISSING or UNSEEN."""
        if isinstance(given, Coded):
            if len(given.levels) > len(given):  # look up only the levels in use
                used, codes = np.unique(given.codes, return_inverse=True)
                return self.codes([given.levels[code] if code >= 0 else None for code in used.tolist()])[codes]
            return given.mapped(self.codes(given.levels), MISSING)
        if isinstance(given, np.ndarray):
            if given.dtype.kind in "fiub":
                values, codes = np.unique(given, return_inverse=True)
                return self.codes(list(values))[codes]
            given = given.tolist()
        try:
            return np.fromiter(map(self._codes.__getitem__, given), np.intp, len(given))
        except TypeError:
            raise DataError(f"Column {quote(self.name)} must hold single values, such as text or numbers.") from None

    @cached_property
    def _codes(self) -> _LevelCodes:
        # Tensors of the inference protocol hold bytes, so those are keys too.
        codes = _LevelCodes({"": MISSING, b"": MISSING, None: MISSING})
        codes.update((key, code) for code, level in enumerate(self.levels) for key in (level, level.encode()))
        return codes


Column = Numeric | Categorical
