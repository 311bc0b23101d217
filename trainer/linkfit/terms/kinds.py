"""The kinds of term that a user can ask for. A formula and H2O's lists of parameters both become a list of these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from linkfit.arrays import Array


@dataclass(frozen=True)
class ParametricTerm:
    """A numeric column, a factor, or the interaction of several columns.

    Once a basis such as poly(x, 3) is learned, its term becomes one term for each of its columns.
    """

    columns: tuple[str, ...]
    expanded_from: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """Its columns as the user named them."""
        return self.expanded_from or self.columns


@dataclass(frozen=True)
class SparseTerm:
    """Numeric columns that stay in their matrix, each with a slope.

    A wide dense matrix travels in the place of a sparse one, under its names, from the table to the shards.
    """

    columns: tuple[str, ...]
    is_dense: bool = False  # The matrix is a wide dense one, which is fitted as it lies.


class SmoothBasis(IntEnum):
    """The numbers are the values of the parameter `bs`."""

    CUBIC = 0
    THIN_PLATE = 1
    I_SPLINE = 2  # which is monotone
    M_SPLINE = 3
    CYCLIC = 4  # a cubic spline whose ends meet
    RANDOM = 5  # a coefficient for each level

    @staticmethod
    def default_for(columns: tuple[str, ...]) -> "SmoothBasis":
        return SmoothBasis.CUBIC if len(columns) == 1 else SmoothBasis.THIN_PLATE

    @property
    def abbreviation(self) -> str:
        """It is used in formulas, and in the names of coefficients."""
        return ("cr", "tp", "is", "ms", "cc", "re")[self]

    @property
    def has_order(self) -> bool:
        return self in (SmoothBasis.I_SPLINE, SmoothBasis.M_SPLINE)

    @property
    def is_cubic(self) -> bool:
        return self in (SmoothBasis.CUBIC, SmoothBasis.CYCLIC)


@dataclass(frozen=True)
class ThinPlateOptions:
    standardize: bool = False  # Distances are then measured in standard deviations.
    normalize_penalty: bool = False
    seed: int = 0  # for the choice of knots


# The weights of a smooth's penalties: one for all, or one for each. None has a weight chosen.
Scales = float | Sequence[float | None] | None
# A term that makes several smooths may give each its own, by the smooth's name.
TermScales = Scales | Mapping[str, Scales]

SMOOTH_FUNCTIONS = ("s", "te", "ti")


@dataclass(frozen=True, eq=False)
class SmoothCall:
    """s(), te() or ti() as it was written. `algorithms/smooth_terms.py` turns it into one of the terms below."""

    function: str
    covariates: tuple[str, ...]
    by: str | None = None
    period: tuple[float, ...] = ()  # two ends for each cyclic covariate
    options: Mapping[str, Any] = field(default_factory=dict)  # by the field of a term that each sets

    @property
    def columns(self) -> tuple[str, ...]:
        return _with_by(self.covariates, self.by)

    @property
    def default_basis(self) -> SmoothBasis:
        return SmoothBasis.default_for(self.covariates) if self.function == "s" else SmoothBasis.CUBIC


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """A smooth function of some covariates. A factor as `by` gives each level its own, and a number multiplies it."""

    covariates: tuple[str, ...]
    basis: SmoothBasis
    knot_count: int | None = None
    knots: Array | None = None  # (knots, covariates)
    order: int = 3
    is_rising: bool = True  # for a monotone smooth
    period: tuple[float, float] | None = None  # for a cyclic smooth
    thin_plate: ThinPlateOptions = ThinPlateOptions()
    by: str | None = None
    scale: TermScales = None
    can_vanish: bool = False  # Its null space then has a penalty too.

    @property
    def columns(self) -> tuple[str, ...]:
        return _with_by(self.covariates, self.by)


@dataclass(frozen=True, eq=False)
class TensorTerm:
    """A smooth function of several covariates, with a penalty along each. The last fields are as in `SmoothTerm`."""

    margins: tuple[SmoothTerm, ...]
    is_interaction: bool  # Then it leaves out the main effects, as ti() does.
    by: str | None = None
    scale: TermScales = None
    can_vanish: bool = False

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(margin.covariates[0] for margin in self.margins)

    @property
    def columns(self) -> tuple[str, ...]:
        return _with_by(self.covariates, self.by)


def _with_by(covariates: tuple[str, ...], by: str | None) -> tuple[str, ...]:
    return covariates if by is None else (*covariates, by)


@dataclass(frozen=True)
class Group:
    """What random effects vary by. Its levels are those of a factor, or the combinations of several."""

    name: str  # as the user wrote it
    factors: tuple[str, ...]
    column: str = ""  # that holds its levels, once `algorithms/random_terms.py` has chosen it


@dataclass(frozen=True)
class RandomTerm:
    """Coefficients that vary by group, as lme4's (1 + slopes | group), or with || if they are uncorrelated."""

    group: Group
    slopes: tuple[ParametricTerm, ...] = ()
    has_intercept: bool = True
    is_correlated: bool = True
    is_smooth_call: bool = False  # It was written as s(group, bs="re"), so it has a place in lists such as `scale`.
    scale: TermScales = field(default=None, compare=False)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that its slopes read."""
        return tuple(dict.fromkeys(name for slope in self.slopes for name in slope.columns))


CurveTerm = SmoothTerm | TensorTerm
Term = ParametricTerm | SparseTerm | SmoothCall | CurveTerm | RandomTerm
