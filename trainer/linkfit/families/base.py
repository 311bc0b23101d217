"""What every family provides, and the derivatives that all exponential families share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.families.distributions import Distribution
from linkfit.families.links import Link, Mean
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.guards import above_zero
from linkfit_scorer.model.responses import Regression, Response
from linkfit_scorer.names import quote

# Where a row's observed curvature is below this share of the expected, or negative, the floor is used instead.
_CURVATURE_FLOOR = 0.02


class Support(NamedTuple):
    """The values that a response may take."""

    lowest: float = -np.inf
    highest: float = np.inf
    is_open: bool = False  # at the lower end

    def holds(self, y: Any) -> Any:
        return ((y > self.lowest) if self.is_open else (y >= self.lowest)) & (y <= self.highest)

    def __str__(self) -> str:
        if np.isfinite(self.highest):
            return f"values from {self.lowest:g} to {self.highest:g}"
        return f"values {'>' if self.is_open else '>='} {self.lowest:g}"


class Totals(NamedTuple):
    """The sums over rows from which a log-likelihood follows."""

    rows: int
    weight: float
    deviance: float
    constant: float  # of `Family.likelihood_constant`


class Shape(NamedTuple):
    """The parameters that pick one distribution from some families, by the names that users give them."""

    theta: float
    tweedie_variance_power: float
    tweedie_link_power: float


class Expansion(NamedTuple):
    """The first two derivatives of each row's loss by eta."""

    mean: Mean
    score: Array
    curvature: Array


