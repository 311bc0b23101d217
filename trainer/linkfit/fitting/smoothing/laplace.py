"""Chooses the smoothness by the Laplace approximation to the restricted likelihood."""

import math
from functools import partial

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.fitting.family.dispersion import restricted_scaled_deviance
from linkfit.fitting.objective import Objective
from linkfit.fitting.smoothing.alternation import SEPARATED, by_working_models
from linkfit.fitting.smoothing.smoothing import Smoothing, SmoothingOptimum
from linkfit.progress import report
from linkfit.solvers.quasi_newton import Trial
from linkfit.solvers.smooth.laplace import LaplaceCriterion
from linkfit.solvers.smooth.search import Search
from linkfit.solvers.stopping import TIGHT

# The gain in the criterion that is not worth another step, and the error that the inner fit leaves in it.
_LAPLACE_TOLERANCE = 1e-7
_INNER_FIT_NOISE = 1e-8

# With less deviance than this in all, no row's own class can have a probability below a half.
_SEPARATED_DEVIANCE = 2 * math.log(2)


def by_laplace(smoothing: Smoothing, rough: SmoothingOptimum, scans_working_model: bool) -> SmoothingOptimum:
    """Start from `rough`. To find the lowest minimum's basin, scan the working model or else the criterion itself."""
    objective = smoothing.objective
    criterion = LaplaceCriterion(
        loss=objective.loss,
        other_penalties=objective.constraints,
        penalties=smoothing.penalties,
        stop=smoothing.stop,
        scaled_deviance=None,
        point=rough.point,
        hessian=objective.loss.hessian(rough.point.coefficients),
    )
    if criterion.fit(rough.rho, TIGHT).diverging is not None:  # Then log det H has no finite value.
        return by_working_models(
            smoothing, rough.point, objective.loss.information(rough.point.coefficients), SEPARATED
        )

    working = smoothing.working_model(criterion.point, criterion.hessian.matrix)
    search = Search(
        criterion,
        working.rho_ranges(),
        smoothing.penalties.alone_and_together,
        _LAPLACE_TOLERANCE,
        noise=working.noise + _INNER_FIT_NOISE,
        hessian=partial(_working_hessian, smoothing, criterion),
        screen=working.reml,
        is_late=lambda: smoothing.stop.is_late,
        separates=lambda: _separates(objective, criterion.point),
    )
    if objective.family.has_dispersion:
        criterion.scaled_deviance = _scaled_deviance(smoothing, criterion, rough.rho, working.unpenalized)
    if scans_working_model:
        found = search.descend(search.off_flat_ends(smoothing.search(working).lowest([rough.rho]).x))
    else:
        found = search.lowest([rough.rho, search.rho_ranges.mean(axis=1)])
    if objective.family.has_dispersion:
        criterion.scaled_deviance = _scaled_deviance(smoothing, criterion, found.x, working.unpenalized)
        found = search.descend(found.x)
    criterion.fit(found.x, TIGHT)
    converged = found.converged or _separates(objective, criterion.point)  # Separation gets a warning of its own.
    return SmoothingOptimum(found.x, criterion.point, criterion.hessian, rough.iterations + found.iterations, converged)


def _working_hessian(smoothing: Smoothing, criterion: LaplaceCriterion, trial: Trial) -> Array:
    """The working model at the criterion's last fit has nearly its Hessian by rho, and needs no pass to find it."""
    report("Choosing the smoothness")
    return smoothing.working_model(criterion.point, criterion.hessian.matrix).reml_hessian(trial)


def _scaled_deviance(smoothing: Smoothing, criterion: LaplaceCriterion, rho: Vector, unpenalized: int) -> float:
    objective = smoothing.objective
    penalized = smoothing.at(rho).base_penalty.objective(criterion.fit(rho, TIGHT).point)
    return restricted_scaled_deviance(objective, 2 * penalized / objective.loss.multiplier, unpenalized)


def _separates(objective: Objective, point: Point) -> bool:
    mean_weight = objective.data.weight / objective.data.count
    return objective.family.is_classifier and objective.deviance(point) < _SEPARATED_DEVIANCE * mean_weight
