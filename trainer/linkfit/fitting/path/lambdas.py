"""The sequence of lambdas for an alpha, by H2O's rules."""

from typing import NamedTuple

import numpy as np

from linkfit.engine.loss import Point
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.parameters import GLMParams

_LEAST_ALPHA = 0.01  # A ridge sets no coefficient to 0, so its lambda_max is that of this alpha.
_ROWS_PER_COLUMN = 16  # With more, a path can go further down before it overfits.
_LONG_PATH_RATIO = 1e-4
_SHORT_PATH_RATIO = 1e-2
_DEFAULT_OVER_LEAST = 10  # The default lambda is this many times the end of a path.
_PATH_LENGTH = 100
_RIDGE_PATH_LENGTH = 30


class NullGradient(NamedTuple):
    """Where every penalized coefficient is 0, and the largest gradient of one there, over its penalty's weight."""

    point: Point
    largest: float


def null_gradient(objective: Objective, plan: Plan) -> NullGradient:
    net = objective.elastic_net
    index = objective.index
    penalty = objective.base_penalty
    is_penalized = net.weights > 0
    point = objective.start
    if (~is_penalized & (index.columns > 0)).any():  # Slopes with a penalty factor of 0 are fitted first.
        others_at_zero = penalty.restricted_to(~is_penalized | (point.coefficients != 0))
        point = plan.solve(objective, others_at_zero, point, max_iterations=None).point
    gradient = point.gradient
    if not penalty.is_quadratic and (within_bounds := penalty.violation(point)).any():
        gradient = within_bounds
    original = index.vector(objective.design.original_gradient(index.table(gradient)))
    return NullGradient(point, net.largest_gradient(original))


def lambda_max(gradient: float, alpha: float) -> float:
    """Return the least lambda that leaves every penalized coefficient at 0."""
    return gradient / max(alpha, _LEAST_ALPHA)


def lambdas_for(params: GLMParams, objective: Objective, alpha: float, gradient: float) -> list[float]:
    """Return them from the largest down. `gradient` is `NullGradient.largest`."""
    if not params.is_penalized:
        return [0.0]
    if params.lambda_ is not None and (any(params.lambda_) or not params.lambda_search):
        return sorted(set(params.lambda_), reverse=True)
    ratio = params.lambda_min_ratio or _default_ratio(objective, alpha)
    if not params.lambda_search:
        return [_DEFAULT_OVER_LEAST * ratio * lambda_max(gradient, alpha)]
    count = params.nlambdas or (_PATH_LENGTH if alpha else _RIDGE_PATH_LENGTH)
    return (lambda_max(gradient, alpha) * np.geomspace(1, ratio, count)).tolist()


def _default_ratio(objective: Objective, alpha: float) -> float:
    slopes = len(objective.design.names) - 1
    ratio = _LONG_PATH_RATIO if objective.data.count // _ROWS_PER_COLUMN > slopes else _SHORT_PATH_RATIO
    return ratio if alpha else ratio * _LEAST_ALPHA
