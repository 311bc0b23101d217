"""A family's own parameters: the dispersion, the negative binomial's theta and the Tweedie variance power."""

import math
from functools import partial

import numpy as np

from linkfit.arrays import Array, Vector, on_host
from linkfit.families.base import ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.families.tweedie import Tweedie
from linkfit.models.fitting.problem import Problem
from linkfit.progress import report, warn
from linkfit.solvers.stopping import Fit
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.names import quote

_THETAS = (1e-7, 1e4)
_MOST_ROUNDS = 100
_POWERS_WITH_ZEROS, _POWERS = (1.02, 1.98), (1.02, 5.0)
_POWER_OF = {"gaussian": 0.0, "gamma": 2.0}


def pearson(problem: Problem, theta: Vector) -> float:
    return float(problem.loss.observe(theta, partial(_pearson, problem.family)))  # type: ignore[arg-type]


def _pearson(family: ExponentialFamily, y: Array, weights: Array | None, eta: Array) -> Array:
    mean = family.link.mean(eta[0])
    squares = family.residual(y, mean) ** 2 / np.maximum(family.variance(mean), 1e-300)
    return squares.sum() if weights is None else weights @ squares


def dispersion(problem: Problem, theta: Vector, deviance: float, residual_df: float) -> float:
    family, method = problem.family, problem.params.dispersion_parameter_method
    if not family.has_dispersion:
        return 1.0
    if method == "ml":
        return _most_likely_dispersion(problem, deviance)[0]
    total = deviance if method == "deviance" or family.is_least_squares else pearson(problem, theta)
    return total / residual_df if residual_df > 0 else math.nan


def _most_likely_dispersion(problem: Problem, deviance: float) -> tuple[float, float]:
    """And its log-likelihood. A row of weight w has the dispersion phi / w."""
    from scipy.optimize import minimize_scalar

    family = problem.family
    if not isinstance(family, Tweedie):
        if family.name not in _POWER_OF:
            raise UnsupportedError(
                f'Family {quote(family.name)} has no likelihood for dispersion_parameter_method="ml".'
            )
        family = Tweedie(power=_POWER_OF[family.name])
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
        return deviance / (2 * phi) - saturated

    best = minimize_scalar(minus_loglikelihood, bounds=(-4, 6), method="bounded", options={"xatol": 1e-9})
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
    """Alternates between the coefficients and theta, as R's glm.nb does."""
    from scipy.optimize import brentq

    fit = None
    for _ in range(_MOST_ROUNDS):
        report("Estimating theta")
        fit = _refit(problem, alpha, strength, fit)
        score = partial(_size_score, problem, fit.coefficients)
        low, high = map(math.log, _THETAS)
        if score(low) >= 0:
            warn("The counts vary no more than a Poisson's, so theta is at its lower limit.")
            return problem.reshaped(theta=_THETAS[0])
        theta = math.exp(brentq(score, low, high, xtol=1e-12) if score(high) > 0 else high)
        is_settled = abs(theta / problem.actual["theta"] - 1) < 1e-9
        problem = problem.reshaped(theta=theta)
        if is_settled:
            return problem
        if problem.stop.is_late:
            break
    warn("The estimate of theta did not converge.")
    return problem


def _size_score(problem: Problem, theta: Vector, log_theta: float) -> float:
    family = NegativeBinomial(problem.family.link, math.exp(log_theta))  # type: ignore[attr-defined]

    def score(y: Array, weights: Array | None, eta: Array) -> Array:
        scores = family.size_score(y, family.link.mean(eta[0]).mu)
        return scores.sum() if weights is None else weights @ scores

    return float(problem.loss.observe(theta, score))


def _with_best_power(problem: Problem, alpha: float, strength: float) -> Problem:
    """Maximizes the profile likelihood."""
    from scipy.optimize import minimize_scalar

    fit: Fit | None = None

    def minus_loglikelihood(power: float) -> float:
        nonlocal fit
        report(f"Trying the variance power {power:.3f}")
        trial = problem.reshaped(tweedie_variance_power=float(power))
        fit = _refit(trial, alpha, strength, fit)
        return -_most_likely_dispersion(trial, 2 * fit.point.value / trial.loss.factor)[1]

    has_zeros = problem.shards.sum(lambda shard: int((shard.y <= 0).sum())) > 0
    bounds = _POWERS_WITH_ZEROS if has_zeros else _POWERS
    power = float(minimize_scalar(minus_loglikelihood, bounds=bounds, method="bounded", options={"xatol": 1e-5}).x)
    if min(abs(power - bound) for bound in bounds) < 1e-3:
        warn(f"The estimated variance power, {power:.2f}, is at the edge of the range that is searched.")
    return problem.reshaped(tweedie_variance_power=power)
