"""The kinds of term that a user can ask for. A formula and H2O's lists of parameters both become a list of these."""

from dataclasses import dataclass
from enum import IntEnum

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
    """Numeric columns that stay in a sparse matrix, each with a slope."""

    columns: tuple[str, ...]


class SmoothBasis(IntEnum):
    """The numbers are the values of the parameter `bs`."""

    CUBIC = 0
    THIN_PLATE = 1
    I_SPLINE = 2  # which is monotone
    M_SPLINE = 3

    @staticmethod
    def default_for(columns: tuple[str, ...]) -> "SmoothBasis":
        return SmoothBasis.CUBIC if len(columns) == 1 else SmoothBasis.THIN_PLATE

    @property
    def abbreviation(self) -> str:
        """It is used in formulas, and in the names of coefficients."""
        return ("cr", "tp", "is", "ms")[self]

    @property
    def has_order(self) -> bool:
        return self in (SmoothBasis.I_SPLINE, SmoothBasis.M_SPLINE)


@dataclass(frozen=True)
class ThinPlateOptions:
    standardize: bool = False  # Distances are then measured in standard deviations.
    normalize_penalty: bool = False
    seed: int = 0  # for the choice of knots


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    columns: tuple[str, ...]
    basis: SmoothBasis
    knot_count: int | None = None
    knots: Array | None = None  # (knots, columns)
    order: int = 3
    is_rising: bool = True  # for a monotone smooth
    scale: float | None = None  # the weight of its penalty, or None to have it chosen
    thin_plate: ThinPlateOptions = ThinPlateOptions()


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

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that its slopes read."""
        return tuple(dict.fromkeys(name for slope in self.slopes for name in slope.columns))


Term = ParametricTerm | SparseTerm | SmoothTerm | RandomTerm
