"""The Poisson, quasi-Poisson and negative binomial families."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.families import distributions
from linkfit.families.base import Expansion, ExponentialFamily, Family, Shape, Support, Totals, log_ratio
from linkfit.families.distributions import Distribution
from linkfit.families.links import Identity, Link, Log, Mean
from linkfit_scorer.expressions.guards import above_zero

_SERIES_FROM = 1000.0  # from here on, the truncated series below are right to ten digits


class Poisson(ExponentialFamily):
    """V(mu) = mu"""

    name = "poisson"
    links: ClassVar[dict[str, Link]] = {"log": Log(), "identity": Identity()}
    support = Support(0.0)
    has_mixed_model = True

    @property
    def has_closed_form_null(self) -> bool:
        return self.is_canonical

    @property
    def has_quantiles(self) -> bool:
        return not self.has_dispersion

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.counts(mu, variance, weights)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        return generator.poisson(mu)

    @property
    def is_canonical(self) -> bool:
        return isinstance(self.link, Log)

    @property
    def has_convex_loss(self) -> bool:
        return isinstance(self.link, Log | Identity)

    def variance(self, mean: Mean) -> Any:
        return mean.mu

    def variance_slope(self, mean: Mean) -> Any:
        return 1.0

    def variance_curvature(self, mean: Mean) -> Any:
        return 0.0

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        return y * log_ratio(y, mean.mu) + (mean.mu - y)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if not self.is_canonical:
            return super().loss_and_score(y, eta)
        # log(mu) is eta, so one logarithm per row serves every fit of the pass.
        score = np.exp(eta) - y
        return (y * (np.log(above_zero(y)) - eta) + score)[:, 0], score

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        y, weights = _positive(y, weights)
        return (weights * (y * np.log(y) - y - special.gammaln(y + 1))).sum()


class QuasiPoisson(Poisson):
    """The Poisson variance, with an estimated dispersion and so no likelihood."""

    name = "quasipoisson"
    has_dispersion = True
    has_mixed_model = False

    def loglikelihood(self, totals: Totals) -> float:
        return math.nan


@dataclass(frozen=True)
class NegativeBinomial(ExponentialFamily):
    """V(mu) = mu + theta mu^2"""

    name = "negativebinomial"
    links: ClassVar[dict[str, Link]] = {"log": Log(), "identity": Identity()}
    support = Support(0.0)
    parameters = ("theta", "estimate_theta")
    has_mixed_model = True
    theta: float = 1e-10

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> Family:
        return cls(link, shape.theta)

    @classmethod
    def surprising_defaults(cls, given: Collection[str], shape: Shape) -> Iterator[str]:
        if "theta" not in given:
            yield "theta is 1e-10 by default, which makes this a Poisson model. Give theta, or set estimate_theta."

    @property
    def shape_values(self) -> dict[str, float]:
        return {"theta": self.theta}

    def describe_shape(self, shape: Shape) -> list[str]:
        return [f"theta {self.theta:.6g}"]

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.counts(mu, variance, weights)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        return generator.poisson(generator.gamma(1 / self.theta, self.theta * mu))

    @property
    def has_convex_loss(self) -> bool:
        return isinstance(self.link, Log)

    def variance(self, mean: Mean) -> Any:
        return mean.mu * (1 + self.theta * mean.mu)

    def variance_slope(self, mean: Mean) -> Any:
        return 1 + 2 * self.theta * mean.mu

    def variance_curvature(self, mean: Mean) -> Any:
        return 2 * self.theta

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        size = 1 / self.theta
        return y * log_ratio(y, mean.mu) + (y + size) * np.log1p((mean.mu - y) / (y + size))

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        y, weights = _positive(y, weights)
        size = 1 / self.theta
        ways = -np.log(y) - special.betaln(y, size)  # log C(y + size - 1, y)
        return (weights * (ways - y * np.log1p(size / y) - size * np.log1p(y / size))).sum()

    def size_score(self, y: Array, mu: Array) -> Array:
        """The derivative of a row's log-likelihood with respect to the size r = 1 / theta.

        It is psi(y + r) - psi(r) - log(1 + mu / r) + (mu - y) / (mu + r). Those terms are of order 1 / r and their
        sum of order 1 / r^2, so they are regrouped into two that do not cancel.
        """
        size = 1 / self.theta
        gap = (y - mu) / (mu + size)
        series = gap * gap * (-1 / 2 + gap * (1 / 3 + gap * (-1 / 4 + gap / 5)))
        return _digamma_excess(y, size) + np.where(abs(gap) < 1 / _SERIES_FROM, series, np.log1p(gap) - gap)

    def theta_score(self, y: Array, mu: Array) -> Array:
        """Return the derivative of a row's log-likelihood by theta."""
        return -self.size_score(y, mu) / self.theta**2

    def score_by_theta(self, rows: Expansion) -> Array:
        """The loss's l' is a multiple of 1 / V, so its derivative is -l' m, where m = mu / (1 + theta mu)."""
        return -rows.score * rows.mean.mu / (1 + self.theta * rows.mean.mu)

    def curvature_by_theta(self, rows: Expansion) -> Array:
        """It is the derivative of `score_by_theta` by eta: -l'' m - l' m'."""
        inflation = 1 + self.theta * rows.mean.mu
        return -(rows.curvature * rows.mean.mu + rows.score * rows.mean.slope / inflation) / inflation


def _digamma_excess(y: Array, size: float) -> Array:
    """psi(y + size) - psi(size) - log(1 + y / size)"""
    if size < _SERIES_FROM:
        return special.psi(y + size) - float(special.psi(size)) - np.log1p(y / size)
    # For large x, psi(x) = log(x) - 1 / (2 x) - 1 / (12 x^2).
    share = y / (size * (size + y))
    return share / 2 + share * (1 / size + 1 / (size + y)) / 12


def _positive(y: Array, weights: Array) -> tuple[Array, Array]:
    """A count of 0 has probability 1 at mu = 0, so it adds nothing to the constant."""
    if not isinstance(y, np.ndarray):  # To pick rows, a GPU would have to wait for their number.
        return np.where(y > 0, y, 1.0), np.where(y > 0, weights, 0.0)
    rows = np.flatnonzero(y > 0)
    return y[rows], weights[rows]
