"""Decides all that must be known before the coefficients: collinear columns, the family's shape and the smoothness."""

import math
from typing import NamedTuple

from linkfit.engine.loss import Hessian, Point
from linkfit.fitting.collinearity import without_collinear
from linkfit.fitting.family.shape import estimate_shape
from linkfit.fitting.objective import Objective
from linkfit.fitting.optimum.warm_start import warm_start
from linkfit.fitting.path.lambdas import lambdas_for, null_gradient
from linkfit.fitting.plan import Plan
from linkfit.fitting.smoothing.choice import Chosen, choose_smoothness, with_provisional_smoothness
from linkfit.fitting.structure.stepping import set_up_with_steps
from linkfit.fitting.training import Training
from linkfit.parameters import GAMParams, GLMParams
from linkfit.progress import recording_warnings, warn

_MOST_SHAPE_ROUNDS = 40
_SETTLED = 1e-3  # the relative change of a shape that no longer matters to the smoothness


class Prefit(NamedTuple):
    objective: Objective
    plan: Plan
    start: Point | None = None  # near the optimum without the elastic net, if that came as a by-product
    hessian: Hessian | None = None  # at that start
    iterations: int = 0  # that led there
    converged: bool = True  # whether the searches for the shape and the smoothness did
    chose_smoothness: bool = False


def prefit(params: GLMParams, training: Training) -> Prefit:
    objective, plan = set_up_with_steps(params, training)
    objective = with_provisional_smoothness(objective)
    start = None
    if not params.is_penalized:
        start, objective = warm_start(objective, plan, objective.base_penalty)

    at = objective.null_coefficients if start is None else start.coefficients
    independent, hessian = without_collinear(params, objective, plan, at)
    if independent is not objective:
        objective = independent
        start = None

    criterion = params.smoothing if isinstance(params, GAMParams) else ""
    converged = True
    if params.estimates_shape:
        objective, converged = _with_shape(params, objective, plan, criterion)
        start = None
        hessian = None
    if not objective.smoothness:
        return Prefit(objective, plan, start, hessian, converged=converged)
    chosen = choose_smoothness(objective, plan, start or objective.start, criterion, hessian)
    converged = converged and chosen.converged
    return Prefit(
        chosen.objective, plan, chosen.point, chosen.hessian, chosen.iterations, converged, chosen.was_searched
    )


def _with_shape(params: GLMParams, objective: Objective, plan: Plan, criterion: str) -> tuple[Objective, bool]:
    """Return the objective with the family's best shape, and whether that converged.

    The shape and the smoothness each bear on the other, so they are found in turn. Only the last turn's warnings count.
    """
    for _ in range(_MOST_SHAPE_ROUNDS):
        before = objective.family.shape_values
        with recording_warnings(aloud=False):
            chosen = choose_smoothness(objective, plan, objective.start, criterion)
        with recording_warnings(aloud=False) as messages:
            objective, converged = _best_shape(
                params, chosen, plan, is_reml=criterion == "REML" and chosen.was_searched
            )
        after = objective.family.shape_values
        has_settled = all(math.isclose(before[name], after[name], rel_tol=_SETTLED) for name in after)
        if has_settled or not chosen.was_searched:
            for message in messages:
                warn(message)
            return objective, converged
        if plan.limits.is_late:
            break
    warn("The family's shape and the smoothness did not settle together. Give one of them.")
    return objective, False


def _best_shape(params: GLMParams, chosen: Chosen, plan: Plan, is_reml: bool) -> tuple[Objective, bool]:
    objective = chosen.objective
    alpha = params.alphas[0]
    gradient = null_gradient(objective, plan).largest if params.is_penalized else 0.0
    least_lambda = lambdas_for(params, objective, alpha, gradient)[-1]
    is_restricted = is_reml and objective.base_penalty.is_quadratic and not least_lambda
    return estimate_shape(params, objective, plan, (alpha, least_lambda), is_restricted)
