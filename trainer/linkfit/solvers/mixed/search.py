"""Searches for the root L that has the greatest likelihood.

The likelihood can have several maxima, and a variance can lie anywhere from 1e-12 to 1e12. So the search has several
starts, and each measures L along T's own axes, in units that it renews as T changes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.solvers.mixed.coordinates import Likelihood, RoughHessian, ScaledCoordinates
from linkfit.solvers.quasi_newton import QuasiNewton, Trial, differenced_hessian

Watch = Callable[[float], bool]  # sees each iterate's deviance; True stops the fit

# Of the log-likelihood.
TIGHT = 1e-14  # It is flat at its maximum, so seven digits of a variance take fourteen here.
SUFFICIENT = 1e-8  # Every estimate is then within 1e-4 of its standard error from the maximum.
_RIVAL_TOLERANCE = 1e-5  # enough to tell whether another start does better
_BETTER = 1e-4  # the gain that shows another maximum, and not the same one again

_ITERATIONS_PER_SCALING = 12  # after which the axes and units are renewed
MOST_DIFFERENCED = 100  # fixed effects, in a Hessian; each costs one more gradient
_MOST_PAIRED = 4  # effects of a term, for which each pair gets starts of its own
_LARGE = 30.0  # a standard deviation that leaves each level almost free, as a fixed effect would
_FAINT = 1 / 3  # of a level's standard error: a standard deviation that the data barely show
_MOST_HALVINGS = 8
_MOST_FAILURES = 30  # points without a likelihood; a descent that meets more is creeping along the edge of its range

_SINGULAR_DEVIATION = 1e-4  # in residual standard deviations, as lme4's isSingular has it
_SINGULAR_SIGNAL = 1e-4  # a variance over the squared standard error of one level's effect


class Limits(NamedTuple):
    iterations: int
    watch: Watch = lambda deviance: False


class Optimum(NamedTuple):
    others: Vector
    root: Array
    value: float
    iterations: int
    converged: bool
    coordinates: ScaledCoordinates
    confirmation: tuple[Trial, Array] | None  # as in `Minimum`, in those coordinates


@dataclass(frozen=True)
class Search:
    likelihood: Likelihood
    limits: Limits
    is_thorough: bool
    tolerance: float = TIGHT
    rough_hessian: RoughHessian | None = None  # It spares the differences of a costly gradient.

    def maximize(self, others: Vector, root: Array) -> Optimum:
        """Descend from the given start. If thorough, or if that ends singular or unconverged, try others too."""
        likelihood = self.likelihood
        limits = self.limits
        best = self._descend(others, root)
        was_stopped = not best.converged and (best.iterations >= limits.iterations or limits.watch(2 * best.value))
        is_doubtful = not best.converged or singular_terms(likelihood, best.root)
        if was_stopped or not (self.is_thorough or is_doubtful):
            return best
        scouting = replace(self, limits=Limits(limits.iterations), tolerance=_RIVAL_TOLERANCE)
        for start in self._starts(others):
            rival = scouting._descend(others, start)
            if rival.value < best.value - _BETTER - likelihood.noise(rival.root):
                rival = self._descend(rival.others, rival.root)
                best = rival._replace(iterations=best.iterations + rival.iterations)
        return best

    def _starts(self, others: Vector) -> Iterator[Array]:
        """Yield large variances, then barely visible ones, then each effect or pair of effects on its own."""
        information = self.likelihood.level_information
        identity = np.eye(len(information))
        yield self._first_dip(others, _LARGE * identity)
        if not self.is_thorough:
            return
        faint = _FAINT * np.diag(1 / np.sqrt(information.diagonal() + 1.0))
        yield faint
        directions = list(identity) if len(identity) > 1 else []
        for term in self.likelihood.terms:
            pairs = combinations(identity[term], 2) if len(identity[term]) <= _MOST_PAIRED else ()
            directions += [first + sign * second for first, second in pairs for sign in (1, -1)]
        for direction in directions:
            yield faint + np.outer(direction, direction)

    def _first_dip(self, others: Vector, root: Array) -> Array:
        """Halve L while that gains. From so far out, Newton's step would pass a maximum and land at no variance."""
        value = self.likelihood(others, root)[0]
        for _ in range(_MOST_HALVINGS):
            halved = self.likelihood(others, root / 2)[0]
            if halved >= value and np.isfinite(value):
                break
            root = root / 2
            value = halved
        return root

    def _descend(self, others: Vector, root: Array) -> Optimum:
        failures = 0

        def criterion(x: Vector) -> tuple[float, Vector]:
            nonlocal failures
            value, gradient = coordinates.criterion(x)
            failures += not np.isfinite(value)
            return value, gradient

        def watch(x: Vector, value: float) -> bool:
            return self.limits.watch(2 * value) or failures > _MOST_FAILURES

        iterations = 0
        while True:
            coordinates = ScaledCoordinates.at(self.likelihood, others, root)
            hessian = self._hessian(coordinates, is_slow=iterations >= _ITERATIONS_PER_SCALING)
            solver = QuasiNewton(criterion, self.tolerance, hessian, self.likelihood.noise(root), watch)
            allowed = min(_ITERATIONS_PER_SCALING, self.limits.iterations - iterations)
            minimum = solver.minimize(coordinates.start, allowed)
            iterations += minimum.iterations
            others, root = coordinates.split(minimum.x)
            # A minimum more than one unit from the start was judged in units that do not suit it.
            has_left_its_units = abs(minimum.x - coordinates.start)[coordinates.other_count :].max() > 1
            needs_rescaling = minimum.iterations == allowed or has_left_its_units
            if iterations == self.limits.iterations or minimum.was_stopped or not needs_rescaling:
                return Optimum(
                    others, root, minimum.value, iterations, minimum.converged, coordinates, minimum.confirmation
                )

    def _hessian(self, coordinates: ScaledCoordinates, is_slow: bool) -> Callable[[Trial], Array]:
        """A descent is slow if it has not ended by its first rescaling. The shortcuts may be why, so it drops them."""
        if is_slow and coordinates.other_count <= MOST_DIFFERENCED:
            return partial(differenced_hessian, coordinates.criterion)
        return partial(coordinates.rough_hessian, self.rough_hessian) if self.rough_hessian else coordinates.hessian


def singular_terms(likelihood: Likelihood, root: Array) -> list[int]:
    information = likelihood.level_information
    return [k for k, term in enumerate(likelihood.terms) if _is_singular(root[term, term], information[term, term])]


def _is_singular(root: Array, level_information: Array) -> bool:
    """Whether some combination of the effects has no variance: neither beside the residual's, nor beside its error."""
    deviations = np.linalg.svd(root, compute_uv=False)
    signal_to_noise = np.linalg.eigvalsh(root.T @ level_information @ root)
    return bool(deviations[-1] < _SINGULAR_DEVIATION and signal_to_noise[0] < _SINGULAR_SIGNAL)
