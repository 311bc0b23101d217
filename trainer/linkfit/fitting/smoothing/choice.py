"""Chooses each smooth's `scale`, without the elastic net, by the method that the amount of data calls for."""

from dataclasses import replace
from typing import NamedTuple

from linkfit.engine.loss import Point
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.fitting.smoothing.alternation import FULL, ROUGH, by_working_models
from linkfit.fitting.smoothing.laplace import by_laplace
from linkfit.fitting.smoothing.smoothing import Smoothing, given_scales
from linkfit.progress import warn

_PROVISIONAL = 1e-3  # of the data's information, as the size of a penalty that is not yet chosen
_MOST_SCANNED_COEFFICIENTS = 120  # Scanning the Laplace criterion takes a fit for each point of each smooth's range.


class _Amount(NamedTuple):
    """The working model errs by less, the more information there is for each coefficient."""

    rows: int
    information: float  # per coefficient; for counts and events, about the number of events

    def is_met_by(self, smoothing: Smoothing) -> bool:
        objective = smoothing.objective
        data = objective.data
        total = data.count if objective.family.has_dispersion else objective.null.curvature * data.weight
        return data.count >= self.rows and total >= self.information * smoothing.coefficient_count


_WORKING_MODEL_SUFFICES = _Amount(rows=100_000, information=500)  # in place of the Laplace criterion
_WORKING_MODEL_FINDS_THE_BASIN = _Amount(rows=10_000, information=50)  # of that criterion's lowest minimum


class Chosen(NamedTuple):
    objective: Objective  # with its scales
    point: Point  # the fit there
    iterations: int
    converged: bool


def with_provisional_smoothness(objective: Objective) -> Objective:
    """Give every smooth a scale that is good enough to find collinear columns, and to start from."""
    typical = _PROVISIONAL * objective.typical_curvature
    pairs = zip(given_scales(objective), objective.design.smooths(), strict=True)
    scales = [typical / (smooth.penalty.max() or 1.0) if scale is None else scale for scale, (smooth, _) in pairs]
    return replace(objective, smoothness=tuple(scales)) if scales else objective


def choose_smoothness(objective: Objective, plan: Plan, start: Point, criterion: str) -> Chosen:
    """`criterion` is the parameter `smoothing`."""
    smoothing = Smoothing(objective, plan.stopping(objective), is_reml=criterion == "REML")
    if not smoothing.penalties:
        return Chosen(objective, start, 0, True)
    plan.cost.check_gram("Choosing the smoothness", "Give `scale`.")
    if _needs_laplace(smoothing):
        has_many_coefficients = smoothing.coefficient_count > _MOST_SCANNED_COEFFICIENTS
        scans_working_model = has_many_coefficients or _WORKING_MODEL_FINDS_THE_BASIN.is_met_by(smoothing)
        optimum = by_laplace(smoothing, by_working_models(smoothing, start, ROUGH), scans_working_model)
    else:
        optimum = by_working_models(smoothing, start, FULL)
    if not optimum.converged:
        warn(f"The choice of smoothness by {criterion} did not converge. Give `scale`, or fewer knots.")
    return Chosen(smoothing.at(optimum.rho), optimum.point, optimum.iterations, optimum.converged)


def _needs_laplace(smoothing: Smoothing) -> bool:
    """The approximation does not hold at a bound, and for least squares the working model is exact."""
    applies = smoothing.is_reml and smoothing.other_penalties.is_quadratic
    is_exact = smoothing.objective.family.is_least_squares
    return applies and not is_exact and not _WORKING_MODEL_SUFFICES.is_met_by(smoothing)
