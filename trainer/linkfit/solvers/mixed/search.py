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
from linkfit.solvers.quasi_newton import QuasiNewton, Trial, differenced_columns

Watch = Callable[[float], bool]  # sees each iterate's deviance; True stops the fit

# Of the log-likelihood.
_TOLERANCE = 1e-14  # It is flat at its maximum, so seven digits of a variance take fourteen here.
_RIVAL_TOLERANCE = 1e-5  # enough to tell whether another start does better
_BETTER = 1e-4  # the gain that shows another maximum, and not the same one again

_ITERATIONS_PER_SCALING = 12  # after which the axes and units are renewed
_MOST_PAIRED = 4  # effects for which each pair gets starts of its own
_LARGE = 30.0  # a standard deviation that leaves each group almost free, as a fixed effect would
_FAINT = 1 / 3  # of a group's standard error: a standard deviation that the data barely show
_MOST_HALVINGS = 8
_LEAST_INFORMATION = 1e-8  # so that a direction that no row tells of still gets a finite unit

_SINGULAR_DEVIATION = 1e-4  # in residual standard deviations, as lme4's isSingular has it
_SINGULAR_SIGNAL = 1e-4  # a variance over the squared standard error of one group's effect


class Limits(NamedTuple):
    iterations: int
    watch: Watch = lambda deviance: False


class Likelihood(Protocol):
    """Minus the log-likelihood, of L and of those fixed effects that are not profiled out."""

    @property
    def noise(self) -> float:
        """The rounding error of its value."""

    @property
    def group_information(self) -> Array:
        """What the rows of an average group tell of its effects: Z'WZ."""

    def __call__(self, fixed: Vector, root: Array) -> tuple[float, Vector, Array]:
        """With its gradients by the fixed effects and by each entry of L."""

    def fixed_information(self, fixed: Vector, root: Array) -> Array:
        """Roughly the Hessian by the fixed effects."""


class Optimum(NamedTuple):
    fixed: Vector
    root: Array
    value: float
    iterations: int
    converged: bool


def search(likelihood: Likelihood, fixed: Vector, root: Array, limits: Limits, is_thorough: bool) -> Optimum:
    """Descend from the given start. If `is_thorough`, or if that ends singular or unconverged, try others too."""
    best = _descend(likelihood, fixed, root, limits, _TOLERANCE)
    was_stopped = not best.converged and (best.iterations >= limits.iterations or limits.watch(2 * best.value))
    is_doubtful = not best.converged or is_singular(best.root, likelihood.group_information)
    if was_stopped or not (is_thorough or is_doubtful):
        return best
    for start in _starts(likelihood, fixed, is_thorough):
        rival = _descend(likelihood, fixed, start, Limits(limits.iterations), _RIVAL_TOLERANCE)
        if rival.value < best.value - _BETTER - likelihood.noise:
            rival = _descend(likelihood, rival.fixed, rival.root, limits, _TOLERANCE)
            best = rival._replace(iterations=best.iterations + rival.iterations)
    return best


def is_singular(root: Array, group_information: Array) -> bool:
    """Whether some combination of the effects has no variance: neither beside the residual's, nor beside its error."""
    deviations = np.linalg.svd(root, compute_uv=False)
    signal_to_noise = np.linalg.eigvalsh(root.T @ group_information @ root)
    return bool(deviations[-1] < _SINGULAR_DEVIATION and signal_to_noise[0] < _SINGULAR_SIGNAL)


def _starts(likelihood: Likelihood, fixed: Vector, is_thorough: bool) -> Iterator[Array]:
    """Yield large variances, then barely visible ones, then each effect or pair of effects on its own."""
    group_information = likelihood.group_information
    size = len(group_information)
    identity = np.eye(size)
    yield _first_dip(likelihood, fixed, _LARGE * identity)
    if not is_thorough:
        return
    faint = _FAINT * np.diag(1 / np.sqrt(group_information.diagonal() + 1.0))
    yield faint
    alone = list(identity) if size > 1 else []
    pairs = combinations(identity, 2) if size <= _MOST_PAIRED else ()
    for direction in [*alone, *(first + sign * second for first, second in pairs for sign in (1, -1))]:
        yield faint + np.outer(direction, direction)


def _first_dip(likelihood: Likelihood, fixed: Vector, root: Array) -> Array:
    """Halves L while that gains. From so far out, Newton's step would pass over a maximum and land at no variance."""
    value = likelihood(fixed, root)[0]
    for _ in range(_MOST_HALVINGS):
        halved = likelihood(fixed, root / 2)[0]
        if halved >= value:
            break
        root = root / 2
        value = halved
    return root


def _descend(likelihood: Likelihood, fixed: Vector, root: Array, limits: Limits, tolerance: float) -> Optimum:
    def watch(x: Vector, value: float) -> bool:
        return limits.watch(2 * value)

    iterations = 0
    while True:
        coordinates = _ScaledCoordinates.at(likelihood, fixed, root)
        solver = QuasiNewton(coordinates.criterion, tolerance, coordinates.hessian, likelihood.noise, watch)
        allowed = min(_ITERATIONS_PER_SCALING, limits.iterations - iterations)
        minimum = solver.minimize(coordinates.start, allowed)
        iterations += minimum.iterations
        fixed, root = coordinates.split(minimum.x)
        # A minimum more than one unit from the start was judged in units that do not suit it.
        has_left_its_units = abs(minimum.x - coordinates.start)[coordinates.fixed_count :].max() > 1
        needs_rescaling = minimum.iterations == allowed or (minimum.converged and has_left_its_units)
        if iterations == limits.iterations or not needs_rescaling:
            return Optimum(fixed, root, minimum.value, iterations, minimum.converged)


@dataclass(frozen=True, eq=False)
class _ScaledCoordinates:
    """Coordinates x for the fixed effects and for L = axes @ (a lower triangle), in which a step of 1 is moderate."""

    likelihood: Likelihood
    axes: Array
    start: Vector
    fixed_count: int

    @staticmethod
    def at(likelihood: Likelihood, fixed: Vector, root: Array) -> "_ScaledCoordinates":
        """The unit along an axis is the spread of the groups' own estimates there: their variance plus their error."""
        directions, deviations, _ = np.linalg.svd(root)
        information = (directions.T @ likelihood.group_information @ directions).diagonal()
        floor = _LEAST_INFORMATION * information.max() + _LEAST_INFORMATION
        units = np.sqrt(deviations**2 + 1 / np.maximum(information, floor))
        triangle = np.diag(deviations / units)[np.tril_indices(len(root))]
        return _ScaledCoordinates(likelihood, directions * units, np.concatenate([fixed, triangle]), len(fixed))

    def split(self, x: Vector) -> tuple[Vector, Array]:
        triangle = np.zeros(self.axes.shape)
        triangle[np.tril_indices(len(triangle))] = x[self.fixed_count :]
        return x[: self.fixed_count], self.axes @ triangle

    def criterion(self, x: Vector) -> tuple[float, Vector]:
        value, by_fixed, by_root = self.likelihood(*self.split(x))
        return value, np.concatenate([by_fixed, (self.axes.T @ by_root)[np.tril_indices(len(by_root))]])

    def hessian(self, point: Trial) -> Array:
        count = self.fixed_count
        information = self.likelihood.fixed_information(*self.split(point.x))
        by_root = differenced_columns(self.criterion, point, first=count)
        cross, of_root = np.split(by_root, [count])
        return np.block([[information, cross], [cross.T, (of_root + of_root.T) / 2]])
