"""The ends of a profile likelihood interval."""

import math
from collections.abc import Generator
from typing import NamedTuple

from linkfit.arrays import Vector
from linkfit.solvers.inner import InnerSolver, QuadraticModel

_MOST_ROUNDS = 80
_TOLERANCE = 1e-5  # of the root of the deviance's rise, after which one more secant step leaves far less
_MOST_GROWTH = 3.0  # of the distance, in one round
_NARROWEST = 1e-10  # bracket, relative to its distance


class _Trial(NamedTuple):
    distance: float
    root: float  # of the deviance's rise, which is nearly linear in the distance


def distance_to_limit(first: float, critical_value: float, farthest: float) -> Generator[float, float, float]:
    """Yield distances from the estimate, and be sent the rise of the scaled deviance there, or NaN if it has no fit.

    Return the distance at which the rise is the critical value squared. It is infinite if that has not happened by
    `farthest`, and NaN if the search meets the edge of the family's range.
    """
    inner = last = _Trial(0.0, 0.0)
    outer = _Trial(math.inf, math.inf)
    distance = first
    for _ in range(_MOST_ROUNDS):
        rise = yield distance
        if math.isnan(rise):
            distance = (last.distance + distance) / 2
            if abs(distance - last.distance) < _TOLERANCE * distance:
                break
            continue
        trial = _Trial(distance, math.sqrt(max(rise, 0.0)))
        slope = (trial.root - last.root) / (trial.distance - last.distance)
        distance = trial.distance + (critical_value - trial.root) / slope if slope > 0 else math.inf
        if abs(trial.root - critical_value) < _TOLERANCE:
            return distance if math.isfinite(distance) else trial.distance
        last = trial
        if trial.root < critical_value:
            inner = trial
        else:
            outer = trial
        if math.isinf(outer.distance):
            if inner.distance >= farthest:
                return math.inf
            distance = min(distance, _MOST_GROWTH * inner.distance)
        elif not inner.distance < distance < outer.distance:
            distance = (inner.distance + outer.distance) / 2
        if outer.distance - inner.distance < _NARROWEST * inner.distance:
            return distance
    return math.nan


def holding(combination: Vector) -> InnerSolver:
    """Return an inner solver whose steps leave c'b as it is. With P the inverse Hessian and g the gradient, they are

    -P g + P c (c'P g) / (c'P c)
    """

    def solve(model: QuadraticModel) -> Vector:
        inverse_times = model.matrix.solver()
        free_step = -inverse_times(model.gradient)
        direction = inverse_times(combination)
        return model.start + free_step - direction * (combination @ free_step) / (combination @ direction)

    return solve
