"""Families for two classes, and for proportions."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.families import distributions
from linkfit.families.base import ExponentialFamily, Family, Shape, Support, Totals, log_ratio
from linkfit.families.distributions import Distribution
from linkfit.families.links import CLogLog, Link, Log, Logit, Mean, Probit
from linkfit_scorer.expressions.guards import capped_exponent
from linkfit_scorer.model.responses import Binary, Response


class _Proportion(ExponentialFamily):
    """V(mu) = mu (1 - mu)"""

    links: ClassVar[dict[str, Link]] = {"logit": Logit(), "probit": Probit(), "cloglog": CLogLog(), "log": Log()}
    support = Support(0.0, 1.0)
    mean_bounds = (0.0, 1.0)

    @property
    def safe_link(self) -> str:
        return 'link="logit"'

    @property
    def is_canonical(self) -> bool:
        return isinstance(self.link, Logit)

    @property
    def has_convex_loss(self) -> bool:
        return isinstance(self.link, Logit | Probit | CLogLog | Log)

    def variance(self, mean: Mean) -> Any:
        return mean.mu * mean.complement

    def variance_slope(self, mean: Mean) -> Any:
        return mean.complement - mean.mu

    def variance_curvature(self, mean: Mean) -> Any:
        return -2.0

    def residual(self, y: Array, mean: Mean) -> Array:
        return (1 - y) * mean.mu - y * mean.complement  # mu - y, without cancellation as mu nears 1

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        return y * log_ratio(y, mean.mu) + (1 - y) * log_ratio(1 - y, mean.complement)

    def response(self, classes: tuple[str, ...], intercepts: Sequence[float]) -> Response:
        return (
            Binary(self.link.for_scoring(self.mean_bounds), classes)
            if classes
            else super().response(classes, intercepts)
        )


class Binomial(_Proportion):
    name = "binomial"
    is_classifier = True
    fewest_classes = 2
    has_mixed_model = True

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> Family:
        return cls(link) if classes else BinomialShares(link)

    @classmethod
    def classes_among(cls, values: Sequence[float]) -> Sequence[float]:
        """There are none if the response holds shares."""
        if any(0 < value < 1 for value in values):
            return ()
        return (0.0, 1.0) if len(values) > 1 else values

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.shares(mu, variance, weights)

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        return -np.log(y * mean.mu + (1 - y) * mean.complement)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if not self.is_canonical:
            return super().loss_and_score(y, eta)
        # With s = 1 - 2y the loss is log(1 + exp(s eta)), which takes a third of the operations.
        sign = 1 - 2 * y
        odds = np.exp(capped_exponent(sign * eta))
        total = odds + 1
        return np.log(total)[:, 0], sign * odds / total


class _Trials(_Proportion):
    """The share of successes, with the number of trials as the weight. The likelihood counts their orderings."""

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        successes = weights * y
        failures = weights * (1 - y)
        ways = special.gammaln(weights + 1) - special.gammaln(successes + 1) - special.gammaln(failures + 1)
        return (ways + special.xlogy(successes, y) + special.xlogy(failures, 1 - y)).sum()


class BinomialShares(_Trials):
    """What family "binomial" means for a response of shares: R's cbind(successes, failures)."""

    name = "binomial"

    @property
    def has_quantiles(self) -> bool:
        return True

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        return distributions.shares(mu, variance, weights)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        trials = weights.round().astype(np.int64)
        return generator.binomial(trials, mu) / np.where(trials, trials, np.nan)


class FractionalBinomial(_Trials):
    name = "fractionalbinomial"
    has_dispersion = True


class QuasiBinomial(_Proportion):
    """Two classes or proportions, with an estimated dispersion and so no likelihood."""

    name = "quasibinomial"
    has_dispersion = True
    fewest_classes = 2

    @classmethod
    def classes_among(cls, values: Sequence[float]) -> Sequence[float]:
        """Any two numbers are classes, unless they could be shares."""
        are_shares = 0 <= values[0] <= values[-1] <= 1 and list(values) != [0, 1]
        return values if len(values) == 2 and not are_shares else ()

    def loglikelihood(self, totals: Totals) -> float:
        return math.nan
