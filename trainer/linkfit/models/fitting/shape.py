"""A family's own parameters: the dispersion, the negative binomial's theta and the Tweedie variance power."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector, on_host
from linkfit.families.base import ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.families.tweedie import Tweedie
from linkfit.metrics.sums import deviance_of
from linkfit.models.fitting.problem import Problem
from linkfit.progress import report, warn
from linkfit.solvers.stopping import Fit
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.names import quote

_LEAST_THETA = 1e-7
_POISSON_GAP = 1e-3  # theta times the total count; the log-likelihood is within half of that of a Poisson's
_MOST_THETA = 1e6
_OTHER_THETAS = (0.1, 3.0)
_STRIDE = 3.0  # in log theta
_THETA_TOLERANCE = 1e-8  # the relative change of theta in a round
_MOST_ROUNDS = 100
_ROUGH_DISPERSION = 1e-4  # on the log scale; enough to choose a smoothness by
_POWERS_WITH_ZEROS, _POWERS = (1.02, 1.98), (1.02, 5.0)


def pearson(problem: Problem, beta: Vector) -> float:
    return float(problem.loss.observe(beta, partial(_pearson, problem.family)))  # type: ignore[arg-type]


def _pearson(family: ExponentialFamily, y: Array, weights: Array | None, eta: Array) -> Array:
    mean = family.link.mean(eta[0])
    squares = family.residual(y, mean) ** 2 / np.maximum(family.variance(mean), 1e-300)
    return squares.sum() if weights is None else weights @ squares


def dispersion(problem: Problem, beta: Vector, deviance: float, residual_df: float) -> float:
    family, method = problem.family, problem.params.dispersion_parameter_method
    if not family.has_dispersion:
        return 1.0
    if method == "ml":
        return _most_likely_dispersion(problem, deviance)[0]
    total = deviance if method == "deviance" or family.is_least_squares else pearson(problem, beta)
    return total / residual_df if residual_df > 0 else math.nan


def restricted_scaled_deviance(problem: Problem, deviance: float, unpenalized: int) -> float:
    """The deviance over the dispersion of greatest restricted likelihood: rows - unpenalized, for a normal one."""
    family = problem.family
    is_skewed = isinstance(family, ExponentialFamily) and (family.variance_power or 0.0) >= 1
    if not is_skewed or deviance <= 0:
        return problem.rows - unpenalized
    return deviance / _most_likely_dispersion(problem, deviance, unpenalized, _ROUGH_DISPERSION)[0]


def _most_likely_dispersion(
    problem: Problem, deviance: float, unpenalized: int = 0, tolerance: float = 1e-9
) -> tuple[float, float]:
    """And its log-likelihood, with `unpenalized` coefficients integrated out. A weight w divides the dispersion."""
    from scipy.optimize import minimize_scalar

    power = problem.family.variance_power if isinstance(problem.family, ExponentialFamily) else None
    if power is None:
        name = quote(problem.family.name)
        raise UnsupportedError(f'Family {name} has no likelihood for dispersion_parameter_method="ml".')
    family = Tweedie(power=power)
    if family.power < 0:
        raise UnsupportedError('dispersion_parameter_method="ml" needs a tweedie_variance_power of at least 0.')
    if deviance <= 0:
        return 0.0, math.inf
    shards, log_saturated = problem.shards, family.log_saturated

    def minus_loglikelihood(shift: float) -> float:
        phi = deviance / problem.rows * math.exp(shift)
        saturated = shards.sum(
            lambda s: log_saturated(on_host(s.y), phi / (1.0 if s.weights is None else on_host(s.weights))).sum()
        )
        return deviance / (2 * phi) - saturated - unpenalized * math.log(phi) / 2

    best = minimize_scalar(minus_loglikelihood, bounds=(-4, 6), method="bounded", options={"xatol": tolerance})
    return deviance / problem.rows * math.exp(best.x), -best.fun


def estimate_shape(problem: Problem, alpha: float, strength: float) -> Problem:
    """The problem with the theta or variance power of greatest likelihood, if that was asked for."""
    if problem.params.estimate_theta and isinstance(problem.family, NegativeBinomial):
        return _with_best_theta(problem, alpha, strength)
    if not problem.params.fix_tweedie_variance_power and isinstance(problem.family, Tweedie):
        return _with_best_power(problem, alpha, strength)
    return problem


def _refit(problem: Problem, alpha: float, strength: float, last: Fit | None) -> Fit:
    start = problem.loss.at([last.coefficients])[0] if last else problem.start
    return problem.solve(problem.penalty(alpha, strength), start)


def _with_best_theta(problem: Problem, alpha: float, strength: float) -> Problem:
    """The profile likelihood can have a maximum at the Poisson limit and a higher one elsewhere, so both are tried."""
    total_count = problem.null.mean * problem.rows
    lowest = min(_LEAST_THETA, _POISSON_GAP / max(total_count, 1.0))
    best = _theta_fit(problem, alpha, strength, lowest)
    if best.problem.actual["theta"] == lowest:
        rivals = [_theta_fit(problem.reshaped(theta=theta), alpha, strength, lowest) for theta in _OTHER_THETAS]
        best = max([best, *rivals], key=_loglikelihood)
    theta = best.problem.actual["theta"]
    if not best.converged:
        warn("The estimate of theta did not converge.")
    elif theta == lowest:
        warn("The counts vary no more than a Poisson's, so theta is at its lower limit.")
    elif theta == _MOST_THETA:
        warn(f"The estimate of theta is at its upper limit, {_MOST_THETA:g}. Check the response for outliers.")
    return replace(best.problem, outer_converged=best.converged)


class _ThetaFit(NamedTuple):
    problem: Problem
    coefficients: Vector
    converged: bool


def _theta_fit(problem: Problem, alpha: float, strength: float, lowest: float) -> _ThetaFit:
    """Alternates between the coefficients and theta, as R's glm.nb does."""
    from scipy.optimize import brentq

    fit = None
    for _ in range(_MOST_ROUNDS):
        report("Estimating theta")
        fit = _refit(problem, alpha, strength, fit)
        score = cache(partial(_size_score, problem, fit.coefficients))
        before = problem.actual["theta"]
        bracket = _bracket(score, math.log(min(max(before, lowest), _MOST_THETA)), math.log(lowest))
        if bracket:
            theta = math.exp(brentq(score, *bracket, xtol=1e-12))
        else:
            theta = lowest if score(math.log(lowest)) >= 0 else _MOST_THETA
        problem = problem.reshaped(theta=theta)
        converged = abs(theta / before - 1) < _THETA_TOLERANCE
        if converged or problem.stop.is_late:
            break
    assert fit is not None
    return _ThetaFit(problem, fit.coefficients, converged)


