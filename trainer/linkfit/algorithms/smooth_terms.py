"""A GAM's smooth terms. They come from the formula or from gam_columns, and lists such as num_knots complete them."""

from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.algorithms.request import Request
from linkfit.arrays import Array
from linkfit.derived.learning import raw_columns
from linkfit.parameters import SMOOTH_LISTS, GAMParams
from linkfit.progress import warn
from linkfit.terms.kinds import (
    CurveTerm,
    Group,
    ParametricTerm,
    RandomTerm,
    SmoothBasis,
    SmoothCall,
    SmoothTerm,
    TensorTerm,
    ThinPlateOptions,
)
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import fold, listing, spaced_alike

_MOST_THIN_PLATE_COLUMNS = 6
_MOST_MARGINS = 3

Fields = dict[str, Any]  # of a smooth term, as the lists give them


def smooth_terms(params: GAMParams, request: Request) -> list[CurveTerm | RandomTerm]:
    calls = _calls(params, request)
    by_call = list(zip(calls, _listed_fields(params, len(calls)), strict=True))
    _refuse_repeats(by_call)
    group_terms = [term for term in request.formula_terms or () if isinstance(term, RandomTerm)]
    groups = {name for term in group_terms for name in term.group.factors}
    groups |= {call.covariates[0] for call, fields in by_call if _is_random(call, fields) and len(call.covariates) == 1}
    thin_plate = ThinPlateOptions(params.standardize_tp_gam_cols, params.scale_tp_penalty_mat, params.seed or 0)

    terms: list[CurveTerm | RandomTerm] = []
    for call, fields in by_call:
        if _is_random(call, fields):
            terms.append(_random_term(call, fields, groups, request))
            continue
        # Without a formula there is no te(), so a basis for each column stands for it.
        is_tensor = call.function != "s" or (isinstance(fields.get("basis"), list) and request.formula_terms is None)
        fields = fields if is_tensor else _with_direction(params, call, fields, request)
        curve = _tensor_term(call, fields) if is_tensor else replace(_single_term(call, fields), thin_plate=thin_plate)
        terms.append(replace(curve, by=call.by, scale=fields.get("scale"), can_vanish=params.select))
    return [*terms, *group_terms]


def _with_direction(params: GAMParams, call: SmoothCall, fields: Fields, request: Request) -> Fields:
    """A smooth that `monotone` names gets the monotone basis, which holds along the whole curve."""
    covariate = call.covariates[0]
    spellings = [covariate, f"s({covariate})", *raw_columns(request.definitions, [covariate])]
    directions = [way for name, way in params.monotone.items() if spaced_alike(fold(name), map(fold, spellings))]
    if not directions or len(call.covariates) > 1:
        return fields
    if fields.get("basis", SmoothBasis.CUBIC) not in (SmoothBasis.CUBIC, SmoothBasis.I_SPLINE):
        raise ParameterError(f"monotone gives the smooth of {listing(call.covariates)} its basis. Leave out its bs.")
    return fields | {"basis": SmoothBasis.I_SPLINE, "is_rising": directions[0] == "up"}


def _calls(params: GAMParams, request: Request) -> list[SmoothCall]:
    calls = [term for term in request.formula_terms or () if isinstance(term, SmoothCall)]
    calls = calls or [SmoothCall("s", tuple(map(request.find, columns))) for columns in params.gam_columns]
    for call in calls:
        if len(set(call.covariates)) < len(call.covariates):
            raise ParameterError(f"The smooth of {listing(call.covariates)} has a column twice.")
    return calls


def _refuse_repeats(by_call: list[tuple[SmoothCall, Fields]]) -> None:
    """A trend and a season may be smooths of one column. But te() holds all of ti() of the same columns."""
    seen = set()
    for call, fields in by_call:
        if not call.covariates:
            raise ParameterError("gam_columns must list the columns to smooth, each once, but has an empty list.")
        is_cyclic = SmoothBasis.CYCLIC in np.ravel(fields.get("basis", ()))
        key = (call.function == "s", frozenset(call.covariates), call.by, is_cyclic, call.period)
        if key in seen:
            raise ParameterError(
                f"There are two smooths of {listing(call.covariates)} that cannot be told apart. List each once."
            )
        seen.add(key)


def _listed_fields(params: GAMParams, count: int) -> list[Fields]:
    """Turn the parameters' lists, which have a value for each smooth, into each smooth's fields."""
    if params.knots is not None and params.knot_ids is not None:
        raise ParameterError("Give knots or knot_ids, not both.")
    parameters = SMOOTH_LISTS if params.knot_ids is None else SMOOTH_LISTS | {"knots": "knot_ids"}
    by_smooth: list[Fields] = [{} for _ in range(count)]
    for field, parameter in parameters.items():
        values = getattr(params, parameter)
        if values is None:
            continue
        if len(values) != count:
            raise ParameterError(f"{parameter} has {len(values)} value(s), but gam_columns has {count} smooth(s).")
        for fields, value in zip(by_smooth, values, strict=True):
            if value is not None:
                fields[field] = value
    return by_smooth


