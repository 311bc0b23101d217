"""Functions that standardize a column, or expand it into a basis. They give the columns that R's do."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.quantiles import SortedColumn, value_range
from linkfit.columns.summaries import Moments, moments
from linkfit.derived.coercion import Floats, as_bool, as_float
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import LARGEST, Basis, Condition, Gaps, Misuse, Number, Result
from linkfit.progress import warn
from linkfit_scorer.expressions.logic import choose, negated
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.tables import interval, look_up
from linkfit_scorer.model.terms import horner
from linkfit_scorer.names import quote

_HIGHEST_DEGREE = 25
_HIGHEST_SPLINE_DEGREE = 10
_MOST_COLUMNS = 200
_FIRST_LOOK = 1024  # rows of a shard, which usually have enough distinct values
_CUBIC = 3


def scale(rows: TrainingRows, x: Number, center: Result | None = None, scale: Result | None = None) -> Number:
    """(x - center) / scale. Each is TRUE to learn it, FALSE to leave it out, or a number.

    As in R, the learned scale is the root mean square about the centre, with n - 1 in its denominator.
    """
    shift = _given(center, if_false=0.0)
    divisor = _given(scale, if_false=1.0)
    if shift is None or divisor is None:
        spread = rows.values_of(x).sum(_moments)
        shift = spread.mean if shift is None else shift
        if divisor is None:
            squares = spread.squares + spread.count * np.square(spread.mean - shift)
            divisor = math.sqrt(squares / max(spread.count - 1, 1))
        rows.notes.keep(center=shift, scale=divisor)
    if not 0 < abs(divisor) < math.inf:
        raise Misuse("would divide by 0 or infinity, as when every training row has the same value")
    return Number((x.value - shift) / divisor, x.gaps, may_overflow=True)


def _given(option: Result | None, if_false: float) -> float | None:
    if option is None or isinstance(option, Condition):
        return None if option is None or as_bool(option) else if_false
    return as_float(option)


def _moments(values: Array) -> Moments:
    return moments([values], np.ones(len(values)))[0]


def poly(rows: TrainingRows, x: Number, degree: int = 1, *, raw: bool = False) -> Basis:
    """Polynomials that are orthonormal on the training rows, or with `raw` the powers of x.

    They follow p[k + 1] = (x - alpha[k]) p[k] - (norm2[k] / norm2[k - 1]) p[k - 1], from p[0] = 1, where norm2[k] is
    the sum of p[k]^2, and alpha[k] is the mean of x with those squares as weights (Kennedy and Gentle, 1980).
    """
    if not 1 <= degree <= _HIGHEST_DEGREE:
        raise Misuse(f"takes a degree from 1 to {_HIGHEST_DEGREE}")
    if raw:
        powers = [x.value]
        while len(powers) < degree:
            powers.append(powers[-1] * x.value)
        return _finite_basis(powers, x.gaps)
    values = rows.values_of(x)
    if len(set().union(*values.each(partial(_some_distinct, most=degree + 1)))) <= degree:
        raise Misuse("needs more distinct values in the training rows than its degree")
    spread = values.sum(_moments)
    alphas = [spread.mean]
    norms = [float(spread.count)]
    while len(norms) <= degree:
        norm, moment = values.sum(partial(_next_sums, alphas=tuple(alphas), norms=tuple(norms)))
        if not 0 < norm < math.inf:
            raise Misuse("overflows. Lower its degree, or scale the column")
        alphas.append(alphas[0] + moment / norm)
        norms.append(norm)
    rows.notes.keep(alpha=alphas[:degree], norm2=[1.0, *norms])
    polynomials = _recurrence(x.value, alphas[:degree], norms)
    return _finite_basis([p / math.sqrt(norm) for p, norm in zip(polynomials, norms[1:], strict=True)], x.gaps)


def _recurrence(x: Value, alphas: Sequence[float], norms: Sequence[float]) -> list[Value]:
    """Return p[1] to p[len(alphas)]."""
    polynomials: list[Value] = [1.0, x - alphas[0]]
    for k in range(1, len(alphas)):
        polynomials.append((x - alphas[k]) * polynomials[k] - norms[k] / norms[k - 1] * polynomials[k - 1])
    return polynomials[1:]


@np.errstate(all="ignore")
def _next_sums(values: Array, alphas: Sequence[float], norms: Sequence[float]) -> tuple[float, float]:
    """Return the sum of the last polynomial's squares, and that of those squares times the centred values."""
    squares = _recurrence(values, alphas, norms)[-1] ** 2
    return float(squares.sum()), float(squares @ (values - alphas[0]))


def _some_distinct(values: Array, most: int) -> set[float]:
    distinct = np.unique(values[:_FIRST_LOOK])
    return set((distinct if len(distinct) >= most else np.unique(values))[:most].tolist())


def _finite_basis(columns: list[Value], gaps: Gaps) -> Basis:
    """One check of the sum of their sizes finds an overflow in any column."""
    is_finite = sum(map(abs, columns[1:]), start=abs(columns[0])) < LARGEST
    return Basis([choose(is_finite, column, 0.0) for column in columns], gaps.invalid_where(negated(is_finite)))