def _bracket(score: Callable[[float], float], start: float, lowest: float) -> tuple[float, float] | None:
    """Values of log theta on both sides of the nearest maximum uphill from `start`, or None if a limit comes first."""
    # The score is d loglik / d (1 / theta), so a negative one means that theta should rise.
    is_rising = score(start) < 0
    limit = math.log(_MOST_THETA) if is_rising else lowest
    while start != limit:
        end = min(start + _STRIDE, limit) if is_rising else max(start - _STRIDE, limit)
        if (score(end) < 0) != is_rising:
            return start, end
        start = end
    return None


def _loglikelihood(fitted: _ThetaFit) -> float:
    family = fitted.problem.family

    def loglikelihood(y: Array, weights: Array | None, eta: Array) -> Array:
        constant = family.likelihood_constant(y, np.ones_like(y) if weights is None else weights)
        return constant - deviance_of(family, y, weights, eta) / 2

    return float(fitted.problem.loss.observe(fitted.coefficients, loglikelihood))


def _size_score(problem: Problem, beta: Vector, log_theta: float) -> float:
    family = NegativeBinomial(problem.family.link, math.exp(log_theta))  # type: ignore[attr-defined]

    def score(y: Array, weights: Array | None, eta: Array) -> Array:
        scores = family.size_score(y, family.link.mean(eta[0]).mu)
        return scores.sum() if weights is None else weights @ scores

    return float(problem.loss.observe(beta, score))


def _with_best_power(problem: Problem, alpha: float, strength: float) -> Problem:
    """Maximizes the profile likelihood."""
    from scipy.optimize import minimize_scalar

    fit: Fit | None = None

    def minus_loglikelihood(power: float) -> float:
        nonlocal fit
        report(f"Trying the variance power {power:.3f}")
        trial = problem.reshaped(tweedie_variance_power=float(power))
        fit = _refit(trial, alpha, strength, fit)
        return -_most_likely_dispersion(trial, 2 * fit.point.value / trial.loss.multiplier)[1]

    has_zeros = problem.shards.sum(lambda shard: int((shard.y <= 0).sum())) > 0
    bounds = _POWERS_WITH_ZEROS if has_zeros else _POWERS
    power = float(minimize_scalar(minus_loglikelihood, bounds=bounds, method="bounded", options={"xatol": 1e-5}).x)
    if min(abs(power - bound) for bound in bounds) < 1e-3:
        warn(f"The estimated variance power, {power:.2f}, is at the edge of the range that is searched.")
    return problem.reshaped(tweedie_variance_power=power)