def _single_term(call: SmoothCall, fields: Fields) -> SmoothTerm:
    names = listing(call.covariates)
    if isinstance(fields.get("basis"), list) or isinstance(fields.get("knot_count"), list):
        raise ParameterError(f"The smooth of {names} takes one k and one bs. In te(), each column has its own.")
    basis = SmoothBasis(fields.get("basis", call.default_basis))
    if len(call.covariates) > (_MOST_THIN_PLATE_COLUMNS if basis == SmoothBasis.THIN_PLATE else 1):
        raise ParameterError(
            f"A smooth of {names} must be a thin plate spline (bs=1), of at most {_MOST_THIN_PLATE_COLUMNS} columns, "
            "or a tensor product, which te() writes."
        )
    term = SmoothTerm(call.covariates, basis, **{name: value for name, value in fields.items() if name != "basis"})
    if basis.has_order and term.order < 1:
        raise ParameterError(f"spline_orders must be at least 1 for the smooth of {names}.")
    (period,) = _periods(call, [basis])
    return _with_knots(replace(term, period=period))


def _tensor_term(call: SmoothCall, fields: Fields) -> TensorTerm:
    names = listing(call.covariates)
    if len(call.covariates) > _MOST_MARGINS:
        raise UnsupportedError(f"A tensor product has at most {_MOST_MARGINS} columns, but there is one of {names}.")
    bases = list(map(SmoothBasis, _for_each_margin(call, fields.get("basis", SmoothBasis.CUBIC), "bs")))
    if not all(basis.is_cubic for basis in bases):
        raise UnsupportedError(f'The margins of the tensor product of {names} must have bs "cr" (0) or "cc" (4).')
    counts = _for_each_margin(call, fields.get("knot_count"), "k")
    knots = [fields.get("knots")] if len(bases) == 1 else _for_each_margin(call, fields.get("knots"), "knots")
    margins = (
        _with_knots(SmoothTerm((name,), basis, count, its_knots, period=period))
        for name, basis, count, its_knots, period in zip(
            call.covariates, bases, counts, knots, _periods(call, bases), strict=True
        )
    )
    return TensorTerm(tuple(margins), is_interaction=call.function == "ti")


def _for_each_margin(call: SmoothCall, value: Any, option: str) -> list[Any]:
    if not isinstance(value, list):
        return [value] * len(call.covariates)
    if len(value) != len(call.covariates):
        raise ParameterError(
            f"The tensor product of {listing(call.covariates)} needs {option} for each of its "
            f"{len(call.covariates)} column(s), but has {len(value)}."
        )
    return value


def _periods(call: SmoothCall, bases: list[SmoothBasis]) -> list[tuple[float, float] | None]:
    """Share the ends that the call lists among its cyclic covariates."""
    if not call.period:
        return [None] * len(bases)
    if len(call.period) != 2 * bases.count(SmoothBasis.CYCLIC):
        raise ParameterError(
            f'The smooth of {listing(call.covariates)} has a period, which needs bs="cc". It takes a start and an end '
            "for each cyclic column, as in c(0, 24)."
        )
    ends = iter(call.period)
    return [(next(ends), next(ends)) if basis == SmoothBasis.CYCLIC else None for basis in bases]


def _with_knots(term: SmoothTerm) -> SmoothTerm:
    """Check the knots and the period against each other and the count."""
    names = listing(term.covariates)
    if term.period and not -np.inf < term.period[0] < term.period[1] < np.inf:
        raise ParameterError(f"The period of {names} must have a finite start, and an end above it.")
    if term.knots is None:
        return term
    knots = _as_points(term.knots, term.covariates)
    ends = (float(knots.min()), float(knots.max()))
    if term.period not in (None, ends):
        raise ParameterError(f"The first and the last knot of {names} must be the ends of its period.")
    if term.basis == SmoothBasis.CYCLIC and len(knots) == 2:  # as mgcv's users give a period
        return _with_knots(replace(term, knots=None, period=ends))
    if term.knot_count not in (None, len(knots)):
        raise ParameterError(f"The smooth of {names} has {len(knots)} knots, but num_knots is {term.knot_count}.")
    return replace(term, knots=knots)


def _as_points(knots: Any, columns: tuple[str, ...]) -> Array:
    """Return them as (knots, columns). Those of one column may be given as a flat list, a row or a column."""
    try:
        points = np.array(knots, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    is_flat = points.ndim > 0 and points.size == max(points.shape)
    if len(columns) == 1 and is_flat:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != len(columns) or not np.isfinite(points).all() or not len(points):
        raise ParameterError(
            f"The knots of {listing(columns)} must be a list of finite points of {len(columns)} number(s)."
        )
    return points


def _is_random(call: SmoothCall, fields: Fields) -> bool:
    return call.function == "s" and fields.get("basis") == SmoothBasis.RANDOM


def _random_term(call: SmoothCall, fields: Fields, groups: set[str], request: Request) -> RandomTerm:
    """s(g) is (1 | g). With several columns, the factors make the group, and the numbers and `by` make a slope."""
    names = listing(call.covariates)
    if call.period or "knots" in fields:
        raise ParameterError(f"The random effect of {names} has no knots and no period.")
    if call.options.keys() - {"basis", "scale"}:
        warn(f"The random effect of {names} has a coefficient for each level, so k, order and rising have no effect.")
    factors = tuple(name for name in call.covariates if name in groups or request.is_factor(name))
    if not factors:
        raise ParameterError(
            f"The random effect of {names} needs a factor, but these are numeric. Write factor() around the group."
        )
    multipliers = tuple(name for name in call.columns if name not in factors)
    return RandomTerm(
        group=Group(":".join(request.labels.get(name, name) for name in factors), factors),
        slopes=(ParametricTerm(multipliers),) if multipliers else (),
        has_intercept=not multipliers,
        is_correlated=call.by is None,  # Each level of a `by` has a variance of its own.
        is_smooth_call=True,
        scale=fields.get("scale"),
    )
