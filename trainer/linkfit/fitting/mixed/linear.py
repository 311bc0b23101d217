"""The linear mixed model: its statistics in the unit of its weights, and the method that maximizes its likelihood."""

import math
from typing import Any

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.shard import Shard
from linkfit.fitting.mixed.start import unit_of_weight
from linkfit.fitting.objective import Objective
from linkfit.linalg.dense import matrix_root
from linkfit.parameters import HGLMParams
from linkfit.progress import warn
from linkfit.solvers.mixed.em import Estimates, expectation_maximization
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.mixed.linear import Statistics, direct
from linkfit.solvers.mixed.search import Limits
from linkfit_scorer.names import quote

_CHECK_ITERATIONS = 500
_SHORTFALL = 0.01  # An EM fit that ends further than this below the greatest log-likelihood has not converged.


def fit_linear(
    params: HGLMParams, objective: Objective, least_squares: Vector, start: Estimates, limits: Limits
) -> MixedFit:
    """`least_squares` is the fit without random effects."""
    data = objective.data
    assert data.random is not None
    # Precisions are scaled to a mean of 1, so that the search does not depend on their unit.
    unit = unit_of_weight(params, data)
    gram = objective.loss.information(least_squares) * (1 / objective.loss.multiplier)
    sums = Statistics.of(objective.loss.plain_sum(), least_squares, gram, data.random.shape, data.weight)
    statistics = sums.per(unit)
    start = start._replace(variance=start.variance / unit)
    if params.method == "em":
        fit = _checked(statistics, expectation_maximization(statistics, start, params.em_epsilon, limits))
    else:
        fit = direct(statistics, matrix_root(start.covariance / start.variance), params.reml, limits)
    if params.reml and statistics.is_confounded:
        warn(
            f"The fixed effects can reproduce a random effect of {quote(data.random.group.name)} in every group, so "
            "REML cannot estimate its variance. That variance and the standard errors are arbitrary. "
            "Leave out the fixed terms that tell the groups apart, or the random effect."
        )

    deviance = fit.deviance
    if params.reml:  # The restricted likelihood holds log det X'V^-1 X, which depends on the columns' units.
        deviance += 2 * objective.design.log_jacobian(objective.index.columns)
    if params.weights_kind == "precision":  # Each row's density has the factor sqrt(weight).
        deviance -= float(data.shards.sum(_log_weights)) - data.count * math.log(unit)
    return fit._replace(deviance=deviance, residual_variance=fit.residual_variance * unit)


def _log_weights(shard: Shard) -> Any:
    return 0.0 if shard.weights is None else np.log(shard.weights).sum()


def _checked(statistics: Statistics, fit: MixedFit) -> MixedFit:
    """EM's steps can be tiny far from the maximum, so the direct method says how far that is."""
    if not fit.converged:
        return fit
    root = matrix_root(fit.covariance / fit.residual_variance)
    best = direct(statistics, root, False, Limits(_CHECK_ITERATIONS))
    shortfall = (fit.deviance - best.deviance) / 2
    if shortfall > _SHORTFALL:
        warn(f'EM stopped {shortfall:.3g} below the greatest log-likelihood. Lower em_epsilon, or use method="direct".')
    return fit._replace(converged=bool(shortfall <= _SHORTFALL))
