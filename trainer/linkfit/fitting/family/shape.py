"""Maximum likelihood estimates of the negative binomial's theta and of the Tweedie variance power."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.families.counts import NegativeBinomial
from linkfit.families.tweedie import Tweedie
from linkfit.fitting.family.dispersion import most_likely_dispersion
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.metrics.sums import deviance_of
from linkfit.parameters import GLMParams
from linkfit.progress import report, warn
from linkfit.solvers.smooth.laplace import observed_hessian
from linkfit.solvers.stopping import Fit

_LEAST_THETA = 1e-7
_POISSON_GAP = 1e-3  # theta times the total count; the log-likelihood is within half of that of a Poisson's
_MOST_THETA = 1e6
_OTHER_THETAS = (0.1, 3.0)  # starts, for when the first leads to the Poisson limit
_STRIDE = 3.0  # in log theta
_THETA_TOLERANCE = 1e-8  # of its relative change in a round
_RESTRICTED_TOLERANCE = 1e-6  # of log theta, where a difference of determinants adds its rounding
_THETA_DIFFERENCE = 1e-3  # as a relative change of the variance
_MOST_ROUNDS = 100

# Only a power below 2 allows zeros, and the density is hard to compute near the ends.
_POWERS_WITH_ZEROS = (1.02, 1.98)
_POWERS = (1.02, 5.0)
_POWER_TOLERANCE = 1e-5
_AT_EDGE = 1e-3

Refit = Callable[[Objective, Fit | None], Fit]  # fits the coefficients for another shape, from the last fit


def estimate_shape(
    params: GLMParams, objective: Objective, plan: Plan, elastic_net: tuple[float, float], is_restricted: bool = False
) -> tuple[Objective, bool]:
    """Return the objective with the best shape, and whether the search converged. `elastic_net` is (alpha, lambda).

    With `is_restricted`, theta maximizes the restricted likelihood, as the smoothness of a GAM does.
    """

    def refit(reshaped: Objective, last: Fit | None) -> Fit:
        start = reshaped.loss.at([last.coefficients])[0] if last else reshaped.start
        return plan.solve(reshaped, reshaped.penalty(*elastic_net), start)

    if params.estimate_theta and isinstance(objective.family, NegativeBinomial):
        search = partial(_by_restricted_score, refit) if is_restricted else partial(_alternate, plan, refit)
        best = _best_theta(objective, search, is_restricted)
        return best.objective, best.converged
    if not params.fix_tweedie_variance_power and isinstance(objective.family, Tweedie):
        return _with_best_power(objective, objective.family, refit), True
    return objective, True


class _ThetaFit(NamedTuple):
    objective: Objective
    coefficients: Vector
    converged: bool


def _negative_binomial(objective: Objective) -> NegativeBinomial:
    assert isinstance(objective.family, NegativeBinomial)
    return objective.family


def _with_theta(objective: Objective, theta: float) -> Objective:
    return objective.with_family(replace(_negative_binomial(objective), theta=theta))


def _best_theta(
    objective: Objective, search: Callable[[Objective, float], _ThetaFit], is_restricted: bool
) -> _ThetaFit:
    """The profile likelihood can have a maximum at the Poisson limit and a higher one elsewhere, so both are tried."""
    total_count = objective.null.mean * objective.data.count
    lowest = min(_LEAST_THETA, _POISSON_GAP / max(total_count, 1.0))
    best = search(objective, lowest)
    if _negative_binomial(best.objective).theta == lowest:
        rivals = [search(_with_theta(objective, theta), lowest) for theta in _OTHER_THETAS]
        best = max([best, *rivals], key=partial(_loglikelihood, is_restricted=is_restricted))
    theta = _negative_binomial(best.objective).theta
    if not best.converged:
        warn("The estimate of theta did not converge.")
    elif theta == lowest:
        warn("The counts vary no more than a Poisson's, so theta is at its lower limit.")
    elif theta == _MOST_THETA:
        warn(f"The estimate of theta is at its upper limit, {_MOST_THETA:g}. Check the response for outliers.")
    return best


def _alternate(plan: Plan, refit: Refit, objective: Objective, lowest: float) -> _ThetaFit:
    """Fit the coefficients and theta in turn, as R's glm.nb does."""
    fit = None
    for _ in range(_MOST_ROUNDS):
        report("Estimating theta")
        fit = refit(objective, fit)
        before = _negative_binomial(objective).theta
        theta = _nearest_maximum(partial(_size_score, objective, fit.coefficients), before, lowest, tolerance=1e-12)
        objective = _with_theta(objective, theta)
        converged = abs(theta / before - 1) < _THETA_TOLERANCE
        if converged or plan.limits.is_late:
            break
    assert fit is not None
    return _ThetaFit(objective, fit.coefficients, converged)