def bs(
    rows: TrainingRows,
    x: Number,
    df: int | None = None,
    knots: Floats | None = None,
    degree: int = _CUBIC,
    *,
    boundary_knots: Floats | None = None,
) -> Basis:
    """B-splines, without the first. Beyond the boundary knots, the outer polynomials go on."""
    if not 1 <= degree <= _HIGHEST_SPLINE_DEGREE:
        raise Misuse(f"takes a degree from 1 to {_HIGHEST_SPLINE_DEGREE}")
    inner_count = _inner_count(df, knots, columns_without_knots=degree)
    all_knots = _knots(rows, x, knots or inner_count, boundary_knots, degree)
    without_first = np.eye(len(all_knots) - degree - 1)[:, 1:]
    return _spline_basis(x, all_knots, without_first, is_natural=False)


def ns(
    rows: TrainingRows,
    x: Number,
    df: int | None = None,
    knots: Floats | None = None,
    *,
    boundary_knots: Floats | None = None,
) -> Basis:
    """Natural cubic splines: the combinations of B-splines with no curvature at the boundary, and straight beyond."""
    from scipy.interpolate import BSpline

    inner_count = _inner_count(df, knots, columns_without_knots=1)
    all_knots = _knots(rows, x, knots or inner_count, boundary_knots, _CUBIC)
    without_first = np.eye(len(all_knots) - _CUBIC - 1)[:, 1:]
    curvatures = BSpline(all_knots, without_first, _CUBIC)(all_knots[[0, -1]], nu=2)
    null_space = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
    return _spline_basis(x, all_knots, without_first @ null_space, is_natural=True)


def _inner_count(df: int | None, knots: Floats | None, columns_without_knots: int) -> int:
    by_df = 0 if df is None else df - columns_without_knots
    count = len(knots) if knots else by_df
    if df not in (None, count + columns_without_knots):
        raise Misuse(f"has df = {df}, but its knots make {count + columns_without_knots} columns. Give only one")
    if not 0 <= count <= _MOST_COLUMNS - columns_without_knots:
        raise Misuse(f"takes a df from {columns_without_knots} to {_MOST_COLUMNS}")
    return count


def _knots(rows: TrainingRows, x: Number, inner: Floats | int, boundary: Floats | None, degree: int) -> Array:
    """Return all knots, with each end repeated. `inner` lists those in between, or counts those to be learned."""
    if boundary is not None and not (len(boundary) == 2 and -math.inf < boundary[0] < boundary[1] < math.inf):
        raise Misuse("needs two finite Boundary.knots, the lower first")
    lowest, highest = boundary or value_range(rows.values_of(x))
    if lowest == highest:
        raise Misuse("has the same value in every training row")
    if isinstance(inner, int):
        within = Number(x.value, x.gaps.invalid_where((x.value < lowest) | (x.value > highest))) if boundary else x
        knots = _quantile_knots(rows, within, inner, (lowest, highest), degree) if inner else np.zeros(0)
    else:
        knots = np.sort(inner)
    if not _are_valid(knots, (lowest, highest), degree):
        raise Misuse(f"needs knots strictly between {lowest:g} and {highest:g}, each at most {degree} time(s)")
    if boundary is None or (isinstance(inner, int) and inner):
        rows.notes.keep(**{"knots": knots, "Boundary.knots": [lowest, highest]})
    return np.concatenate([[lowest] * (degree + 1), knots, [highest] * (degree + 1)])


def _quantile_knots(rows: TrainingRows, x: Number, count: int, ends: tuple[float, float], degree: int) -> Array:
    column = SortedColumn.of(rows.weighted_values_of(x, is_weighted=False))
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = column.quantiles(shares)
    if _are_valid(knots, ends, degree):
        return knots
    warn(f"The quantiles for the knots of {quote(rows.notes.call)} tie, so those of the distinct values are used.")
    return np.quantile(np.union1d(column.distinct(), ends), shares)


def _are_valid(knots: Array, ends: tuple[float, float], degree: int) -> bool:
    _, repeats = np.unique(knots, return_counts=True)
    return bool(((ends[0] < knots) & (knots < ends[1])).all() and (repeats <= degree).all())


def _spline_basis(x: Number, knots: Array, combinations: Array, is_natural: bool) -> Basis:
    """Write each column as a polynomial in t = (x - origin) / width, on each piece between and beyond the knots."""
    from scipy.interpolate import BSpline

    degree = len(knots) - len(combinations) - 1
    splines = BSpline(knots, combinations, degree)
    breaks = np.unique(knots)
    origins = np.append(breaks[0], breaks)
    widths = np.pad(np.diff(breaks), 1, mode="edge")
    # Taylor's formula gives the coefficients, as (powers, pieces, columns).
    taylor = np.array([splines(origins, nu=k) * widths[:, None] ** k / math.factorial(k) for k in range(degree + 1)])
    if is_natural:
        taylor[2:, [0, -1]] = 0.0
    piece = interval(breaks, x.value)
    t = (x.value - look_up(origins, piece)) / look_up(widths, piece)
    columns = [horner([look_up(table, piece) for table in by_power], t) for by_power in taylor.transpose(2, 0, 1)]
    return _finite_basis(columns, x.gaps)
