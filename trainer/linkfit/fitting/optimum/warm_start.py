"""A start near the optimum, from a fit to a sample of the rows."""

import math
from dataclasses import replace

from linkfit.arrays import Vector
from linkfit.engine.loss import Point
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import QuadraticModel
from linkfit.solvers.newton import Newton, loosened

_ROUGH = 0.02  # about the sample's own error, as `Stopping.tolerance` measures it
_MOST_ITERATIONS = 8
_PRIOR_ROWS = 4  # the weight of a ridge that keeps the fit finite if the sample misses a level or an event
_DAMPING = 4  # times that ridge, for a step with the sample's Hessian on all rows
_STALE_HESSIAN = 0.6  # as `Newton.accepted_ratio`


def warm_start(objective: Objective, plan: Plan, penalty: Penalty) -> tuple[Point, Objective]:
    """Return the start, and the objective with its null model evaluated along the way.

    The start is the null model if there is no sample, or if the sample's fit is no better.
    """
    sample = objective.loss.sampled() if objective.design.has_intercept else None
    solver = plan.solver(objective)
    if sample is None or not isinstance(solver, Newton):
        return objective.start, objective
    (first,) = sample.at([objective.null_coefficients])
    if not math.isfinite(first.value):
        return objective.start, objective

    ridge = _PRIOR_ROWS * objective.null.spread * sample.multiplier * (objective.index.columns > 0)
    with_ridge = replace(penalty, quadratic=penalty.quadratic.plus_ridge(ridge))
    stop = replace(loosened(plan.stopping(objective), _ROUGH), max_iterations=_MOST_ITERATIONS)
    # Only the extra step for levels needs a fresh Hessian.
    sample_solver = solver if plan.cost.has_levels else replace(solver, accepted_ratio=_STALE_HESSIAN)
    rough = sample_solver.minimize(sample, with_ridge, first, stop)
    point, objective = _on_all_rows(objective, rough.coefficients)
    if plan.cost.has_levels and rough.hessian and math.isfinite(point.value):
        # Rare levels are still far off. One step corrects them, before the costly Hessian of all rows is taken.
        stepped = solver.inner(QuadraticModel.at(point, rough.hessian.matrix.plus(_DAMPING * ridge), penalty))
        point = min(point, *objective.loss.at([stepped]), key=penalty.objective)

    null_loss = objective.null.deviance * objective.loss.multiplier / 2
    is_better = penalty.objective(point) < null_loss + penalty.value(objective.null_coefficients)
    return point if is_better else objective.start, objective


def _on_all_rows(objective: Objective, coefficients: Vector) -> tuple[Point, Objective]:
    """Every fit needs the null model's gradient for lambda_max, and the same pass can give it."""
    if objective.known_start:
        return objective.loss.at([coefficients])[0], objective
    point, at_null = objective.loss.at([coefficients, objective.null_coefficients])
    return point, replace(objective, known_start=at_null)
