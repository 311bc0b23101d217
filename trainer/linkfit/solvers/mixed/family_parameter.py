"""The one parameter of a family that is estimated along with a mixed model, if it has any.

A row's log-likelihood is that of a perfect fit, the saturated one, minus its loss over the dispersion.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import Chebyshev

from linkfit.arrays import Vector
from linkfit.families.base import ExponentialFamily
from linkfit.families.counts import NegativeBinomial

_PIECE_WIDTH = 2.0  # in the logarithm of the dispersion
_PIECE_DEGREE = 15  # which gives about thirteen digits over that width

# These are theta times the mean count: the variance's excess over a Poisson's, as a share.
_LEAST_EXCESS = 1e-9  # Theta itself cannot be 0.
_NO_EXCESS = 1e-6
_LEAST_STARTING_EXCESS = 0.1

_LARGEST_COORDINATE = 60.0  # far beyond any estimate, but short of an overflow


class Distribution(NamedTuple):
    family: ExponentialFamily
    relative_dispersion: float = 1.0  # as a multiple of the rough one, by which the rows' weights are divided
    saturated: float = 0.0  # the saturated log-likelihood; with theta it is 0 here, and comes from `ThetaSums`


class Partials(NamedTuple):
    """The derivatives of minus the log-likelihood. That by the dispersion leaves out the saturated part."""

    by_log_dispersion: float
    by_theta: float


class FamilyParameter(Protocol):
    """Its coordinates are a vector of one number or none."""

    @property
    def start(self) -> Vector: ...

    def at(self, x: Vector) -> Distribution: ...

    def gradient(self, x: Vector, partials: Partials) -> Vector: ...


@dataclass(frozen=True)
class NoParameter:
    distribution: Distribution
    start = np.zeros(0)

    def at(self, x: Vector) -> Distribution:
        return self.distribution

    def gradient(self, x: Vector, partials: Partials) -> Vector:
        return np.zeros(0)


@dataclass(frozen=True)
class Dispersion:
    """Its coordinate is the logarithm of the relative dispersion.

    The saturated log-likelihood takes a pass over the rows, and for a Tweedie family a series in each. It is a smooth
    function of one number, so it is interpolated piece by piece, as the search comes to each.
    """

    family: ExponentialFamily
    saturated: Callable[[float], float]  # of the relative dispersion
    start = np.zeros(1)
    _pieces: dict[int, Chebyshev] = field(default_factory=dict)

    def at(self, x: Vector) -> Distribution:
        return Distribution(self.family, math.exp(_bounded(x)), float(self._piece(x)(_bounded(x))))

    def gradient(self, x: Vector, partials: Partials) -> Vector:
        return partials.by_log_dispersion - self._piece(x).deriv()(x)

    def _piece(self, x: Vector) -> Chebyshev:
        number = round(_bounded(x) / _PIECE_WIDTH)
        if number not in self._pieces:
            domain = [(number - 0.5) * _PIECE_WIDTH, (number + 0.5) * _PIECE_WIDTH]
            self._pieces[number] = Chebyshev.interpolate(self._at_each, _PIECE_DEGREE, domain)
        return self._pieces[number]

    def _at_each(self, logarithms: Vector) -> Vector:
        return np.array([self.saturated(dispersion) for dispersion in np.exp(logarithms).tolist()])


@dataclass(frozen=True)
class Theta:
    """Its coordinate x has theta * (mean count) = sinh(x)^2, which is the variance's excess over a Poisson's.

    So a large theta changes by factors, and the Poisson limit is an ordinary minimum at x = 0.
    """

    family: NegativeBinomial  # at the start
    mean_count: float

    @property
    def start(self) -> Vector:
        excess = max(self.family.theta * self.mean_count, _LEAST_STARTING_EXCESS)
        return np.array([math.asinh(math.sqrt(excess))])

    def is_poisson(self, theta: float) -> bool:
        return theta * self.mean_count < _NO_EXCESS

    def at(self, x: Vector) -> Distribution:
        excess = math.sinh(_bounded(x)) ** 2 + _LEAST_EXCESS
        return Distribution(replace(self.family, theta=excess / self.mean_count))

    def gradient(self, x: Vector, partials: Partials) -> Vector:
        return partials.by_theta * np.sinh(2 * x) / self.mean_count


def _bounded(x: Vector) -> float:
    return float(np.clip(x[0], -_LARGEST_COORDINATE, _LARGEST_COORDINATE))
