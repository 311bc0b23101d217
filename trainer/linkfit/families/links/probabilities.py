"""The links whose inverse is a cumulative distribution function. Each gives 1 - mu without cancellation."""

import math
from typing import Any

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.families.links.base import Format1Link, Mean
from linkfit_scorer.model.inverse_links import LARGEST_PROBIT, InverseCLogLog, InverseLogit, InverseProbit


class Logit(Format1Link):
    """eta = log(mu / (1 - mu))"""

    name = "logit"
    bounds = (0.0, 1.0)
    latent_variance = math.pi**2 / 3
    _inverse = InverseLogit()

    def __call__(self, mu: Any) -> Any:
        return np.log(mu / (1 - mu))

    def mean(self, eta: Array) -> Mean:
        complement, mu = self._inverse.mirrored_tails(eta)
        return Mean(mu, mu * complement, complement)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return mean.complement - mean.mu

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return -2 * mean.slope


class Probit(Format1Link):
    """eta = Phi^-1(mu)"""

    name = "probit"
    bounds = (0.0, 1.0)
    latent_variance = 1.0
    _inverse = InverseProbit()

    def __call__(self, mu: Any) -> Any:
        return special.ndtri(mu)

    def mean(self, eta: Array) -> Mean:
        mu, complement = self._inverse.tails(eta)
        size = np.minimum(np.abs(eta), LARGEST_PROBIT)
        return Mean(mu, np.exp(size * size * -0.5) / math.sqrt(2 * math.pi), complement)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return -eta

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return -1.0


class CLogLog(Format1Link):
    """eta = log(-log(1 - mu))"""

    name = "cloglog"
    bounds = (0.0, 1.0)
    latent_variance = math.pi**2 / 6
    _inverse = InverseCLogLog()

    def __call__(self, mu: Any) -> Any:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: Array) -> Mean:
        hazard = self._inverse.hazard(eta)
        mu, survival = self._inverse.tails_of_hazard(hazard)
        return Mean(mu, hazard * survival, survival)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return 1 - mean.slope / mean.complement

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return -mean.slope / mean.complement
