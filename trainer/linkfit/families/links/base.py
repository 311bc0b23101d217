"""What every link provides, and how it reaches a scorer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit_scorer.expressions.guards import above_zero
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.model import links as scoring
from linkfit_scorer.model.inverse_links import ETA, EVERY_ETA, EtaRange, LinkTraits, RecordedInverse

Bounds = tuple[float, float]  # the lowest and the highest mean


class Mean(NamedTuple):
    mu: Array
    slope: Any  # d mu / d eta
    accurate_complement: Any = None  # from links that can give 1 - mu more accurately than a subtraction

    @property
    def complement(self) -> Array:
        """1 - mu"""
        return 1 - self.mu if self.accurate_complement is None else self.accurate_complement


@dataclass(frozen=True)
class Link(ABC):
    """eta = g(mu), for a monotone function g."""

    name: ClassVar[str]
    bounds: ClassVar[Bounds] = (-np.inf, np.inf)  # that the mean stays within, whatever eta is
    latent_variance: ClassVar[float | None] = None  # of the distribution whose quantile function it is

    @property
    def traits(self) -> LinkTraits:
        return LinkTraits()

    @abstractmethod
    def __call__(self, mu: Any) -> Any:
        """Return eta = g(mu)."""

    @abstractmethod
    def mean(self, eta: Array) -> Mean:
        """Return the inverse of g, and its derivative. It is recorded for scorers, exports and the CPU kernel."""

    @abstractmethod
    def log_slope_derivative(self, eta: Array, mean: Mean) -> Any:
        """Return d log|mu'| / d eta, which is mu'' / mu'."""

    @abstractmethod
    def log_slope_curvature(self, eta: Array, mean: Mean) -> Any:
        """Return the second derivative of log|mu'| by eta."""

    def for_scoring(self, means: Bounds) -> scoring.Link:
        """Return the link as a model file holds it, for a family whose means lie within these bounds."""
        recorder = Recorder()
        eta: Any = recorder.input(ETA)
        mean = self.mean(above_zero(eta) if self.traits.needs_positive_eta else eta)
        inverse = RecordedInverse(
            mean_graph=recorder.graph([mean.mu]),
            tails_graph=recorder.graph([mean.mu, mean.complement]) if means == (0, 1) else None,
            valid_etas=self._valid_etas(means),
            stated_traits=self.traits,
        )
        return scoring.Link(self.name, recorded=inverse)

    @np.errstate(all="ignore")
    def _valid_etas(self, means: Bounds) -> EtaRange:
        """Since g is monotone, they lie between its values at the ends of the range."""
        lowest_mean = max(means[0], self.bounds[0])
        highest_mean = min(means[1], self.bounds[1])
        if self.traits.has_pole and lowest_mean < 0 < highest_mean:  # The means lie on both sides of the pole.
            return EVERY_ETA
        lowest, highest = sorted(self(np.array([lowest_mean, highest_mean])).tolist())
        if self.traits.has_pole and lowest == 0:
            lowest = float(np.nextafter(0.0, 1.0))
        return lowest, highest


class Format1Link(Link):
    """A link that format 1 of the model file stores by its name. Its inverse is written in the scorer."""

    @cached_property
    def traits(self) -> LinkTraits:
        return self.for_scoring(self.bounds).traits

    def for_scoring(self, means: Bounds) -> scoring.Link:
        return scoring.Link(self.name)
