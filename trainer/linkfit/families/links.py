"""Link functions, with the derivatives that fitting needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit_scorer.model import links as scoring
from linkfit_scorer.model.links import LARGEST_EXPONENT, LARGEST_PROBIT


class Mean(NamedTuple):
    mu: Array
    slope: Any  # d mu / d eta
    complement: Any = None  # 1 - mu, from links that can give it more accurately than a subtraction

    @property
    def rest(self) -> Array:
        return 1 - self.mu if self.complement is None else self.complement


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # that the mean stays within, whatever eta is

    @abstractmethod
    def __call__(self, mu: Any) -> Any:
        """eta"""

    @abstractmethod
    def mean(self, eta: Array) -> Mean: ...

    @abstractmethod
    def bend(self, eta: Array, mean: Mean) -> Any:
        """mu'' / mu'"""

    def for_scoring(self) -> scoring.Link:
        return scoring.Link(self.name)


def _exp(x: Array) -> Array:
    return np.exp(np.minimum(np.maximum(x, -LARGEST_EXPONENT), LARGEST_EXPONENT))


class Identity(Link):
    name = "identity"

    def __call__(self, mu: Any) -> Any:
        return mu

    def mean(self, eta: Array) -> Mean:
        return Mean(eta, 1.0)

    def bend(self, eta: Array, mean: Mean) -> Any:
        return 0.0


class Log(Link):
    name = "log"
    bounds = (0.0, np.inf)

    def __call__(self, mu: Any) -> Any:
        return np.log(mu)

    def mean(self, eta: Array) -> Mean:
        mu = _exp(eta)
        return Mean(mu, mu)

    def bend(self, eta: Array, mean: Mean) -> Any:
        return 1.0


class Inverse(Link):
    name = "inverse"

    def __call__(self, mu: Any) -> Any:
        return 1 / mu

    def mean(self, eta: Array) -> Mean:
        mu = 1 / eta
        return Mean(mu, -mu * mu)

    def bend(self, eta: Array, mean: Mean) -> Any:
        return -2 * mean.mu


@dataclass(frozen=True)
class Power(Link):
    """eta = mu^power, for eta > 0. Elsewhere the mean is NaN."""

    name = "power"
    power: float

    def __call__(self, mu: Any) -> Any:
        return np.power(mu, self.power)

    def mean(self, eta: Array) -> Mean:
        mu = _exp(np.log(eta) / self.power)
        return Mean(mu, mu / (self.power * eta))

    def bend(self, eta: Array, mean: Mean) -> Any:
        return (1 / self.power - 1) / eta

    def for_scoring(self) -> scoring.Link:
        return scoring.Link(self.name, self.power)


_NAMED_POWERS: dict[float, Link] = {0.0: Log(), 1.0: Identity(), -1.0: Inverse()}


def power_link(power: float) -> Link:
    return _NAMED_POWERS.get(power, Power(power))


def exponent_of(link: Link) -> float:
    """The inverse of `power_link`."""
    if isinstance(link, Power):
        return link.power
    return next(power for power, named in _NAMED_POWERS.items() if named == link)


class Logit(Link):
    name = "logit"
    bounds = (0.0, 1.0)

    def __call__(self, mu: Any) -> Any:
        return np.log(mu / (1 - mu))

    def mean(self, eta: Array) -> Mean:
        odds = _exp(eta)
        complement = 1 / (1 + odds)
        mu = odds * complement
        return Mean(mu, mu * complement, complement)

    def bend(self, eta: Array, mean: Mean) -> Any:
        return mean.complement - mean.mu


class Probit(Link):
    name = "probit"
    bounds = (0.0, 1.0)

    def __call__(self, mu: Any) -> Any:
        return special.ndtri(mu)

    def mean(self, eta: Array) -> Mean:
        z = np.clip(eta, -LARGEST_PROBIT, LARGEST_PROBIT)
        return Mean(special.ndtr(z), np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi), special.ndtr(-z))

    def bend(self, eta: Array, mean: Mean) -> Any:
        return -eta


class CLogLog(Link):
    name = "cloglog"
    bounds = (0.0, 1.0)

    def __call__(self, mu: Any) -> Any:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: Array) -> Mean:
        hazard = np.minimum(_exp(eta), LARGEST_EXPONENT)
        survival = np.exp(-hazard)
        return Mean(-np.expm1(-hazard), hazard * survival, survival)

    def bend(self, eta: Array, mean: Mean) -> Any:
        return 1 - mean.slope / mean.complement