def _by_restricted_score(refit: Refit, objective: Objective, lowest: float) -> _ThetaFit:
    """Each trial has a fit of its own, since the determinant can depend on theta too strongly to be taken in turn."""
    fit = None

    def score(log_theta: float) -> float:
        nonlocal fit
        report("Estimating theta")
        theta = math.exp(log_theta)
        trial = _with_theta(objective, theta)
        fit = refit(trial, fit)
        return _size_score(trial, fit.coefficients, log_theta) - theta**2 * _restriction_slope(trial, fit)

    theta = _nearest_maximum(score, _negative_binomial(objective).theta, lowest, _RESTRICTED_TOLERANCE)
    best = _with_theta(objective, theta)
    return _ThetaFit(best, refit(best, fit).coefficients, converged=True)


def _nearest_maximum(score: Callable[[float], float], start: float, lowest: float, tolerance: float) -> float:
    """Return the theta at which the score, a function of log theta, is 0, or else the limit that it points to."""
    from scipy.optimize import brentq

    score = cache(score)
    if bracket := _bracket(score, math.log(min(max(start, lowest), _MOST_THETA)), math.log(lowest)):
        return math.exp(brentq(score, *bracket, xtol=tolerance))
    return lowest if score(math.log(lowest)) >= 0 else _MOST_THETA


def _bracket(score: Callable[[float], float], start: float, lowest: float) -> tuple[float, float] | None:
    """Return log theta on both sides of the nearest maximum uphill from `start`, or None if a limit comes first."""
    # The score is d loglik / d (1 / theta), so a negative one means that theta should rise.
    is_rising = score(start) < 0
    limit = math.log(_MOST_THETA) if is_rising else lowest
    while start != limit:
        end = min(start + _STRIDE, limit) if is_rising else max(start - _STRIDE, limit)
        if (score(end) < 0) != is_rising:
            return start, end
        start = end
    return None


def _loglikelihood(fitted: _ThetaFit, is_restricted: bool) -> float:
    objective = fitted.objective
    family = objective.family

    def of_rows(y: Array, weights: Array | None, eta: Array) -> Array:
        constant = family.likelihood_constant(y, np.ones_like(y) if weights is None else weights)
        return constant - deviance_of(family, y, weights, eta) / 2

    beta = fitted.coefficients
    loglikelihood = float(objective.loss.observe(beta, of_rows))
    if not is_restricted:
        return loglikelihood
    roughness = objective.base_penalty.value(beta) / objective.loss.multiplier
    return loglikelihood - roughness - Cholesky(_penalized_hessian(objective, beta)).log_determinant() / 2


def _penalized_hessian(objective: Objective, beta: Vector) -> BlockMatrix:
    return objective.base_penalty.added_to(observed_hessian(objective.loss, objective.loss.hessian(beta)))


def _restriction_slope(objective: Objective, fit: Fit) -> float:
    """Return the derivative by theta of -log det(H + S) / 2, which the restricted likelihood adds.

    It is a difference between two thetas. At each, one Newton step gives the coefficients closely enough.
    """
    theta = _negative_binomial(objective).theta
    step = _THETA_DIFFERENCE * (theta + 1 / objective.null.mean)  # since the variance is mu^2 (theta + 1 / mu)
    solve = _penalized_hessian(objective, fit.coefficients).solver()
    thetas = (max(theta - step, theta / 2), theta + step)
    determinants = []
    for moved in map(partial(_with_theta, objective), thetas):
        (point,) = moved.loss.at([fit.coefficients])
        beta = fit.coefficients - solve(moved.base_penalty.smooth_gradient(point))
        determinants.append(Cholesky(_penalized_hessian(moved, beta)).log_determinant())
    return -(determinants[1] - determinants[0]) / (2 * (thetas[1] - thetas[0]))


def _size_score(objective: Objective, beta: Vector, log_theta: float) -> float:
    """Return the derivative by the size 1 / theta."""
    family = replace(_negative_binomial(objective), theta=math.exp(log_theta))

    def of_rows(y: Array, weights: Array | None, eta: Array) -> Array:
        scores = family.size_score(y, family.link.mean(eta[0]).mu)
        return scores.sum() if weights is None else weights @ scores

    return float(objective.loss.observe(beta, of_rows))


def _with_best_power(objective: Objective, family: Tweedie, refit: Refit) -> Objective:
    """Maximize the likelihood, with the coefficients and the dispersion profiled out."""
    from scipy.optimize import minimize_scalar

    fit: Fit | None = None

    def minus_loglikelihood(power: float) -> float:
        nonlocal fit
        report(f"Trying the variance power {power:.3f}")
        trial = objective.with_family(replace(family, power=float(power)))
        fit = refit(trial, fit)
        return -most_likely_dispersion(trial, trial.deviance(fit.point)).loglikelihood

    has_zeros = objective.data.shards.sum(lambda shard: int((shard.y <= 0).sum())) > 0
    bounds = _POWERS_WITH_ZEROS if has_zeros else _POWERS
    best = minimize_scalar(minus_loglikelihood, bounds=bounds, method="bounded", options={"xatol": _POWER_TOLERANCE})
    power = float(best.x)
    if min(abs(power - bound) for bound in bounds) < _AT_EDGE:
        warn(f"The estimated variance power, {power:.2f}, is at the edge of the range that is searched.")
    return objective.with_family(replace(family, power=power))
