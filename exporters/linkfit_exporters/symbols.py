"""Symbolic scoring: runs the scorer's own formulas on stand-ins that record each operation.

A `Program` for a target language supplies one method per primitive; `trace` does the rest.
"""

import math
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit_scorer.model.columns import Array, Categorical, Numeric
from linkfit_scorer.model.links import Value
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


class Program(ABC):
    """Codes and indices are whole numbers in the program's floating-point type."""

    @abstractmethod
    def apply(self, operation: str, *operands: Value) -> Symbol:
        """An elementwise operation on symbols and Python numbers."""

    @abstractmethod
    def number(self, column: Numeric) -> tuple[Symbol, Symbol]:
        """A numeric input, and whether it is missing."""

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
            value, missing = program.number(column)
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


def spellings(column: Categorical) -> dict[str, int]:
    """Level codes by spelling, for targets that cannot normalize text: each level and its usual variants."""
    codes = {"": -1}
    for code, level in enumerate(column.levels):
        variants = [level, unicodedata.normalize("NFD", level)]
        if level in ("True", "False"):
            variants += [level.lower(), level.upper()]
        elif level.isascii() and level.removeprefix("-").isdigit() and len(level) < 30 and level == str(int(level)):
            variants.append(f"{level}.0")
        codes |= dict.fromkeys(variants, code)
    return codes


def probe_rows(model: Model, offset: bool, count: int = 256) -> dict[str, Array]:
    """Seeded rows that reach the model's levels, knots and fills, for checking an export against the scorer."""
    rng = np.random.default_rng(0)
    spans = {}
    for term in model.terms:
        if isinstance(term, Piecewise):
            spans[term.column] = term.breaks
        elif not isinstance(term, Product):
            spans |= dict(zip(term.columns, (term.knots * term.scales + term.shifts).T, strict=True))
    rows = {}
    for column in model.inputs(offset):
        if isinstance(column, Categorical):
            values = rng.choice(np.array(column.levels, object), count)
            values[rng.integers(count, size=2)] = ["", "\N{REPLACEMENT CHARACTER} unseen"]
        else:
            typical = spans.get(column.name, np.array([0.0 if math.isnan(column.fill) else column.fill]))
            spread = np.ptp(typical) or 1.0
            values = rng.choice(typical, count) + rng.normal(0, 0.1 * spread, count) * rng.integers(2, size=count)
            values[rng.integers(count)] = math.nan
        rows[column.name] = values
    return rows
