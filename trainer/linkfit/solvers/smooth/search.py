"""Finds the lowest minimum of a criterion of smoothness.

Such a criterion is flat where a smooth is a straight line, and can have several minima. A descent alone would stop
at either, so each penalty's whole range is also scanned for another dip. Penalties that share coefficients are scanned
together too, since either alone may hold those at 0.

Where smooths are free enough to separate the classes, the Laplace criterion falls without end, as log det H does.
That is no minimum, so a descent stops there, and never replaces one that found a minimum.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.solvers.quasi_newton import Minimum, QuasiNewton, Trial

# In rho, beyond the range where penalty and data balance. That far out, a smooth is straight or free, to rounding.
_LIMITS = np.array([-25.0, 20.0])
_SCANNED = np.array([-2.0, 7.0])
_STILL_SLOPING = 5.0  # Here a smooth is nearly straight, but the criterion's slope is still far above rounding.
_SPACING = 1.5
_MOST_POINTS = 16

# In the criterion, which is on the scale of a deviance.
_PROMISING = 6.0  # a dip this little above the best may fall below it once the other smooths adapt
_HOPELESS = 4 * _PROMISING  # for a height that is only roughly known
_BETTER = 1e-4

_MOST_SCANS = 4
_MOST_ITERATIONS = 100
_MOST_APPROXIMATE_ITERATIONS = 40


class Criterion(Protocol):
    def __call__(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]: ...


@dataclass(frozen=True, eq=False)
class Search:
    criterion: Criterion
    rho_ranges: Array  # see `WorkingModel.rho_ranges`
    scanned_together: list[Array]  # the positions in rho that each scan moves
    tolerance: float
    noise: float
    hessian: Callable[[Trial], Array] | None = None
    has_exact_hessian: bool = False
    screen: Criterion | None = None  # a cheap likeness of the criterion, which spares a scan its hopeless points
    is_late: Callable[[], bool] = lambda: False
    separates: Callable[[], bool] = lambda: False  # whether the fit at the last rho classifies every row rightly

    def rough_start(self) -> Vector:
        """The best of some points at which all smooths are equally far along their ranges."""
        lowest, highest = (self.rho_ranges + _SCANNED).T
        return min(np.linspace(lowest, highest, 10), key=self._value)

    def descend(self, start: Vector) -> Minimum:
        lowest, highest = (self.rho_ranges + _LIMITS).T

        def bounded(rho: Vector) -> tuple[float, Vector]:
            inside = np.clip(rho, lowest, highest)
            value, gradient = self.criterion(inside)
            return value, np.where(inside == rho, gradient, 0.0)

        def must_stop(rho: Vector, value: float) -> bool:
            return self.is_late() or self.separates()

        def hessian(trial: Trial) -> Array:
            assert self.hessian is not None
            return self.hessian(trial._replace(x=np.clip(trial.x, lowest, highest)))

        solver = QuasiNewton(
            criterion=bounded,
            tolerance=self.tolerance,
            hessian=hessian if self.hessian else None,
            noise=self.noise,
            watch=must_stop,
            updates=not self.has_exact_hessian,
        )
        is_approximate = self.hessian is not None and not self.has_exact_hessian
        most = _MOST_APPROXIMATE_ITERATIONS if is_approximate else _MOST_ITERATIONS
        found = solver.minimize(np.clip(start, lowest, highest), most)
        if is_approximate and not (found.converged or found.was_stopped):
            # The Hessian misleads, as it can near separation. Differences of the gradient cost more, but do not.
            rest = replace(solver, hessian=None).minimize(found.x, _MOST_ITERATIONS)
            found = rest._replace(iterations=found.iterations + rest.iterations)
        return found._replace(x=np.clip(found.x, lowest, highest))

    def off_flat_ends(self, rho: Vector) -> Vector:
        """Bring each rho back from a flat end, where a descent could not move it, if the criterion falls that way.

        This takes one evaluation, so it suits a criterion that is too costly to scan.
        """
        within = np.minimum(rho, self.rho_ranges[:, 1] + _STILL_SLOPING)
        if (within == rho).all():
            return rho
        _, gradient = self.criterion(within)
        return np.where(gradient > 0, within, rho)

    def lowest(self, starts: Iterable[Vector]) -> Minimum:
        first, *others = starts
        best = self.descend(first)
        if self.separates():
            return best
        best = self._best_of(best, others)
        for _ in range(_MOST_SCANS):
            before = best
            for moved in self.scanned_together:
                best = self._best_of(best, self._dips(best, moved))
            if best is before:
                break
        return best

    def _best_of(self, best: Minimum, starts: Iterable[Vector]) -> Minimum:
        for start in starts:
            if self.is_late():
                break
            rival = self.descend(start)
            if rival.value < best.value - _BETTER - self.noise and not self.separates():
                best = rival
        return best

    def _dips(self, best: Minimum, moved: Array) -> Iterator[Vector]:
        """Local minima along the range of some rho that are below `best`, or close to it but behind a rise."""
        lowest, highest = (self.rho_ranges[moved] + _SCANNED).T
        count = min(int((highest - lowest).max() / _SPACING) + 1, _MOST_POINTS)
        points = np.tile(best.x, (count, 1))
        points[:, moved] = np.linspace(highest, lowest, count)
        heights = self._heights(points, best)
        padded = np.pad(heights, 1, constant_values=np.inf)
        margin = _BETTER + self.noise
        along = points[:, moved[0]]
        for k in np.flatnonzero((heights < padded[:-2]) & (heights <= padded[2:]) & (heights < _PROMISING)):
            is_between = (along - along[k]) * (along - best.x[moved[0]]) < 0
            is_behind_rise = heights[is_between].max(initial=0.0) > heights[k] + margin
            if heights[k] < -margin or is_behind_rise or len(moved) > 1:  # A joint scan does not pass through `best`.
                yield points[k]

    def _heights(self, points: Array, best: Minimum) -> Vector:
        heights = np.zeros(len(points))
        if self.screen:
            at_best, *at_points = (self.screen(rho, with_gradient=False)[0] for rho in (best.x, *points))
            heights = np.array(at_points) - at_best
        for k in np.flatnonzero(np.nan_to_num(heights) <= _HOPELESS):
            heights[k] = self._value(points[k]) - best.value
        return heights

    def _value(self, rho: Vector) -> float:
        return self.criterion(rho, with_gradient=False)[0]
