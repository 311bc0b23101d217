"""Symbolic scoring: runs the scorer's own formulas on stand-ins that record each operation.

A `Program` for a target language supplies one method per primitive; `trace` does the rest.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from linkfit_scorer.model.columns import Array, Categorical, Numeric
from linkfit_scorer.model.guards import FLOAT64, Guard, Value
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Prediction
from linkfit_scorer.model.terms import Piecewise, Product, Term, horner


@dataclass(frozen=True, eq=False)
class Symbol:
    """One value per row, known to `program` as `handle`."""

    program: "Program"
    handle: Any

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def __add__(self, other: Value) -> "Symbol":
        return self.program.apply("add", self, other)

    def __radd__(self, other: Value) -> "Symbol":
        return self.program.apply("add", other, self)

    def __sub__(self, other: Value) -> "Symbol":
        return self.program.apply("subtract", self, other)

    def __rsub__(self, other: Value) -> "Symbol":
        return self.program.apply("subtract", other, self)

    def __mul__(self, other: Value) -> "Symbol":
        return self.program.apply("multiply", self, other)

    def __rmul__(self, other: Value) -> "Symbol":
        return self.program.apply("multiply", other, self)

    def __truediv__(self, other: Value) -> "Symbol":
        return self.program.apply("divide", self, other)

    def __rtruediv__(self, other: Value) -> "Symbol":
        return self.program.apply("divide", other, self)

    def __neg__(self) -> "Symbol":
        return self.program.apply("negative", self)

    def __lt__(self, other: Value) -> "Symbol":
        return self.program.apply("less", self, other)

    def __le__(self, other: Value) -> "Symbol":
        return self.program.apply("less_equal", self, other)

    def __or__(self, other: "Symbol") -> "Symbol":
        return self.program.apply("or", self, other)


class Number(NamedTuple):
    """A numeric input."""

    value: Symbol
    is_missing: Symbol
    is_unreadable: Symbol | None = None  # for a target that takes text, and cannot raise an error about it


class Program(ABC):
    """Codes and indices are whole numbers in the program's floating-point type."""

    limits = FLOAT64

    @abstractmethod
    def apply(self, operation: str, *operands: Value) -> Symbol:
        """An elementwise operation on symbols and Python numbers."""

    @abstractmethod
    def number(self, column: Numeric) -> Number:
        """A numeric input. A marker such as -999 is missing."""

    @abstractmethod
    def code(self, column: Categorical) -> Symbol:
        """A categorical input's level index: -1 if missing, `column.fallback` if unseen."""

    @abstractmethod
    def constant(self, value: float) -> Symbol:
        """The same value in every row."""

    @abstractmethod
    def take(self, table: Array, index: Symbol) -> Symbol:
        """table[index], for a table of one dimension."""

    @abstractmethod
    def count_up_to(self, breaks: Array, x: Symbol) -> Symbol:
        """How many of the ascending `breaks` are <= x."""

    def guard(self, guard: Guard, x: Value) -> Symbol:
        return guard(x, self, self.limits)

    def exp(self, x: Value) -> Symbol:
        return self.apply("exp", x)

    def log(self, x: Value) -> Symbol:
        return self.apply("log", x)

    def sqrt(self, x: Value) -> Symbol:
        return self.apply("sqrt", x)

    def abs(self, x: Value) -> Symbol:
        return self.apply("abs", x)

    def minimum(self, a: Value, b: Value) -> Symbol:
        return self.apply("minimum", a, b)

    def maximum(self, a: Value, b: Value) -> Symbol:
        return self.apply("maximum", a, b)

    def where(self, condition: Value, a: Value, b: Value) -> Symbol:
        return self.apply("where", condition, a, b)


def trace(model: Model, program: Program, offset: bool) -> tuple[Prediction, Symbol | None]:
    """The prediction, and which rows must be reported as missing instead."""
    data, skipped = {}, None
    for column in model.inputs(offset):
        if isinstance(column, Numeric):
            value, missing, unreadable = program.number(column)
            if unreadable is not None:
                skipped = unreadable if skipped is None else skipped | unreadable
            skips = math.isnan(column.fill)
            data[column.name] = program.where(missing, 0.0 if skips else column.fill, value)
        else:
            code = program.code(column)
            missing, skips = code < 0.0, column.skip_missing
            data[column.name] = program.where(missing, float(column.fallback), code)
        if skips:
            skipped = missing if skipped is None else skipped | missing
    eta = [program.constant(value) for value in model.intercept.tolist()]
    for term in model.terms:
        eta = [total + share for total, share in zip(eta, _shares(term, data, program), strict=True)]
    if offset and model.offset_column:
        eta = [total + data[model.offset_column] for total in eta]
    return model.response.predict(eta, program), skipped


def _shares(term: Term, data: dict[str, Symbol], program: Program) -> Sequence[Value]:
    """A term's value for each linear predictor."""
    if isinstance(term, Product):
        shares: list[Value] = term.cells[:, 0].tolist()
        if term.factors:
            cell = term.cell([data[name] for name in term.factors])
            shares = [program.take(cells, cell) for cells in term.cells]
        for name, center in zip(term.numerics, term.centers, strict=True):
            x = data[name] - center if center else data[name]
            shares = [share * x for share in shares]
        return shares
    if isinstance(term, Piecewise):
        piece = program.count_up_to(term.breaks, data[term.column])
        t = (data[term.column] - program.take(term.origins, piece)) / program.take(term.widths, piece)
        return [horner([program.take(power, piece) for power in powers], t) for powers in term.coefficients.T]
    basis = list(term.basis([data[name] for name in term.columns], program))
    return [sum(f * c for f, c in zip(basis, column.tolist(), strict=True)) for column in term.coefficients.T]
