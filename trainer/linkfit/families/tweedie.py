"""The Tweedie family: variance mu^p, for any p outside (0, 1).

Its density is f(y; mu, phi) = f(y; y, phi) exp(-d(y, mu) / 2 phi), and f(y; y, phi) = f(1; 1, xi) / y with
xi = phi y^(p - 2) (Dunn and Smyth, 2008). So only a function of one number has to be computed the hard way.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.families import distributions
from linkfit.families.base import ExponentialFamily, Family, Shape, Support, Totals, log_ratio
from linkfit.families.distributions import Distribution
from linkfit.families.links import Identity, Link, Mean, exponent_of, power_link
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.names import quote

_SADDLEPOINT_BELOW = 1e-4  # xi; the error of the corrected saddlepoint is of order xi^2
UnitDensity = Callable[[Array], Array]  # log f(1; 1, xi), from log(xi)

_TERMS = 128  # of the series for 1 < p < 2
_PANEL_EDGES = np.geomspace(1e-12, 60, 24)  # of h - h(0), in the integral for p > 2; exp(-60) adds nothing
_QUADRATURE_POINTS = 12  # in each panel
_BISECTIONS = 45  # which find a panel's edge to 1e-13
_LEAST_GRID_WIDTH = 1e-6  # keeps the points of an interpolation apart
MOST_EVALUATIONS = 2048  # beyond this many distinct values, interpolate


@dataclass(frozen=True)
class Tweedie(ExponentialFamily):
    name = "tweedie"
    links: ClassVar[dict[str, None]] = {"tweedie": None}  # tweedie_link_power picks the function
    has_dispersion = True
    is_discrete = False
    likelihood_parameters = 1
    has_mixed_model = True
    link: Link = Identity()  # noqa: RUF009
    power: float = 0.0
    parameters = ("tweedie_variance_power", "tweedie_link_power", "fix_tweedie_variance_power")

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> Family:
        return cls(power_link(shape.tweedie_link_power), shape.tweedie_variance_power)

    @classmethod
    def surprising_defaults(cls, given: Collection[str], shape: Shape) -> Iterator[str]:
        if "tweedie_link_power" not in given and shape.tweedie_link_power == 1 and shape.tweedie_variance_power >= 1:
            yield "tweedie_link_power is 1 by default, the identity link. Set it to 0 for the usual log link."
        if "tweedie_variance_power" not in given:
            yield "tweedie_variance_power is 0 by default, which makes this a Gaussian model. For claims, try 1.5."

    @property
    def shape_values(self) -> dict[str, float]:
        return {"tweedie_variance_power": self.power}

    def describe_shape(self, shape: Shape) -> list[str]:
        return [f"variance power {self.power:.6g}", f"link power {shape.tweedie_link_power:g}"]

    @property
    def safe_link(self) -> str:
        return "tweedie_link_power=0"

    @property
    def variance_power(self) -> float:
        return self.power

    @property
    def has_quantiles(self) -> bool:
        return 1 < self.power < 2 or self.power in (0, 2, 3)

    def distribution(self, mu: Array, variance: Array, weights: Array) -> Distribution:
        if 1 < self.power < 2:
            return distributions.compound_poisson(mu, variance, self.power)
        named = {0.0: distributions.normal, 2.0: distributions.gamma, 3.0: distributions.inverse_gaussian}
        return named[self.power](mu, variance)

    def draw(self, generator: np.random.Generator, mu: Array, weights: Array, dispersion: float) -> Array:
        """It is the sum of a Poisson number of gamma claims."""
        p = self.power
        if not 1 < p < 2:
            raise UnsupportedError(f"Family {quote(self.name)} can be simulated only at a power between 1 and 2.")
        phi = dispersion / weights
        claims = generator.poisson(mu ** (2 - p) / (phi * (2 - p)))
        return generator.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))

    @property
    def support(self) -> Support:  # type: ignore[override]
        return Support() if self.power <= 0 else Support(0.0, is_open=self.power >= 2)

    @property
    def mean_bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return (-np.inf if self.power == 0 else 0.0, np.inf)

    @property
    def is_least_squares(self) -> bool:
        return self.power == 0 and isinstance(self.link, Identity)

    @property
    def has_convex_loss(self) -> bool:
        """For the link mu^q, with q = 0 for the log, that is so if 1 - p <= q <= 2 - p."""
        return 1 - self.power <= exponent_of(self.link) <= 2 - self.power

    def variance(self, mean: Mean) -> Any:
        return mean.mu**self.power

    def variance_slope(self, mean: Mean) -> Any:
        return self.power * mean.mu ** (self.power - 1) if self.power else 0.0

    def variance_curvature(self, mean: Mean) -> Any:
        return self.power * (self.power - 1) * mean.mu ** (self.power - 2) if self.power else 0.0

    def half_deviance(self, y: Array, mean: Mean) -> Array:
        p = self.power
        mu = mean.mu
        if p == 0:
            return 0.5 * (y - mu) ** 2
        if p == 1:
            return y * log_ratio(y, mu) + (mu - y)
        if p == 2:
            return y / mu - 1 - np.log(y / mu)
        return np.maximum(y, 0.0) ** (2 - p) / ((1 - p) * (2 - p)) + mu ** (1 - p) * (mu / (2 - p) - y / (1 - p))

    def loglikelihood(self, totals: Totals) -> float:
        """`constant` must be the weighted sum of `log_saturated` at the dispersion deviance / weight."""
        return totals.constant - totals.weight / 2

    def density_spline(self, least_y: float, largest_y: float, dispersion: float) -> UnitDensity | None:
        """Return a spline that serves `log_saturated` for all the positive responses in this range."""
        if self.power <= 0:
            return None
        ends = np.log(dispersion) + (self.power - 2) * np.log([least_y, largest_y])
        return _spline(ends.min(), ends.max(), self.power)

    def log_saturated(self, y: Array, dispersion: Any, spline: UnitDensity | None = None) -> Array:
        """log f(y; y, dispersion), on the host. It is NaN for p < 0."""
        p = self.power
        dispersion = np.broadcast_to(dispersion, y.shape)
        if p <= 0:
            return -0.5 * np.log(2 * np.pi * dispersion) if p == 0 else np.full(y.shape, np.nan)
        out = np.zeros(y.shape)
        positive = y > 0
        log_y = np.log(y[positive])
        log_xi = np.log(dispersion[positive]) + (p - 2) * log_y
        out[positive] = (spline(log_xi) if spline else _at_each(log_xi, p)) - log_y
        return out


def _at_each(log_xi: Array, p: float) -> Array:
    distinct, where = np.unique(log_xi, return_inverse=True)
    if len(distinct) <= MOST_EVALUATIONS:
        return _log_unit_density(np.exp(distinct), p)[where]
    return _spline(distinct[0], distinct[-1], p)(log_xi)


def _spline(least_log_xi: float, largest_log_xi: float, p: float) -> UnitDensity:
    from scipy.interpolate import CubicSpline

    grid = np.linspace(least_log_xi, largest_log_xi + _LEAST_GRID_WIDTH, MOST_EVALUATIONS)
    return CubicSpline(grid, _log_unit_density(np.exp(grid), p))


def _log_unit_density(xi: Array, p: float) -> Array:
    """log f(1; 1, xi)"""
    out = -0.5 * np.log(2 * np.pi * xi) + xi * p * (p - 3) / 24
    wide = xi > _SADDLEPOINT_BELOW
    if p in (1, 2):  # the gamma density; also a Poisson in units of xi, continued between the whole numbers
        shape = 1 / xi[wide]
        out[wide] = shape * np.log(shape) - shape - special.gammaln(shape)
    elif p != 3:  # For the inverse Gaussian, the saddlepoint approximation is exact.
        out[wide] = (_compound_poisson if p < 2 else _positive_stable)(xi[wide, None], p)
    return out


def _compound_poisson(xi: Array, p: float) -> Array:
    """A Poisson number of gamma claims, summed over the numbers near the most likely one."""
    rate = 1 / (xi * (2 - p))
    shape = (2 - p) / (p - 1)
    scale = xi * (p - 1)
    stride = np.maximum(1, np.floor(np.sqrt(rate * (p - 1)) / 3))  # a bell this wide is summed exactly by a stride
    claims = np.maximum(1, np.round(rate) - stride * _TERMS // 2) + stride * np.arange(_TERMS)
    poisson = claims * np.log(rate) - rate - special.gammaln(claims + 1)
    gamma = -claims * shape * np.log(scale) - 1 / scale - special.gammaln(claims * shape)
    return special.logsumexp(poisson + gamma + np.log(stride), axis=1)


def _positive_stable(xi: Array, p: float) -> Array:
    """Zolotarev's integral, which unlike the series does not alternate.

    f(1; 1, xi) = (p - 2) / pi * integral over (0, pi) of h exp(h(0) - h), where h(u) = h(0) A(u) / A(0).
    """
    a = (p - 2) / (p - 1)
    start = 1 / (xi * (p - 1) * (p - 2))  # h(0)

    def log_growth(u: Array) -> Array:
        """log(A(u) / A(0)), with A(u) = sin((1 - a) u) sin(a u)^(p - 2) / sin(u)^(p - 1)."""
        log_sinc = [np.log(np.sinc(share * u / np.pi)) for share in (1 - a, a, 1)]
        return log_sinc[0] + (p - 2) * log_sinc[1] - (p - 1) * log_sinc[2]

    # Integrate between the angles at which h - h(0) reaches set values, since the mass may sit in a narrow spike.
    levels = np.log1p(_PANEL_EDGES / start)
    low = np.zeros(levels.shape)
    high = np.full(levels.shape, np.pi)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = log_growth(middle) < levels
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    edges = np.pad(low, ((0, 0), (1, 0)))
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    half = np.diff(edges)[..., None] / 2
    growth = log_growth(edges[:, :-1, None] + half * (nodes + 1))
    integral = (half * weights * np.exp(growth - start[..., None] * np.expm1(growth))).sum(axis=(1, 2))
    return np.log(integral * start[:, 0] * (p - 2) / math.pi)
