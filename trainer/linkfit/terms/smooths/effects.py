"""Smooth effects. Each has a penalty matrix on its coefficients, and sums to zero over the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.effect import Effect, Storage
from linkfit.terms.kinds import SmoothTerm
from linkfit.terms.smooths.bases import frames
from linkfit_scorer.model.terms import Piecewise, Radial
from linkfit_scorer.model.terms import Term as ScoringTerm

_FEW_KNOTS = 100  # Below this, comparing with each knot is faster than a binary search, since it vectorizes.


@dataclass(frozen=True, eq=False)
class Smooth(Effect):
    columns: tuple[str, ...]
    names: list[str]
    knots: Array
    transform: Array  # (raw columns, coefficients)
    penalty: Array
    sign: int  # 1 or -1 if the coefficients are bound to that side of 0

    @property
    def name(self) -> str:
        return "_".join(self.columns)

    @property
    def width(self) -> int:
        return len(self.transform)

    @property
    def entries(self) -> Entries:
        return Entries.of(self.transform)

    @property
    def mean_squares(self) -> Vector:
        return np.full(len(self.names), 0.1 if self.sign else 0.5)

    def basis(self, values: Mapping[str, Array]) -> Array:
        """Return the smooth's columns of the model matrix, as (rows, coefficients)."""
        (term,), _ = self.scoring_terms(np.eye(len(self.names)))
        return term.evaluate(values).T


@dataclass(frozen=True, eq=False)
class Spline(Smooth):
    """A row touches only the few raw columns of the piece that it lies in."""

    extra_breaks: Array | None = None  # where pieces meet, besides the knots

    @cached_property
    def breaks(self) -> Array:
        return self.knots if self.extra_breaks is None else np.union1d(self.knots, self.extra_breaks)

    @property
    def storage(self) -> Storage:
        return "band"

    @property
    def band(self) -> tuple[int, int]:
        """Its lowest power of t, and the number of powers."""
        return 0, self.width // (len(self.breaks) + 1)

    def encode(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        piece, t = locate(values[self.columns[0]], self.breaks)
        return piece * self.band[1], t

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        coefficients = (self.transform @ beta).reshape(len(self.breaks) + 1, self.band[1], -1)
        return [Piecewise(self.columns[0], self.breaks, *frames(self.breaks), coefficients)], 0.0


def coefficient_names(term: SmoothTerm, count: int) -> list[str]:
    return [f"{'_'.join(term.columns)}_{term.basis.abbreviation}_{j}" for j in range(count)]


def locate(x: Array, knots: Array) -> tuple[Array, Array]:
    """Return each value's piece, and its position t there."""
    if len(knots) < _FEW_KNOTS:
        passed = np.zeros(len(x), np.uint8)
        for knot in knots:
            passed += (x >= knot).view(np.uint8)
        piece = passed.astype(np.intp)
    else:
        piece = np.searchsorted(knots, x, side="right")
    origins, widths = frames(knots)
    return piece, (x - origins.take(piece)) / widths.take(piece)


@dataclass(frozen=True, eq=False)
class ThinPlate(Smooth):
    """Raw column j is the thin plate spline that is 1 at knot j and 0 at the others, computed block by block."""

    cardinal: Radial

    @property
    def storage(self) -> Storage:
        return "computed"

    def encode(self, values: Mapping[str, Array]) -> Array:
        return np.stack([values[name] for name in self.columns])

    def compute(self, x: Array) -> Array:
        return cardinal_values(self.cardinal, x)

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        cardinal = self.cardinal
        heights = self.transform @ beta  # of the spline at its knots
        return [replace(cardinal, weights=cardinal.weights @ heights, polynomial=cardinal.polynomial @ heights)], 0.0


def cardinal_values(cardinal: Radial, x: Array) -> Array:
    """Map x (columns, rows) to the basis functions (knots, rows), on the host or on a device."""
    return np.asarray(cardinal.coefficients.T, like=x) @ np.stack(list(cardinal.basis(list(x))))
