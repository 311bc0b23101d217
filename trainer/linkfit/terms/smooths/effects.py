"""What every smooth effect provides, and the two that have one basis and one penalty."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.effect import Effect, Storage
from linkfit.terms.smooths.bases import frames
from linkfit.terms.smooths.roughness import Roughness
from linkfit_scorer.model.terms import Piecewise, Radial, horner
from linkfit_scorer.model.terms import Term as ScoringTerm

_FEW_KNOTS = 100  # Below this, comparing with each knot is faster than a binary search, since it vectorizes.


class SmoothEffect(Effect):
    """Columns whose coefficients have penalties of unknown weight."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def roughness(self) -> Roughness:
        """The penalties of each of its smooths."""

    def smooths(self, span: slice) -> list["Smooth"]:
        """`span` holds the effect's columns of the design."""
        return [Smooth(self.name, self, span)]

    @property
    def bound_side(self) -> int:
        """1 or -1 if the coefficients are bound to that side of 0."""
        return 0

    @property
    def mean_squares(self) -> Vector:
        return np.full(len(self.names), 0.1 if self.bound_side else 0.5)


class CurveEffect(SmoothEffect):
    """A smooth function of numeric covariates. It is a curve or, of several, a surface."""

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.columns

    @property
    def name(self) -> str:
        return "_".join(self.covariates)

    @property
    @abstractmethod
    def knots_by_covariate(self) -> list[Vector]: ...

    @property
    @abstractmethod
    def knot_points(self) -> Array:
        """(knots, covariates)"""

    @property
    def knot_count(self) -> int:
        return len(self.knot_points)

    @property
    @abstractmethod
    def knots_as_given(self) -> list[Any]:
        """As the parameter `knots` takes them."""

    @property
    def is_cyclic(self) -> bool:
        return False

    def wrapped(self, values: Mapping[str, Array]) -> list[Array]:
        """Return its covariates, with a cyclic one taken into its period."""
        return [values[name] for name in self.covariates]

    def basis(self, values: Mapping[str, Array]) -> Array:
        """Return the function of each of a smooth's coefficients at these covariates, as (rows, coefficients)."""
        (term,), _ = self.scoring_terms(np.eye(len(self.names)))
        return term.evaluate(values).T


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve, surface or set of random effects, with a smoothness of its own. It is a row of the summary."""

    name: str
    effect: SmoothEffect
    span: slice  # its columns of the design
    level: str | None = None  # of the factor that the effect varies by


@dataclass(frozen=True, eq=False)
class SingleBasis(CurveEffect):
    columns: tuple[str, ...]
    names: list[str]
    knots: Array
    transform: Array  # (raw columns, coefficients)
    penalty: Array
    sign: int

    @property
    def width(self) -> int:
        return len(self.transform)

    @property
    def entries(self) -> Entries:
        return Entries.of(self.transform)

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness.of(self.penalty)

    @property
    def bound_side(self) -> int:
        return self.sign

    @property
    def knots_by_covariate(self) -> list[Vector]:
        return list(self.knot_points.T)

    @property
    def knot_points(self) -> Array:
        return self.knots.reshape(len(self.knots), -1)

    @property
    def knots_as_given(self) -> list[Any]:
        return self.knots.tolist()

    @abstractmethod
    def dense_inputs(self, values: Mapping[str, Array]) -> Array:
        """Return what `dense_columns` takes, as (inputs, rows)."""

    @abstractmethod
    def dense_columns(self, inputs: Array) -> Array:
        """Return its columns of the model matrix as (coefficients, rows), on the host or on a device."""


@dataclass(frozen=True, eq=False)
class Spline(SingleBasis):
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

    def dense_inputs(self, values: Mapping[str, Array]) -> Array:
        return np.stack(locate(values[self.columns[0]], self.breaks))

    def dense_columns(self, inputs: Array) -> Array:
        piece = inputs[0].astype(np.intp)
        by_power = self.transform.reshape(len(self.breaks) + 1, self.band[1], -1).transpose(1, 2, 0)
        tables = np.asarray(np.ascontiguousarray(by_power), like=inputs)
        return horner([table.take(piece, axis=1) for table in tables], inputs[1])

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        coefficients = (self.transform @ beta).reshape(len(self.breaks) + 1, self.band[1], -1)
        return [Piecewise(self.columns[0], self.breaks, *frames(self.breaks), coefficients)], 0.0


def coefficient_names(name: str, kind: str, count: int) -> list[str]:
    return [f"{name}_{kind}_{j}" for j in range(count)]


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
class ThinPlate(SingleBasis):
    """Raw column j is the thin plate spline that is 1 at knot j and 0 at the others, computed block by block."""

    cardinal: Radial

    @property
    def storage(self) -> Storage:
        return "computed"

    def encode(self, values: Mapping[str, Array]) -> Array:
        return np.stack([values[name] for name in self.columns])

    def compute(self, x: Array) -> Array:
        return cardinal_values(self.cardinal, x)

    def dense_inputs(self, values: Mapping[str, Array]) -> Array:
        return self.encode(values)

    def dense_columns(self, inputs: Array) -> Array:
        return np.asarray(self.transform.T, like=inputs) @ self.compute(inputs)

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        cardinal = self.cardinal
        heights = self.transform @ beta  # of the spline at its knots
        return [replace(cardinal, weights=cardinal.weights @ heights, polynomial=cardinal.polynomial @ heights)], 0.0


def cardinal_values(cardinal: Radial, x: Array) -> Array:
    """Map x (columns, rows) to the basis functions (knots, rows), on the host or on a device."""
    return np.asarray(cardinal.coefficients.T, like=x) @ np.stack(list(cardinal.basis(list(x))))
