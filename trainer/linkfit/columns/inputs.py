"""A model's input columns: their levels, and what replaces a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from linkfit.arrays import Array
from linkfit.columns.summaries import LevelWeights, Summaries
from linkfit.data.chunk import Chunk, as_floats
from linkfit.data.convert import in_level_order, scorer_markers
from linkfit.data.evidence import Reading
from linkfit.limits import MAX_LEVELS
from linkfit.progress import warn
from linkfit_scorer.errors import LimitError, ParameterError
from linkfit_scorer.model.cells import level_name, number
from linkfit_scorer.model.columns import Categorical, Column, Numeric
from linkfit_scorer.names import listing, quote, suggestion

_IDENTIFIER_SHARE = 0.5  # levels per row from which a column looks like an identifier
_IDENTIFIER_LEVELS = 50
_PLAIN = re.compile(r"[A-Za-z0-9_|-]+")


@dataclass(frozen=True)
class Inputs:
    """The scorer's own columns do the imputation and coding, so training and scoring cannot differ in them."""

    columns: dict[str, Column]
    complete: frozenset[str] = frozenset()  # numeric columns known to have no missing value, which need no check

    def of(self, chunk: Chunk) -> Mapping[str, Array]:
        return _Values(self, chunk)

    def levels(self, name: str) -> tuple[str, ...]:
        column = self.columns[name]
        return column.levels if isinstance(column, Categorical) else ()


class _Values(Mapping[str, Array]):
    """A chunk's imputed numbers and codes. They are computed on demand, so only one column's exist at a time."""

    def __init__(self, inputs: Inputs, chunk: Chunk) -> None:
        self._inputs = inputs
        self._chunk = chunk

    def __getitem__(self, name: str) -> Array:
        column = self._inputs.columns[name]
        cells = self._chunk.columns[name]
        if name in self._inputs.complete:
            return as_floats(cells)
        values = column.encode(cells, self._chunk.first_row).values
        return as_floats(values) if isinstance(column, Numeric) else values

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs.columns)

    def __len__(self) -> int:
        return len(self._inputs.columns)


def raw_input(name: str, reading: Reading, levels: tuple[str, ...] = ()) -> Column:
    """Return a column that is read as the training data's was, and in which nothing is imputed."""
    decimal_comma = reading.decimal == ","
    if reading.kind != "categorical":
        return Numeric(name, math.nan, reading.kind == "date", scorer_markers(reading), decimal_comma)
    markers = tuple(marker for marker in scorer_markers(reading) if level_name(marker) not in levels)
    return Categorical(name, levels, skip_missing=True, markers=markers, decimal_comma=decimal_comma)


def input_column(name: str, summaries: Summaries, reading: Reading, skip: bool, plug: Any = None) -> Column:
    if reading.kind != "categorical":
        is_date = reading.kind == "date"
        try:
            fill = summaries.numeric[name].mean if plug is None else number(plug, is_date)
        except ValueError:
            fill = math.nan
        if not math.isfinite(fill):
            raise ParameterError(f"plug_values has {quote(plug)} for the numeric column {quote(name)}. Give a number.")
        return Numeric(name, math.nan if skip else fill, is_date, scorer_markers(reading), reading.decimal == ",")
    weights = summaries.categorical[name].by_level()
    levels = levels_of(name, summaries.categorical[name], reading)
    if len(levels) > max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * summaries.rows):
        warn(
            f"Column {quote(name)} has {len(levels):,} levels in {summaries.rows:,} rows, "
            "so it looks like an identifier. "
            "Leave it out with `ignored_columns`."
        )
    column = raw_input(name, reading, levels)
    assert isinstance(column, Categorical)
    if skip or not levels:
        return replace(column, skip_missing=skip)
    filler = max(levels, key=weights.__getitem__) if plug is None else known_level(plug, name, levels, "plug_values")
    return replace(column, fill=levels.index(filler), skip_missing=False)


def levels_of(name: str, weights: LevelWeights, reading: Reading) -> tuple[str, ...]:
    """Return the levels that some row has, in their order."""
    levels = tuple(in_level_order(weights.by_level(), reading.order))
    if len(levels) > MAX_LEVELS:
        raise LimitError(f"Column {quote(name)} has {len(levels):,} levels, but the limit is {MAX_LEVELS:,}.")
    folded = _folded(levels)
    if len(set(folded)) < len(levels):
        last = dict(zip(folded, levels, strict=True))
        twin = next(key for key, level in zip(folded, levels, strict=True) if last[key] != level)
        twins = listing(level for key, level in zip(folded, levels, strict=True) if key == twin)
        warn(
            f"Column {quote(name)} has levels that differ only in case, spacing or form, such as {twins}. "
            "They are kept apart."
        )
    return levels


def _folded(levels: tuple[str, ...]) -> list[str]:
    joined = "|".join(levels)
    if _PLAIN.fullmatch(joined) and joined.count("|") < len(levels):  # Thousands of codes are then folded at once.
        return joined.lower().split("|")
    return [" ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split()) for level in levels]


def known_level(value: Any, column: str, levels: tuple[str, ...], parameter: str) -> str:
    level = level_name(value)
    code = int(Categorical(column, levels).codes([level])[0])
    if code < 0:
        raise ParameterError(
            f"{parameter} names {quote(level)}, but no training row has it in {quote(column)}. "
            f"{suggestion(level, levels)}"
        )
    return levels[code]
