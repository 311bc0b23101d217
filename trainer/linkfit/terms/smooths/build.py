"""From a smooth term to its effect: first its knots, and then its basis."""

import numpy as np

from linkfit.arrays import Array
from linkfit.progress import warn
from linkfit.terms.kinds import SmoothBasis, SmoothTerm
from linkfit.terms.smooths.effects import Smooth
from linkfit.terms.smooths.knots import quantile_knots, spread_knots
from linkfit.terms.smooths.splines import spline
from linkfit.terms.smooths.thin_plate import monomial_powers, thin_plate
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import listing

_DEFAULT_KNOTS = 10
_UNEVEN_KNOTS = 1000  # their range over their least gap; radial functions lose the cube of that in digits


def smooth_effect(survey: Survey, term: SmoothTerm) -> Smooth | None:
    """Return None if the column has too few values for a curve."""
    knots = _knots(survey, term)
    if len(knots) < _fewest_knots(term):
        if term.knots is not None or len(term.columns) > 1:
            raise DataError(
                f"The smooth of {listing(term.columns)} needs at least {_fewest_knots(term)} distinct knots."
            )
        return None
    if term.basis != SmoothBasis.THIN_PLATE:
        return spline(survey, term, knots)
    # In one dimension a thin plate spline is the natural cubic spline, whose pieces bear uneven knots far better.
    is_uneven = len(term.columns) == 1 and np.ptp(knots) > _UNEVEN_KNOTS * np.diff(knots.ravel()).min()
    return spline(survey, term, knots.ravel()) if is_uneven else thin_plate(survey, term, knots)


def _knots(survey: Survey, term: SmoothTerm) -> Array:
    what = f"The smooth of {listing(term.columns)}"
    if term.knots is not None:
        knots = np.unique(term.knots, axis=0)
        if len(knots) < len(term.knots):
            warn(f"{what} was given duplicate knots. Each is used once.")
        return knots if term.basis == SmoothBasis.THIN_PLATE else knots.ravel()
    count = term.knot_count or max(_DEFAULT_KNOTS, 2 * _fewest_knots(term))
    if count < _fewest_knots(term):
        raise ParameterError(f"{what} has num_knots={count}, but needs at least {_fewest_knots(term)}.")
    if term.basis == SmoothBasis.THIN_PLATE:
        knots = spread_knots(survey.rows.chunks, term.columns, survey.rows.count, count, term.thin_plate.seed)
    else:
        (name,) = term.columns
        knots = quantile_knots(survey.rows.chunks, name, count)
    if _fewest_knots(term) <= len(knots) < count:
        warn(f"{what} has {len(knots)} knots, not {count}, since there are no more distinct values.")
    return knots


def _fewest_knots(term: SmoothTerm) -> int:
    if term.basis == SmoothBasis.THIN_PLATE:
        return len(monomial_powers(len(term.columns))) + 1
    return 3 if term.basis == SmoothBasis.CUBIC or term.order == 1 else 2
