"""The values that a model's raw columns take in a reference grid."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells
from linkfit.options import plain
from linkfit.results.record import Record
from linkfit_scorer.errors import DataError, ParameterError, StateError
from linkfit_scorer.model.cells import is_number
from linkfit_scorer.model.columns import Categorical, Coded, Column, Numeric
from linkfit_scorer.model.derivation import UNSEEN_LEVEL
from linkfit_scorer.names import fold, quote, spaced_alike, suggestion

_MILLISECONDS_PER_DAY = 86_400_000
_CONDITION = ("FALSE", "TRUE")


@dataclass(frozen=True, eq=False)
class Variable:
    column: Column
    values: Array  # numbers, or the codes of levels
    label: str  # of its column in a table
    is_given: bool = False  # by the user
    is_derived: bool = False  # Such a column is set after the others are computed from the raw columns.

    @property
    def name(self) -> str:
        return self.column.name

    def __len__(self) -> int:
        return len(self.values)

    def cells(self, positions: Array) -> Cells:
        values = self.values[positions]
        return Coded(values, self.column.levels) if isinstance(self.column, Categorical) else values

    @property
    def shown(self) -> Array:
        if isinstance(self.column, Categorical):
            return np.array(self.column.levels, object)[self.values]
        return (self.values * _MILLISECONDS_PER_DAY).round().astype("M8[ms]") if self.column.is_date else self.values


def typical_variables(record: Record, at: Mapping[str, Any], offset: bool) -> dict[str, Variable]:
    """Give each raw column its values in `at`, or else all its levels, or else its mean.

    A number that enters only by its bands counts as a factor of those.
    """
    columns = {column.name: column for column in record.model.inputs(offset)}
    settable = columns | derived_factors(record)
    given = {_find(name, settable): values for name, values in at.items()}
    variables = {name: _given(settable[name], values, name not in columns) for name, values in given.items()}
    typical = {name: _typical(record, column) for name, column in columns.items() if name not in variables}
    for name, variable in list(typical.items()):
        bands = _only_bands(record, name)
        if bands and len(variable) == 1 and bands.levels != _CONDITION:  # emmeans takes x > 3 at the mean of x.
            typical[bands.name] = _all_levels(bands, is_derived=True)
    return typical | (_mean_offset(record, given) if offset else {}) | variables


def focal_variable(record: Record, name: str, variables: Mapping[str, Variable]) -> Variable:
    """It may be a derived factor. A number that enters only by its bands stands for those, unless `at` has it."""
    factors = derived_factors(record)
    name = _find(name, {**variables, **factors})
    variable = variables.get(name)
    if variable is None:
        return _all_levels(factors[name], is_derived=True)
    bands = _only_bands(record, name)
    if bands and len(variable) == 1 and not variable.is_given:
        return replace(variables.get(bands.name) or _all_levels(bands, is_derived=True), label=name)
    return variable


def _mean_offset(record: Record, given: Collection[str]) -> dict[str, Variable]:
    """As in emmeans, an offset such as log(years) is at its own mean, unless `at` gives the years."""
    design = record.design
    name = design.roles.offset
    is_derived = name in design.derivation.by_column and name not in design.inputs
    if name is None or not is_derived or any(source in given for source in design.derivation.sources_of([name])):
        return {}
    ranges = record.tables["ranges"]
    mean = ranges["mean"][ranges["column"].index(name)]
    return {name: Variable(Numeric(name), np.array([mean]), name, is_derived=True)}


def _only_bands(record: Record, raw_column: str) -> Categorical | None:
    """Return the derived factor of just this number, if terms read it in no other way."""
    design = record.design
    if raw_column not in design.derivation.ranges:
        return None
    readers = [column for column in design.columns if raw_column in design.derivation.sources_of([column.name])]
    if len(readers) == 1 and isinstance(readers[0], Categorical):
        return readers[0] if design.derivation.of_one_raw_number(readers[0].name) else None
    return None


def derived_factors(record: Record) -> dict[str, Categorical]:
    design = record.design
    derived = (column for column in design.columns if column.name in design.derivation.by_column)
    return {column.name: column for column in derived if isinstance(column, Categorical)}


def _find(name: str, known: Mapping[str, Any]) -> str:
    name = str(name)
    alike = (other for other in known if fold(other) == fold(name) or name in (f"factor({other})", f"C({other})"))
    if found := name if name in known else spaced_alike(name, known) or next(alike, None):
        return found
    raise ParameterError(f"The model's fixed terms read no column {quote(name)}. {suggestion(name, known)}")


def _given(column: Column, values: Any, is_derived: bool) -> Variable:
    cells = plain(values)
    cells = cells if isinstance(cells, list) else [cells]
    if isinstance(column, Categorical):
        numbers = column.codes(cells)
        if (numbers < 0).any():
            cell = cells[int(np.argmax(numbers < 0))]
            hint = suggestion(str(cell), column.levels)
            raise ParameterError(f"`at` has {quote(cell)}, which is no level of {quote(column.name)}. {hint}")
    else:
        try:
            numbers = replace(column, markers=()).numbers(cells)
        except DataError as error:
            raise ParameterError(f"In `at`: {error}") from None
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ParameterError(f"`at` needs at least one value of {quote(column.name)}, and none that is missing.")
    return Variable(column, np.array(list(dict.fromkeys(numbers.tolist()))), column.name, True, is_derived)


def _typical(record: Record, column: Column) -> Variable:
    """As in emmeans, a number that has just two values, or that factor() reads, counts as a factor."""
    if isinstance(column, Categorical):
        return _all_levels(column)
    ranges = record.tables.get("ranges", {"column": []})
    if column.name not in ranges["column"]:
        raise StateError(
            f"The model does not hold the mean of {quote(column.name)}, since an earlier release made it. "
            "Give a value with `at`, or train it again."
        )
    row = ranges["column"].index(column.name)
    is_in_terms = column.name in record.design.derivation.sources_of(record.design.inputs)
    if ranges["has_two_values"][row] and is_in_terms:
        return Variable(column, np.array([ranges["lowest"][row], ranges["highest"][row]]), column.name)
    return Variable(column, np.array(_as_factor(record, column) or [ranges["mean"][row]]), column.name)


def _as_factor(record: Record, column: Numeric) -> list[float]:
    """Return the column's values, if they are the levels of a derived factor."""
    derivation = record.design.derivation
    for name, factor in derived_factors(record).items():
        is_of_column = derivation.sources_of([name]) == [column.name]
        if is_of_column and name.removeprefix("as.").startswith(("factor(", "C(", "relevel(")):
            return list(map(float, factor.levels)) if all(map(is_number, factor.levels)) else []
    return []


def _all_levels(column: Categorical, is_derived: bool = False) -> Variable:
    codes = [code for code, level in enumerate(column.levels) if level != UNSEEN_LEVEL]
    return Variable(column, np.array(codes), column.name, is_derived=is_derived)
