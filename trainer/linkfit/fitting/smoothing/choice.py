"""Chooses the `scale` of each penalty, without the elastic net, by the method that the amount of data calls for."""

from dataclasses import replace
from typing import NamedTuple

from linkfit.engine.loss import Accuracy, Hessian, Point
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.fitting.smooth_penalties import PenalizedSmooth
from linkfit.fitting.smoothing.alternation import FULL, ROUGH, by_working_models
from linkfit.fitting.smoothing.confounding import with_confounded_smooths_held
from linkfit.fitting.smoothing.laplace import by_laplace
from linkfit.fitting.smoothing.smoothing import Smoothing, SmoothingOptimum
from linkfit.linalg.blocks import BlockMatrix
from linkfit.progress import warn

_PROVISIONAL = 1e-3  # of the data's information, as the size of a penalty that is not yet chosen
_MOST_SCANNED_COEFFICIENTS = 120  # Scanning the Laplace criterion takes a fit for each point of each penalty's range.

# The working model errs by less, the more information there is. For counts and events, that is about their number.
_ROWS_FOR_WORKING_MODEL = 100_000  # From here on it may stand in for the Laplace criterion,
_INFORMATION_PER_EDF = 500  # if each effective degree of freedom has this much.
_ROWS_TO_FIND_THE_BASIN = 10_000  # From here on it finds the basin of that criterion's lowest minimum,
_INFORMATION_PER_COEFFICIENT = 50  # if each coefficient has this much.


class Chosen(NamedTuple):
    objective: Objective  # with its scales
    point: Point  # the fit there
    hessian: Hessian | None  # of the loss, near that fit
    iterations: int
    converged: bool
    was_searched: bool = True  # If not, no scale was left to choose.


def with_provisional_smoothness(objective: Objective) -> Objective:
    """Give every penalty a scale that is good enough to find collinear columns, and to start from."""
    typical = _PROVISIONAL * objective.typical_curvature

    def provisional(smooth: PenalizedSmooth) -> tuple[float, ...]:
        scales = enumerate(smooth.given)
        return tuple(typical / (smooth.largest_eigenvalue(k) or 1.0) if scale is None else scale for k, scale in scales)

    smoothness = tuple(map(provisional, objective.smooths))
    return replace(objective, smoothness=smoothness) if smoothness else objective


def choose_smoothness(
    objective: Objective, plan: Plan, start: Point, criterion: str, hessian: Hessian | None = None
) -> Chosen:
    """`criterion` is the parameter `smoothing`, and `hessian` is that at the start."""
    smoothing = Smoothing.of(objective, plan.stopping(objective), is_reml=criterion == "REML")
    if not smoothing.chosen:
        return Chosen(objective, start, hessian, 0, converged=True, was_searched=False)
    plan.cost.check_gram("Choosing the smoothness", "Use fewer knots or levels, or give `scale`.")
    if hessian is None or hessian.accuracy != Accuracy.EXACT:
        hessian = objective.loss.hessian(start.coefficients)
    gram = hessian.matrix
    smoothing = with_confounded_smooths_held(smoothing, gram)
    if not smoothing.chosen:
        return Chosen(smoothing.objective, start, hessian, 0, converged=True, was_searched=False)
    if _has_laplace_criterion(smoothing):
        optimum = _by_laplace_if_it_differs(smoothing, start, gram)
    else:
        optimum = by_working_models(smoothing, start, gram, FULL)
    if not optimum.converged:
        warn(f"The choice of smoothness by {criterion} did not converge. Give `scale`, or fewer knots.")
    return Chosen(smoothing.at(optimum.rho), optimum.point, optimum.hessian, optimum.iterations, optimum.converged)


def _has_laplace_criterion(smoothing: Smoothing) -> bool:
    """The approximation does not hold at a bound, and for least squares the working model is exact."""
    applies = smoothing.is_reml and smoothing.objective.constraints.is_quadratic
    return applies and not smoothing.objective.family.is_least_squares


def _by_laplace_if_it_differs(smoothing: Smoothing, start: Point, gram: BlockMatrix) -> SmoothingOptimum:
    objective = smoothing.objective
    rows = objective.data.count
    information = rows if objective.family.has_dispersion else objective.null.curvature * objective.data.weight
    may_stand_in = rows >= _ROWS_FOR_WORKING_MODEL
    until = FULL._replace(edf_limit=information / _INFORMATION_PER_EDF) if may_stand_in else ROUGH
    of_working_model = by_working_models(smoothing, start, gram, until)
    if may_stand_in and not of_working_model.has_too_many_edf:
        return of_working_model
    coefficients = smoothing.penalties.rank
    finds_basin = rows >= _ROWS_TO_FIND_THE_BASIN and information >= _INFORMATION_PER_COEFFICIENT * coefficients
    scans_working_model = finds_basin or coefficients > _MOST_SCANNED_COEFFICIENTS
    return by_laplace(smoothing, of_working_model, scans_working_model)