class Family(ABC):
    """The loss of a row is half its unit deviance."""

    name: ClassVar[str]
    links: ClassVar[Mapping[str, Link | None]]  # by the names that users give; the first is the default
    support = Support()
    is_classifier: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True  # Its likelihood is a probability, and not a density.
    likelihood_parameters: ClassVar[int] = 0  # that AIC counts besides the coefficients
    parameters: ClassVar[tuple[str, ...]] = ()  # that no other family reads
    fewest_classes: ClassVar[int | None] = None  # of a categorical response; None if it must be numbers
    has_many_classes: ClassVar[bool] = False  # and so several linear predictors
    has_slopes_by_class: ClassVar[bool] = False
    has_thresholds: ClassVar[bool] = False  # its linear predictors differ only in their intercepts
    has_mixed_model: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> "Family":
        """`link` is a value of `links`, and `classes` is 0 for a response of numbers."""

    @classmethod
    def classes_among(cls, values: Sequence[float]) -> Sequence[float]:
        """The classes of a numeric response that has these distinct values, among others. Most families find none."""
        return ()

    @classmethod
    def surprising_defaults(cls, given: Collection[str], shape: Shape) -> Iterator[str]:
        """Warnings of defaults that users rarely mean. `given` names the parameters that were set or are estimated."""
        return iter(())

    @property
    def shape_values(self) -> dict[str, float]:
        """Its fields of `Shape` that can be estimated."""
        return {}

    def describe_shape(self, shape: Shape) -> list[str]:
        """Phrases for a summary."""
        return []

    @property
    def safe_link(self) -> str:
        """The setting under which no prediction can leave the family's range."""
        return 'link="log"'

    @property
    def predictors(self) -> int:
        return 1

    @property
    def is_least_squares(self) -> bool:
        return False

    @property
    def can_separate(self) -> bool:
        """Whether the best fit may lie at infinite coefficients."""
        return True

    @property
    def takes_firth(self) -> bool:
        """Whether Jeffreys's prior removes its first-order bias: with a canonical link and no dispersion."""
        return False

    @property
    def is_scale_free(self) -> bool:
        """Whether a slope means the same whatever the response's unit, as under a log or a logit link."""
        return True

    @property
    def can_cross_pole(self) -> bool:
        """Whether the loss is finite on both sides of a point at which the mean is infinite."""
        return False

    @abstractmethod
    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """See `engine.shard.RowLoss`."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[tuple[int, int], Array]]:
        """See `engine.shard.RowLoss`."""

    @abstractmethod
    def curvature_gradient(self, y: Array, eta: Array, changes: Array) -> Array:
        """See `engine.shard.ThriceDifferentiable`."""

    @abstractmethod
    def response(self, classes: tuple[str, ...], intercepts: Sequence[float]) -> Response:
        """The scorer's counterpart. `intercepts` has one value per linear predictor."""

    def likelihood_constant(self, y: Array, weights: Array) -> Any:
        """The sum over rows of the part of the log-likelihood that depends on neither mean nor dispersion."""
        return 0.0

    def loglikelihood(self, totals: Totals) -> float:
        return totals.constant - totals.deviance / 2


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """A family with one linear predictor, whose derivatives follow from its variance function and its link."""

    link: Link
    mean_bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> "Family":
        return cls(link)

    @property
    def variance_power(self) -> float | None:
        """p, if it is the Tweedie distribution with the variance dispersion * mu^p."""
        return None

    @property
    def has_closed_form_null(self) -> bool:
        """Whether the best intercept follows from sums over the rows, even beside an offset."""
        return self.is_least_squares

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        """Return a random response for each mean, with the variance dispersion * V(mu) / weight.

        Counts take no weights. Only the families of mixed models need it.
        """
        raise UnsupportedError(f"Family {quote(self.name)} cannot be simulated.")

    @property
    def has_quantiles(self) -> bool:
        """A quasi-likelihood states only a mean and a variance."""
        return False

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        """Return the distribution of responses with these means and variances, if it `has_quantiles`.

        The weights are a share's trials or a rate's exposure, and set the values that it can take.
        """
        raise NotImplementedError

    @abstractmethod
    def variance(self, mean: Mean) -> Any:
        """Return V(mu), where Var(y) = dispersion * V(mu)."""

    @abstractmethod
    def variance_slope(self, mean: Mean) -> Any:
        """Return dV / d mu."""

    @abstractmethod
    def variance_curvature(self, mean: Mean) -> Any:
        """Return the second derivative of V by mu."""

    @abstractmethod
    def half_deviance(self, y: Array, mean: Mean) -> Array:
        """Return half the unit deviance: the integral of (y - t) / V(t) from mu to y."""

    def residual(self, y: Array, mean: Mean) -> Array:
        return mean.mu - y

    @property
    def is_canonical(self) -> bool:
        """Whether d mu / d eta is the variance itself, which spares most of the arithmetic."""
        return False

    @property
    def takes_firth(self) -> bool:
        return self.is_canonical and not self.has_dispersion

    @property
    def can_separate(self) -> bool:
        return bool(self.support.holds(0.0)) and self.is_scale_free

    @property
    def is_scale_free(self) -> bool:
        return not self.link.traits.is_power

    @property
    def can_cross_pole(self) -> bool:
        return self.link.traits.has_means_beyond_pole and self.mean_bounds[0] < 0

    @property
    def can_leave_range(self) -> bool:
        """Whether some linear predictor gives a mean that the family cannot have."""
        lowest, highest = self.mean_bounds
        return self.link.bounds[0] < lowest or self.link.bounds[1] > highest

    @property
    def has_convex_loss(self) -> bool:
        """Whether the loss is known to be convex in eta for every response. If not, it may have several minima."""
        return self.is_canonical

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.link.mean(eta)
        return self.loss_at(y, mean)[:, 0], self._score_at(y, mean)

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[tuple[int, int], Array]]:
        mean = self.link.mean(eta[0])
        yield (0, 0), _for_each(y, self._expected_curvature(mean)) if expected else self._curvature_at(y, eta[0], mean)

    def own_curvatures(self, y: Array, eta: Array) -> Array:
        """`curvature`, for eta (fits, 1, rows)."""
        mean = self.link.mean(eta)
        curvature = mean.slope if self.is_canonical else self._curvature_at(y, eta, mean)
        return curvature + 0.0 * eta if isinstance(curvature, float) else curvature

    def expansion(self, y: Array, eta: Array, floored: bool) -> Expansion:
        """Unless it is floored, the curvature is the observed one even where that is negative."""
        mean = self.link.mean(eta)
        return Expansion(mean, self._score_at(y, mean), self._curvature_at(y, eta, mean, floored))

    def curvature_slope(self, y: Array, eta: Array, mean: Mean) -> Any:
        """Return the loss's third derivative by eta. With g = mu' / V and c = g' / g, it is

        mu'' g + 2 mu' g c + l' (c^2 + c'),    where  c' = (mu'' / mu')' - V'' mu' g - V' g c
        """
        if self.is_canonical:
            return mean.slope * self.variance_slope(mean)
        g = mean.slope / self.variance(mean)
        c = self._log_ratio_slope(eta, mean, g)
        of_variance = g * (self.variance_curvature(mean) * mean.slope + self.variance_slope(mean) * c)
        c_slope = self.link.log_slope_curvature(eta, mean) - of_variance
        of_expected = mean.slope * (self.link.log_slope_derivative(eta, mean) + 2 * c)
        return g * (of_expected + self.residual(y, mean) * (c * c + c_slope))

    def curvature_gradient(self, y: Array, eta: Array, changes: Array) -> Array:
        return self.curvature_slope(y, eta, self.link.mean(eta)) * (changes * changes).sum(axis=0)

    def loss_at(self, y: Array, mean: Mean) -> Array:
        """It is infinite where the mean leaves the family's range."""
        loss = self.half_deviance(y, mean)
        if self.can_leave_range:
            lowest, highest = self.mean_bounds
            return np.where((mean.mu > lowest) & (mean.mu < highest), loss, np.inf)
        return loss

    def _score_at(self, y: Array, mean: Mean) -> Array:
        """l' = (mu - y) mu' / V"""
        residual = self.residual(y, mean)
        return residual if self.is_canonical else residual * (mean.slope / self.variance(mean))

    def _expected_curvature(self, mean: Mean) -> Any:
        """E[l''] = mu'^2 / V"""
        return mean.slope if self.is_canonical else mean.slope * (mean.slope / self.variance(mean))

    def _curvature_at(self, y: Array, eta: Array, mean: Mean, floored: bool = True) -> Array:
        """l'' = E[l''] + l' c"""
        if self.is_canonical:
            return _for_each(y, mean.slope)
        g = mean.slope / self.variance(mean)
        expected = mean.slope * g
        observed = expected + self.residual(y, mean) * g * self._log_ratio_slope(eta, mean, g)
        return np.maximum(observed, _CURVATURE_FLOOR * expected) if floored else observed

    def _log_ratio_slope(self, eta: Array, mean: Mean, g: Any) -> Any:
        """c = d log g / d eta = mu'' / mu' - V' g, where g = mu' / V."""
        return self.link.log_slope_derivative(eta, mean) - self.variance_slope(mean) * g

    def response(self, classes: tuple[str, ...], intercepts: Sequence[float]) -> Response:
        return Regression(self.link.for_scoring(self.mean_bounds))


def _for_each(y: Array, values: Any) -> Array:
    """A formula that is the same in every row gives a single number."""
    return np.full_like(y, values) if isinstance(values, float) else values


def log_ratio(y: Array, mu: Array) -> Array:
    """log(y / mu), but finite at y = 0, where it is only ever multiplied by y."""
    return np.log(above_zero(y / mu))
