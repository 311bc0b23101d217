"""The three kinds of term. Each maps encoded columns to its share of the linear predictors, (predictors, rows).

Exporters repeat the arithmetic in the same order, so every scorer rounds alike.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit_scorer.model.columns import Array
from linkfit_scorer.model.guards import Operations, Value, above_zero, guarded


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

    def cell(self, codes: Sequence[Value]) -> Value:
        """The index into `cells` of these levels."""
        index = codes[0]
        for code, levels in zip(codes[1:], self.table.shape[1:], strict=False):
            index = index * (levels + 1) + code
        return index

    def evaluate(self, data: Mapping[str, Array]) -> Array:
        value = self.cells
        if self.factors:
            value = value.take(self.cell([data[name] for name in self.factors]), axis=1)
        for name, center in zip(self.numerics, self.centers, strict=True):
            value = value * (data[name] - center if center else data[name])
        return value


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial in t = (x - origins[i]) / widths[i], where i counts the breaks that are <= x."""

    column: str
    breaks: Array
    origins: Array
    widths: Array
    coefficients: Array  # (pieces, powers from 0 up, predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def evaluate(self, data: Mapping[str, Array]) -> Array:
        x = data[self.column]
        piece = np.searchsorted(self.breaks, x, side="right")
        t = (x - self.origins[piece]) / self.widths[piece]
        return horner([power.T.take(piece, axis=1) for power in self.coefficients.swapaxes(0, 1)], t)


def horner(coefficients: Sequence[Value], t: Value) -> Value:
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

    def basis(self, x: Sequence[Value], xp: Operations) -> Iterator[Value]:
        """phi(|u - knot|) for each knot, where phi(r) is r^3 in odd dimensions, else r^2 log r; then the monomials."""
        u = [(one - shift) / scale for one, shift, scale in zip(x, self.shifts, self.scales, strict=True)]
        for knot in self.knots.tolist():
            gaps = [one - center for one, center in zip(u, knot, strict=True)]
            squared = gaps[0] * gaps[0]
            for gap in gaps[1:]:
                squared = squared + gap * gap
            yield squared * (xp.sqrt(squared) if len(u) % 2 else xp.log(guarded(above_zero, squared, xp)) * 0.5)
        ones = u[0] * 0.0 + 1.0
        for powers in self.powers.tolist():
            monomial = ones
            for one, power in zip(u, powers, strict=True):
                for _ in range(power):
                    monomial = monomial * one
            yield monomial

    def evaluate(self, data: Mapping[str, Array]) -> Array:
        basis = self.basis([data[name] for name in self.columns], np)
        value: Value = 0.0
        for function, coefficients in zip(basis, self.coefficients, strict=True):
            value = value + function * coefficients[:, None]
        return value


Term = Product | Piecewise | Radial
