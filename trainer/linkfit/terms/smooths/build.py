"""From a smooth term to its effect: first its knots, and then its basis."""

import math
from collections.abc import Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.progress import warn
from linkfit.terms.kinds import CurveTerm, SmoothBasis, SmoothTerm, TensorTerm
from linkfit.terms.smooths.build_tensor import tensor_interaction, tensor_product
from linkfit.terms.smooths.effects import CurveEffect, SingleBasis
from linkfit.terms.smooths.knots import quantile_knots, spread_knots
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.splines import spline
from linkfit.terms.smooths.tensor_product import TensorProduct
from linkfit.terms.smooths.thin_plate import monomial_powers, thin_plate
from linkfit.terms.smooths.varying import VaryingCurve
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

_DEFAULT_KNOTS = 10
_DEFAULT_MARGIN_KNOTS = 5
_UNEVEN_KNOTS = 1000  # their range over their least gap; radial functions lose the cube of that in digits


def smooth_effects(survey: Survey, terms: Sequence[CurveTerm]) -> dict[CurveTerm, CurveEffect | None]:
    """A single column with too few values for a curve has None.

    Smooths of fewer covariates are built first, since a tensor product leaves out what they already give.
    """
    effects: dict[CurveTerm, CurveEffect | None] = {}
    for term in sorted(terms, key=lambda term: len(term.covariates)):
        others = [effect for other, effect in effects.items() if effect and effect.names and _overlap(term, other)]
        effects[term] = effect = _effect(survey, term, others)
        if effect and not effect.names:
            warn(f"A tensor product of {listing(term.covariates)} is left out, since earlier smooths give all of it.")
    return {term: effects[term] for term in terms}


def _overlap(term: CurveTerm, other: CurveTerm) -> bool:
    return term.by is None and other.by is None and not set(term.covariates).isdisjoint(other.covariates)


def _effect(survey: Survey, term: CurveTerm, others: list[CurveEffect]) -> CurveEffect | None:
    by_numbers = survey.rows.summaries.numeric.get(term.by or "")
    is_centred = by_numbers is None  # A constant times a number is no copy of the intercept.
    curve = (
        _tensor(survey, term, is_centred, others) if isinstance(term, TensorTerm) else _single(survey, term, is_centred)
    )
    if curve is None or term.by is None:
        return curve
    label = survey.label((term.by,))
    if by_numbers is None:
        return VaryingCurve(curve, term.by, label, levels=survey.inputs.levels(term.by))
    return VaryingCurve(curve, term.by, label, unit=math.hypot(by_numbers.mean, by_numbers.sd) or 1.0)


def _tensor(survey: Survey, term: TensorTerm, is_centred: bool, others: list[CurveEffect]) -> TensorProduct:
    margins = []
    for margin in term.margins:
        knots = _knots(survey, margin, _DEFAULT_MARGIN_KNOTS)
        if len(knots) < _fewest_knots(margin):
            raise _too_few_knots(margin)
        margins.append(_margin(margin, knots))
    if term.is_interaction:
        return tensor_interaction(survey, tuple(margins), others)
    return tensor_product(survey, tuple(margins), "te", is_centred, others)


def _single(survey: Survey, term: SmoothTerm, is_centred: bool) -> TensorProduct | SingleBasis | None:
    knots = _knots(survey, term, _DEFAULT_KNOTS)
    if len(knots) < _fewest_knots(term):
        if term.knots is not None or len(term.columns) > 1:
            raise _too_few_knots(term)
        return None
    # A margin can wrap around, and its B-splines take a quarter of a `Spline`'s raw columns for each level of a `by`.
    if term.basis == SmoothBasis.CYCLIC or (term.basis == SmoothBasis.CUBIC and term.by is not None):
        return tensor_product(survey, (_margin(term, knots),), term.basis.abbreviation, is_centred)
    if term.basis == SmoothBasis.I_SPLINE and not is_centred:
        raise UnsupportedError(f"A monotone smooth can vary by a factor, but {quote(term.by)} is numeric.")
    if term.basis != SmoothBasis.THIN_PLATE:
        return spline(survey, term, knots, is_centred)
    # In one dimension a thin plate spline is the natural cubic spline, whose pieces bear uneven knots far better.
    if len(term.covariates) == 1 and np.ptp(knots) > _UNEVEN_KNOTS * np.diff(knots.ravel()).min():
        return spline(survey, term, knots.ravel(), is_centred)
    return thin_plate(survey, term, knots, is_centred)


def _margin(term: SmoothTerm, knots: Array) -> Margin:
    return Margin(term.covariates[0], knots, is_cyclic=term.basis == SmoothBasis.CYCLIC)


def _knots(survey: Survey, term: SmoothTerm, default_count: int) -> Array:
    what = f"The smooth of {listing(term.covariates)}"
    if term.knots is not None:
        knots = np.unique(term.knots, axis=0)
        if len(knots) < len(term.knots):
            warn(f"{what} was given duplicate knots. Each is used once.")
        return knots if term.basis == SmoothBasis.THIN_PLATE else knots.ravel()
    is_thin_plate = term.basis == SmoothBasis.THIN_PLATE
    count = term.knot_count or max(default_count, 2 * _fewest_knots(term) if is_thin_plate else 0)
    if count < _fewest_knots(term):
        raise ParameterError(f"{what} has num_knots={count}, but needs at least {_fewest_knots(term)}.")
    if term.period:
        return np.linspace(*term.period, count)
    if is_thin_plate:
        knots = spread_knots(survey.rows.chunks, term.covariates, survey.rows.count, count, term.thin_plate.seed)
    else:
        (name,) = term.covariates
        knots = quantile_knots(survey.rows.chunks, name, count)
    if term.basis == SmoothBasis.CYCLIC and knots[0] % 1 == knots[-1] % 1 == 0:
        ends = f"{knots[0]:g} and {knots[-1]:g}"
        warn(f"{what} is cyclic without a period, so {ends} are one point. If they are not, give period=c(start, end).")
    if _fewest_knots(term) <= len(knots) < count:
        warn(f"{what} has {len(knots)} knots, not {count}, since there are no more distinct values.")
    return knots


def _fewest_knots(term: SmoothTerm) -> int:
    if term.basis == SmoothBasis.THIN_PLATE:
        return len(monomial_powers(len(term.covariates))) + 1
    return 3 if term.basis.is_cubic or term.order == 1 else 2


def _too_few_knots(term: SmoothTerm) -> DataError:
    way_out = (
        "" if term.knots is not None else " It has too few distinct values, so make it a parametric term or a `by`."
    )
    return DataError(
        f"The smooth of {listing(term.covariates)} needs at least {_fewest_knots(term)} distinct knots.{way_out}"
    )
