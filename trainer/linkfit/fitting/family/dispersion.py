"""Estimates of the dispersion phi, where the variance of a row is phi V(mu) / weight."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector, on_host
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily, Family
from linkfit.families.tweedie import Tweedie
from linkfit.fitting.objective import Objective
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.guards import TINY
from linkfit_scorer.names import quote

# For log(phi), measured from the log of the mean deviance.
_SEARCHED = (-4, 6)
_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 1e-4  # enough to choose a smoothness by

_LARGEST_CORRECTION = 10.0


class MostLikely(NamedTuple):
    dispersion: float
    loglikelihood: float


def estimate_dispersion(objective: Objective, method: str, beta: Vector, deviance: float, residual_df: float) -> float:
    """`method` is the parameter dispersion_parameter_method."""
    if not objective.family.has_dispersion:
        return 1.0
    if method == "ml":
        return most_likely_dispersion(objective, deviance).dispersion
    is_deviance = method == "deviance" or objective.family.is_least_squares
    statistic = deviance if is_deviance else pearson_statistic(objective, beta)
    return statistic / residual_df if residual_df > 0 else math.nan


def pearson_statistic(objective: Objective, beta: Vector) -> float:
    """Return sum(weight (y - mu)^2 / V(mu))."""
    assert isinstance(objective.family, ExponentialFamily)
    return float(objective.loss.observe(beta, partial(_pearson, objective.family)))


def _pearson(family: ExponentialFamily, y: Array, weights: Array | None, eta: Array) -> Array:
    mean = family.link.mean(eta[0])
    squares = family.residual(y, mean) ** 2 / np.maximum(family.variance(mean), TINY)
    return squares.sum() if weights is None else weights @ squares


def fletcher_correction(objective: Objective, beta: Vector) -> float:
    """Return the factor that steadies Pearson's dispersion where most responses are near 0 (Fletcher, 2012).

    It is 1 / (1 + the mean of V'(mu) (y - mu) / V(mu)), and at most 10, as in mgcv.
    """
    family = objective.family
    if not isinstance(family, ExponentialFamily) or not family.has_dispersion or family.is_least_squares:
        return 1.0
    mean = float(objective.loss.observe(beta, partial(_skew, family))) / objective.data.count
    return 1 / max(1 + mean, 1 / _LARGEST_CORRECTION) if math.isfinite(mean) else 1.0


def _skew(family: ExponentialFamily, y: Array, weights: Array | None, eta: Array) -> Array:
    mean = family.link.mean(eta[0])
    return -(family.variance_slope(mean) * family.residual(y, mean) / np.maximum(family.variance(mean), TINY)).sum()


def restricted_scaled_deviance(objective: Objective, deviance: float, unpenalized: int) -> float:
    """Return the deviance over the phi of greatest restricted likelihood. For a normal one it is rows - unpenalized."""
    is_skewed = (_variance_power(objective.family) or 0.0) >= 1
    if not is_skewed or deviance <= 0:
        return objective.data.count - unpenalized
    return deviance / most_likely_dispersion(objective, deviance, unpenalized, _ROUGH_TOLERANCE).dispersion


def most_likely_dispersion(
    objective: Objective, deviance: float, unpenalized: int = 0, tolerance: float = _TOLERANCE
) -> MostLikely:
    """Maximize the saturated log-likelihood - deviance / (2 phi), with `unpenalized` coefficients integrated out."""
    from scipy.optimize import minimize_scalar

    power = _variance_power(objective.family)
    if power is None:
        name = quote(objective.family.name)
        raise UnsupportedError(f'Family {name} has no likelihood for dispersion_parameter_method="ml".')
    if power < 0:
        raise UnsupportedError('dispersion_parameter_method="ml" needs a tweedie_variance_power of at least 0.')
    if deviance <= 0:
        return MostLikely(0.0, math.inf)
    mean_deviance = deviance / objective.data.count

    def minus_loglikelihood(log_ratio: float) -> float:
        phi = mean_deviance * math.exp(log_ratio)
        saturated = saturated_loglikelihood(objective, phi)
        return deviance / (2 * phi) - saturated - unpenalized * math.log(phi) / 2

    best = minimize_scalar(minus_loglikelihood, bounds=_SEARCHED, method="bounded", options={"xatol": tolerance})
    return MostLikely(mean_deviance * math.exp(best.x), -best.fun)


def _variance_power(family: Family) -> float | None:
    return family.variance_power if isinstance(family, ExponentialFamily) else None


def saturated_loglikelihood(objective: Objective, phi: float, has_precisions: bool = True) -> float:
    """Return that of a perfect fit. A weight divides its row's dispersion or, if not a precision, repeats that row."""
    power = _variance_power(objective.family)
    assert power is not None
    return float(objective.data.shards.sum(partial(_saturated, Tweedie(power=power), phi, has_precisions)))


def _saturated(family: Tweedie, phi: float, has_precisions: bool, shard: Shard) -> float:
    weights = 1.0 if shard.weights is None else on_host(shard.weights)
    if has_precisions:
        return family.log_saturated(on_host(shard.y), phi / weights).sum()
    return (weights * family.log_saturated(on_host(shard.y), phi)).sum()
