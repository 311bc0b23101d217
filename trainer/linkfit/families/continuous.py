"""The Gaussian, gamma and inverse Gaussian families. As in R, a likelihood takes its dispersion from the deviance."""

import math
from typing import Any, ClassVar

import numpy as np

from linkfit.arrays import Array
from linkfit.families import distributions
from linkfit.families.base import ExponentialFamily, Support, Totals
from linkfit.families.distributions import Distribution
from linkfit.families.links import Identity, Inverse, Link, Log, Mean
from linkfit.families.links.powers import Power


class Gaussian(ExponentialFamily):
    """V(mu) = 1"""

    name = "gaussian"
    links: ClassVar[dict[str, Link]] = {"identity": Identity(), "log": Log(), "inverse": Inverse()}
    mean_bounds = (-np.inf, np.inf)
    has_dispersion = True
    is_discrete = False
    likelihood_parameters = 1
    has_mixed_model = True

    @property
    def variance_power(self) -> float:
        return 0.0

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.normal(mu, variance)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        return mu + generator.normal(0, np.sqrt(dispersion / weights), len(mu))

    @property
    def is_canonical(self) -> bool:
        return isinstance(self.link, Identity)

    @property
    def is_least_squares(self) -> bool:
        return self.is_canonical

    def variance(self, mean: Mean) -> Any:
        return 1.0

    def variance_slope(self, mean: Mean) -> Any:
        return 0.0

    def variance_curvature(self, mean: Mean) -> Any:
        return 0.0

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        return 0.5 * (y - mean.mu) ** 2

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        return 0.5 * np.log(weights).sum()

    def loglikelihood(self, totals: Totals) -> float:
        if totals.deviance <= 0:
            return math.inf
        return totals.constant - totals.rows / 2 * (math.log(2 * math.pi * totals.deviance / totals.rows) + 1)


class Gamma(ExponentialFamily):
    """V(mu) = mu^2"""

    name = "gamma"
    links: ClassVar[dict[str, Link]] = {"inverse": Inverse(), "log": Log(), "identity": Identity()}
    support = Support(0.0, is_open=True)
    has_dispersion = True
    is_discrete = False
    likelihood_parameters = 1
    has_mixed_model = True

    @property
    def variance_power(self) -> float:
        return 2.0

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.gamma(mu, variance)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        shape = weights / dispersion
        return generator.gamma(shape, mu / shape)

    @property
    def has_convex_loss(self) -> bool:
        return isinstance(self.link, Inverse | Log)

    def variance(self, mean: Mean) -> Any:
        return mean.mu * mean.mu

    def variance_slope(self, mean: Mean) -> Any:
        return 2 * mean.mu

    def variance_curvature(self, mean: Mean) -> Any:
        return 2.0

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        ratio = y / mean.mu
        return ratio - 1 - np.log(ratio)

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        return -(weights * np.log(y)).sum()

    def loglikelihood(self, totals: Totals) -> float:
        if totals.deviance <= 0:
            return math.inf
        shape = totals.weight / totals.deviance
        return totals.constant + totals.weight * (shape * math.log(shape) - math.lgamma(shape) - shape - 0.5)


class InverseGaussian(ExponentialFamily):
    """V(mu) = mu^3"""

    name = "inversegaussian"
    links: ClassVar[dict[str, Link]] = {
        "inverse_squared": Power(-2.0),
        "inverse": Inverse(),
        "log": Log(),
        "identity": Identity(),
    }
    support = Support(0.0, is_open=True)
    has_dispersion = True
    is_discrete = False
    likelihood_parameters = 1

    @property
    def variance_power(self) -> float:
        return 3.0

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.inverse_gaussian(mu, variance)

    @property
    def has_convex_loss(self) -> bool:
        return isinstance(self.link, Power | Inverse)

    def variance(self, mean: Mean) -> Any:
        return mean.mu * mean.mu * mean.mu

    def variance_slope(self, mean: Mean) -> Any:
        return 3 * mean.mu * mean.mu

    def variance_curvature(self, mean: Mean) -> Any:
        return 6 * mean.mu

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        return (y / mean.mu - 1) ** 2 / (2 * y)

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        return -1.5 * (weights * np.log(y)).sum()

    def loglikelihood(self, totals: Totals) -> float:
        if totals.deviance <= 0:
            return math.inf
        return totals.constant - totals.weight / 2 * (math.log(2 * math.pi * totals.deviance / totals.weight) + 1)
