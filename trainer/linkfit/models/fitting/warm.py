"""A start near the optimum, from a fit to a sample of the rows."""

import math
from dataclasses import replace

from linkfit.engine.loss import Point
from linkfit.models.fitting.problem import Problem
from linkfit.solvers.newton import Newton, loosened
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import Quadratic

_ROUGH = 0.02  # about the sample's own error, as `Stopping.tolerance` measures it
_MOST_ITERATIONS = 8
_PRIOR_ROWS = 4  # the weight of a ridge that keeps the fit finite if the sample misses a level or an event


def warm_start(problem: Problem, penalty: Penalty) -> Point:
    """The null model if there is no sample, or if the sample's fit is no better."""
    loss, sample, solver = problem.loss, problem.loss.sample, problem.solver
    if sample is None or not problem.design.has_intercept or not isinstance(solver, Newton):
        return problem.start
    (first,) = sample.at([problem.origin])
    if not math.isfinite(first.value):
        return problem.start
    has_levels = problem.coefficient_map.layout.sparse_width > 0
    ridge = _PRIOR_ROWS * problem.null.spread * sample.multiplier * (problem.index.columns > 0)
    stop = replace(loosened(problem.stop, _ROUGH), max_iterations=_MOST_ITERATIONS)
    # Only the extra step below needs a fresh Hessian.
    hasty = solver if has_levels else replace(solver, patience=0.6)
    rough = hasty.minimize(sample, replace(penalty, l2=penalty.l2 + ridge), first, stop)
    point = problem.beside_start(rough.coefficients)
    if has_levels and rough.hessian and math.isfinite(point.value):
        # Rare levels are still far off. One step mends them, before the costly Hessian of all rows is taken.
        step = solver.inner(Quadratic.at(point, rough.hessian.matrix.plus(4 * ridge), penalty))
        point = min(point, *loss.at([step]), key=penalty.objective)
    null_objective = problem.null.deviance * loss.multiplier / 2 + penalty.value(problem.origin)
    return point if penalty.objective(point) < null_objective else problem.start
