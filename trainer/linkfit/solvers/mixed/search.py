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
from linkfit.solvers.mixed.singularity import singular_terms
from linkfit.solvers.quasi_newton import QuasiNewton, Trial, differenced_hessian

Watch = Callable[[float], bool]  # sees each iterate's deviance; True stops the fit

# Of the log-likelihood.
TIGHT = 1e-14  # It is flat at its maximum, so seven digits of a variance take fourteen here.
SUFFICIENT = 1e-8  # Every estimate is then within 1e-4 of its standard error from the maximum.
_COARSE_TOLERANCE = 1e-5  # enough to tell whether another start does better
_BETTER = 1e-4  # the gain that shows another maximum, and not the same one again

_ITERATIONS_PER_SCALING = 12  # after which the axes and units are renewed
MOST_DIFFERENCED = 100  # fixed effects, in a Hessian; each costs one more gradient
_MOST_PAIRED = 3  # effects of a term, for which each effect and each pair gets starts of its own
_LARGE = 30.0  # a standard deviation that leaves each level almost free, as a fixed effect would
_SMALL = 1 / 3  # of a level's standard error: a standard deviation that the data barely show
_MOST_HALVINGS = 8
_MOST_FAILURES = 30  # points without a likelihood; a descent that meets more is creeping along the edge of its range


class Limits(NamedTuple):
    iterations: int
    watch: Watch = lambda deviance: False


class Optimum(NamedTuple):
    parameters: Vector  # those besides L
    root: Array
    value: float
    iterations: int
    converged: bool
    coordinates: ScaledCoordinates
    final_hessian: tuple[Trial, Array] | None  # as in `Minimum`, in those coordinates


@dataclass(frozen=True)
class Search:
    likelihood: Likelihood
    limits: Limits
    is_thorough: bool
    tolerance: float = TIGHT
    rough_hessian: RoughHessian | None = None  # It spares the differences of a costly gradient.

    def maximize(self, parameters: Vector, root: Array) -> Optimum:
        """Descend from the given start. If thorough, or if that ends singular or unconverged, try others too."""
        likelihood = self.likelihood
        limits = self.limits
        best = self._descend(parameters, root)
        was_stopped = not best.converged and (best.iterations >= limits.iterations or limits.watch(2 * best.value))
        may_be_local = not best.converged or singular_terms(likelihood, best.root)
        if was_stopped or not (self.is_thorough or may_be_local):
            return best
        coarse_search = replace(self, limits=Limits(limits.iterations), tolerance=_COARSE_TOLERANCE)
        for start in self._starts(parameters):
            candidate = coarse_search._descend(parameters, start)
            if candidate.value < best.value - _BETTER - likelihood.rounding_error(candidate.root):
                candidate = self._descend(candidate.parameters, candidate.root)
                best = candidate._replace(iterations=best.iterations + candidate.iterations)
        return best

    def _starts(self, parameters: Vector) -> Iterator[Array]:
        """Yield large variances, then barely visible ones, then each effect or pair of effects on its own."""
        information = self.likelihood.level_information
        identity = np.eye(len(information))
        yield self._halved_while_better(parameters, _LARGE * identity)
        if not self.is_thorough:
            return
        small = _SMALL * np.diag(1 / np.sqrt(information.diagonal() + 1.0))
        yield small
        directions = []
        for term in self.likelihood.terms:
            effects = identity[term]
            if len(effects) <= _MOST_PAIRED and len(identity) > 1:
                directions += list(effects)
                directions += [first + sign * second for first, second in combinations(effects, 2) for sign in (1, -1)]
        for direction in directions:
            yield small + np.outer(direction, direction)

    def _halved_while_better(self, parameters: Vector, root: Array) -> Array:
        """Halve L while that gains. From so far out, Newton's step would pass a maximum and land at no variance."""
        value = self.likelihood(parameters, root)[0]
        for _ in range(_MOST_HALVINGS):
            halved = self.likelihood(parameters, root / 2)[0]
            if halved >= value and np.isfinite(value):
                break
            root = root / 2
            value = halved
        return root

    def _descend(self, parameters: Vector, root: Array) -> Optimum:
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
            coordinates = ScaledCoordinates.at(self.likelihood, parameters, root)
            hessian = self._hessian(coordinates, is_slow=iterations >= _ITERATIONS_PER_SCALING)
            solver = QuasiNewton(criterion, self.tolerance, hessian, self.likelihood.rounding_error(root), watch)
            allowed = min(_ITERATIONS_PER_SCALING, self.limits.iterations - iterations)
            minimum = solver.minimize(coordinates.start, allowed)
            iterations += minimum.iterations
            parameters, root = coordinates.split(minimum.x)
            # A minimum more than one unit from the start was judged in units that do not suit it.
            is_far_from_start = abs(minimum.x - coordinates.start)[coordinates.parameter_count :].max() > 1
            needs_rescaling = minimum.iterations == allowed or is_far_from_start
            if iterations == self.limits.iterations or minimum.was_stopped or not needs_rescaling:
                return Optimum(
                    parameters, root, minimum.value, iterations, minimum.converged, coordinates, minimum.final_hessian
                )

    def _hessian(self, coordinates: ScaledCoordinates, is_slow: bool) -> Callable[[Trial], Array]:
        """A descent is slow if it has not ended by its first rescaling. The shortcuts may be why, so it drops them."""
        if is_slow and coordinates.parameter_count <= MOST_DIFFERENCED:
            return partial(differenced_hessian, coordinates.criterion)
        return partial(coordinates.rough_hessian, self.rough_hessian) if self.rough_hessian else coordinates.hessian
