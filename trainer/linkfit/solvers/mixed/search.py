"""Searches for the covariance T = L L' of the random effects that has the greatest likelihood.

The likelihood can have several maxima, and a variance can lie anywhere from 1e-12 to 1e12. So the search has several
starts, and each measures L along T's own axes, in units that it renews as T changes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.solvers.quasi_newton import QuasiNewton, Trial, differenced

Watch = Callable[[float], bool]  # sees each iterate's deviance; True stops the fit

_TOLERANCE = 1e-14
_RIVAL_TOLERANCE = 1e-5  # enough to tell whether another start does better
_BETTER = 1e-4
_ROUND = 12  # iterations, after which the axes and units are renewed
_MOST_PAIRED = 4  # effects for which each pair gets starts of its own
_LARGE = 30.0  # a standard deviation that leaves each group almost free, as a fixed effect would
_MOST_HALVINGS = 8


class Likelihood(Protocol):
    """Minus the log-likelihood, of L and of those fixed effects that are not profiled out."""

    @property
    def noise(self) -> float:
        """The rounding error of its value."""

    @property
    def precision(self) -> Array:
        """What the rows of an average group tell of its effects: Z'WZ."""

    def __call__(self, fixed: Vector, factor: Array) -> tuple[float, Vector, Array]:
        """With its gradients by the fixed effects and by each entry of L."""

    def fixed_information(self, fixed: Vector, factor: Array) -> Array:
        """Roughly the Hessian by the fixed effects."""


class Optimum(NamedTuple):
    fixed: Vector
    factor: Array
    value: float
    iterations: int
    converged: bool


def search(likelihood: Likelihood, fixed: Vector, factor: Array, most: int, watch: Watch, is_thorough: bool) -> Optimum:
    """From the given start. If `is_thorough`, or if that ends with no variance in some direction, from others too."""
    best = _descend(likelihood, Optimum(fixed, factor, np.inf, 0, False), most, watch, _TOLERANCE)
    was_stopped = not best.converged and (best.iterations >= most or watch(2 * best.value))
    is_doubtful = not best.converged or is_singular(best.factor, likelihood.precision)
    if was_stopped or not (is_thorough or is_doubtful):
        return best
    for start in _starts(likelihood, fixed, is_thorough):
        rival = _descend(likelihood, Optimum(fixed, start, np.inf, 0, False), most, None, _RIVAL_TOLERANCE)
        if rival.value < best.value - _BETTER - likelihood.noise:
            rival = _descend(likelihood, rival._replace(iterations=0), most, watch, _TOLERANCE)
            best = rival._replace(iterations=best.iterations + rival.iterations)
    return best


def is_singular(factor: Array, precision: Array) -> bool:
    """Whether some combination of the effects has no variance: neither beside the residual's, nor beside its error."""
    deviations = np.linalg.svd(factor, compute_uv=False)
    signal_to_noise = np.linalg.eigvalsh(factor.T @ precision @ factor)
    return bool(deviations[-1] < 1e-4 and signal_to_noise[0] < 1e-4)


def _starts(likelihood: Likelihood, fixed: Vector, is_thorough: bool) -> Iterator[Array]:
    """Large variances, then barely visible ones, then each effect or pair of effects on its own."""
    precision = likelihood.precision
    size = len(precision)
    identity = np.eye(size)
    yield _first_dip(likelihood, fixed, _LARGE * identity)
    if not is_thorough:
        return
    faint = np.diag(1 / np.sqrt(precision.diagonal() + 1.0)) / 3
    yield faint
    alone = list(identity) if size > 1 else []
    pairs = combinations(identity, 2) if size <= _MOST_PAIRED else ()
    for direction in [*alone, *(first + sign * second for first, second in pairs for sign in (1, -1))]:
        yield faint + np.outer(direction, direction)


def _first_dip(likelihood: Likelihood, fixed: Vector, factor: Array) -> Array:
    """Halves L while that gains. From so far out, Newton's step would pass over a maximum and land at no variance."""
    value = likelihood(fixed, factor)[0]
    for _ in range(_MOST_HALVINGS):
        halved = likelihood(fixed, factor / 2)[0]
        if halved >= value:
            break
        factor, value = factor / 2, halved
    return factor


def _descend(likelihood: Likelihood, found: Optimum, most: int, watch: Watch | None, tolerance: float) -> Optimum:
    while True:
        chart = _Chart.at(likelihood, found.fixed, found.factor)
        solver = QuasiNewton(
            chart.criterion,
            tolerance,
            chart.hessian,
            likelihood.noise,
            watch and (lambda _, value: watch(2 * value)),
        )
        allowed = min(_ROUND, most - found.iterations)
        minimum = solver.minimize(chart.start, allowed)
        iterations = found.iterations + minimum.iterations
        found = Optimum(*chart.split(minimum.x), minimum.value, iterations, minimum.converged)
        has_moved = abs(minimum.x - chart.start)[chart.fixed_count :].max() > 1
        if iterations == most or not (minimum.iterations == allowed or (has_moved and minimum.converged)):
            return found


@dataclass(frozen=True, eq=False)
class _Chart:
    """Coordinates x for the fixed effects and for L = axes @ (a lower triangle), in which a step of 1 is moderate."""

    likelihood: Likelihood
    axes: Array
    start: Vector
    fixed_count: int

    @staticmethod
    def at(likelihood: Likelihood, fixed: Vector, factor: Array) -> "_Chart":
        """The unit along an axis is the spread of the groups' own estimates there: their variance plus their error."""
        directions, deviations, _ = np.linalg.svd(factor)
        precisions = (directions.T @ likelihood.precision @ directions).diagonal()
        units = np.sqrt(deviations**2 + 1 / np.maximum(precisions, 1e-8 * precisions.max() + 1e-8))
        triangle = np.diag(deviations / units)[np.tril_indices(len(factor))]
        return _Chart(likelihood, directions * units, np.concatenate([fixed, triangle]), len(fixed))

    def split(self, x: Vector) -> tuple[Vector, Array]:
        triangle = np.zeros(self.axes.shape)
        triangle[np.tril_indices(len(triangle))] = x[self.fixed_count :]
        return x[: self.fixed_count], self.axes @ triangle

    def criterion(self, x: Vector) -> tuple[float, Vector]:
        value, by_fixed, by_factor = self.likelihood(*self.split(x))
        return value, np.concatenate([by_fixed, (self.axes.T @ by_factor)[np.tril_indices(len(by_factor))]])

    def hessian(self, point: Trial) -> Array:
        count = self.fixed_count
        information = self.likelihood.fixed_information(*self.split(point.x))
        by_factor = differenced(self.criterion, point, first=count)
        cross, own = by_factor[:count], by_factor[count:]
        return np.block([[information, cross], [cross.T, (own + own.T) / 2]])
