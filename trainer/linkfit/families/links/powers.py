"""The links eta = mu^q, where q = 0 stands for the logarithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.families.links.base import Bounds, Format1Link, Link, Mean
from linkfit_scorer.model import links as scoring
from linkfit_scorer.model.inverse_links import InverseLog, InversePower, InverseReciprocal


class Identity(Format1Link):
    """eta = mu"""

    name = "identity"

    def __call__(self, mu: Any) -> Any:
        return mu

    def mean(self, eta: Array) -> Mean:
        return Mean(eta, 1.0)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return 0.0

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return 0.0


class Log(Format1Link):
    """eta = log(mu)"""

    name = "log"
    bounds = (0.0, np.inf)
    _inverse = InverseLog()

    def __call__(self, mu: Any) -> Any:
        return np.log(mu)

    def mean(self, eta: Array) -> Mean:
        mu = self._inverse.mean(eta)
        return Mean(mu, mu)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return 1.0

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return 0.0


class Inverse(Format1Link):
    """eta = 1 / mu"""

    name = "inverse"
    _inverse = InverseReciprocal()

    def __call__(self, mu: Any) -> Any:
        return 1 / mu

    def mean(self, eta: Array) -> Mean:
        mu = self._inverse.unguarded_mean(eta)
        return Mean(mu, -mu * mu)

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return -2 * mean.mu

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return -2 * mean.slope


@dataclass(frozen=True)
class Power(Format1Link):
    """eta = mu^power, for eta > 0. Elsewhere the mean is NaN, so that a solver steps back."""

    name = "power"
    power: float

    def __call__(self, mu: Any) -> Any:
        return np.power(mu, self.power)

    def mean(self, eta: Array) -> Mean:
        mu = InversePower(self.power).unguarded_mean(eta)
        return Mean(mu, mu / (self.power * eta))

    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        return (1 / self.power - 1) / eta

    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        return (1 - 1 / self.power) / (eta * eta)

    def for_scoring(self, means: Bounds) -> scoring.Link:
        return scoring.Link(self.name, self.power)


_NAMED_POWERS: dict[float, Link] = {0.0: Log(), 1.0: Identity(), -1.0: Inverse()}


def power_link(power: float) -> Link:
    return _NAMED_POWERS.get(power, Power(power))


def exponent_of(link: Link) -> float:
    """The inverse of `power_link`."""
    if isinstance(link, Power):
        return link.power
    return next(power for power, named in _NAMED_POWERS.items() if named == link)
