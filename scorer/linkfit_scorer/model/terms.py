"""The kinds of term. Each maps encoded columns to its share of the linear predictors, (predictors, rows).

`evaluate` runs on arrays and is recorded for exports, so every scorer does the same arithmetic in the same order.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.guards import above_zero
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.tables import cell, interval, look_up
from linkfit_scorer.model.columns import Array


@dataclass(frozen=True, eq=False)
class Product:
    """table[levels of factors] * (x1 - center1) * (x2 - center2) * ...

    With one numeric column and no factors this is the linear term; with only factors, a lookup.
    """

    factors: tuple[str, ...]
    numerics: tuple[str, ...]
    centers: tuple[float, ...]
    table: Array  # (levels of each factor..., predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.factors + self.numerics

    @cached_property
    def cells(self) -> Array:
        """The table as (predictors, cells), with one more level of zeros per factor for "no level"."""
        padded = np.pad(self.table, [(0, 1)] * len(self.factors) + [(0, 0)]) if self.factors else self.table
        return np.ascontiguousarray(padded.reshape(-1, self.table.shape[-1]).T)

    @cached_property
    def _padded_shape(self) -> tuple[int, ...]:
        return tuple(levels + 1 for levels in self.table.shape[:-1])

    def evaluate(self, data: Mapping[str, Value]) -> Value:
        value = self.cells
        if self.factors:
            value = look_up(value, cell(self._padded_shape, *[data[name] for name in self.factors]))
        for name, center in zip(self.numerics, self.centers, strict=True):
            value = value * (data[name] - center if center else data[name])
        return value


class Axis(NamedTuple):
    """A numeric column, cut into pieces. Piece i holds the values that i of the breaks are <= to."""

    column: str
    breaks: Array
    origins: Array
    widths: Array
    is_cyclic: bool = False  # Values then wrap around, from the last break to the first.

    def wrapped(self, x: Value) -> Value:
        if not self.is_cyclic:
            return x
        start = float(self.breaks[0])
        period = float(self.breaks[-1]) - start
        return x - np.floor((x - start) / period) * period

    def locate(self, data: Mapping[str, Value]) -> tuple[Value, Value]:
        """Return each row's piece i, and its position t = (x - origins[i]) / widths[i] there."""
        x = self.wrapped(data[self.column])
        piece = interval(self.breaks, x)
        return piece, (x - look_up(self.origins, piece)) / look_up(self.widths, piece)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial in t for each piece of one column."""

    column: str
    breaks: Array
    origins: Array
    widths: Array
    coefficients: Array  # (pieces, powers from 0 up, predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @cached_property
    def axes(self) -> tuple[Axis]:
        return (Axis(self.column, self.breaks, self.origins, self.widths),)

    @cached_property
    def _tables_by_power(self) -> list[Array]:
        """Each is (predictors, pieces)."""
        return list(np.ascontiguousarray(self.coefficients.transpose(1, 2, 0)))

    def evaluate(self, data: Mapping[str, Value]) -> Value:
        piece, t = self.axes[0].locate(data)
        return horner([look_up(table, piece) for table in self._tables_by_power], t)


@dataclass(frozen=True, eq=False)
class Patches:
    """A polynomial in the t of every axis, for each patch of the grid that their pieces make."""

    axes: tuple[Axis, ...]
    coefficients: Array  # (pieces of each axis..., powers of each axis..., predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(axis.column for axis in self.axes)

    @cached_property
    def _tables_by_powers(self) -> Array:
        """(powers of each axis..., predictors, patches)"""
        by_patch = self.coefficients.reshape(-1, *self.coefficients.shape[len(self.axes) :])
        return np.ascontiguousarray(np.moveaxis(by_patch, 0, -1))

    def evaluate(self, data: Mapping[str, Value]) -> Value:
        pieces, positions = zip(*(axis.locate(data) for axis in self.axes), strict=True)
        patch = cell(self.coefficients.shape[: len(self.axes)], *pieces)
        return _nested_horner(self._tables_by_powers, positions, patch)


def _nested_horner(tables: Array, positions: Sequence[Value], patch: Value) -> Value:
    """The coefficients of the first position's polynomial are polynomials in the others."""
    if not positions:
        return look_up(tables, patch)
    first, *others = positions
    return horner([_nested_horner(of_power, others, patch) for of_power in tables], first)


def horner(coefficients: Sequence[Value], t: Value) -> Value:
    """Return the sum of coefficients[k] t^k."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * t + coefficient
    return value


@dataclass(frozen=True, eq=False)
class Radial:
    """A thin plate spline in u = (x - shifts) / scales: radial functions about the knots, plus a polynomial."""

    columns: tuple[str, ...]
    shifts: Array
    scales: Array
    knots: Array  # (knots, columns), in the units of u
    weights: Array  # (knots, predictors)
    powers: Array  # (monomials, columns)
    polynomial: Array  # (monomials, predictors)

    @property
    def coefficients(self) -> Array:
        """One row for each function of `basis`."""
        return np.concatenate([self.weights, self.polynomial])

    def basis(self, x: Sequence[Value]) -> Iterator[Value]:
        """phi(|u - knot|) for each knot, where phi(r) is r^3 in odd dimensions, else r^2 log r; then the monomials."""
        u = [(one - shift) / scale for one, shift, scale in zip(x, self.shifts, self.scales, strict=True)]
        for knot in self.knots.tolist():
            gaps = [one - center for one, center in zip(u, knot, strict=True)]
            squared = gaps[0] * gaps[0]
            for gap in gaps[1:]:
                squared = squared + gap * gap
            yield squared * (np.sqrt(squared) if len(u) % 2 else np.log(above_zero(squared)) * 0.5)
        ones = u[0] * 0.0 + 1.0
        for powers in self.powers.tolist():
            monomial = ones
            for one, power in zip(u, powers, strict=True):
                for _ in range(power):
                    monomial = monomial * one
            yield monomial

    def evaluate(self, data: Mapping[str, Value]) -> Value:
        basis = self.basis([data[name] for name in self.columns])
        value: Value = 0.0
        for function, coefficients in zip(basis, self.coefficients, strict=True):
            value = value + function * coefficients[:, None]
        return value


Curve = Piecewise | Patches | Radial


@dataclass(frozen=True, eq=False)
class Varying:
    """A curve times a number, or times the indicator of one level of a factor."""

    curve: Curve
    by: str
    indicator: Array | None = None  # for a factor: 1 at its level, and 0 at the others

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.curve.columns, self.by)

    @cached_property
    def _multipliers(self) -> Array | None:
        """A row with no level has the code after the last level's."""
        return None if self.indicator is None else np.append(self.indicator, 0.0)

    def multiplier(self, data: Mapping[str, Value]) -> Value:
        if self._multipliers is None:
            return data[self.by]
        return look_up(self._multipliers, cell(self._multipliers.shape, data[self.by]))

    def evaluate(self, data: Mapping[str, Value]) -> Value:
        return self.curve.evaluate(data) * self.multiplier(data)


Term = Product | Curve | Varying


def knots_by_column(curve: Curve) -> dict[str, Array]:
    """Return the values of each column at which the curve's knots lie."""
    if isinstance(curve, Radial):
        return dict(zip(curve.columns, (curve.knots * curve.scales + curve.shifts).T, strict=True))
    return {axis.column: axis.breaks for axis in curve.axes}
