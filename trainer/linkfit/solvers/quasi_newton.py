"""Minimizes a criterion of a few numbers, such as variance components, given its gradient.

The criterion is minus a log-likelihood, so its changes have a meaning of their own, whatever the data's units.
Steps follow BFGS updates of a Hessian. Only a fresh Hessian can declare a minimum: the Newton step must promise no
gain, and no direction may curve downwards.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import bfgs_update

_DIFFERENCE = 1e-5  # for a Hessian from differences of the gradient
_LONGEST_STEP = 3.0  # in any one coordinate, which are all of a moderate scale
_MOST_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_OVERSHOOT = 0.8  # Wolfe's constant: the slope uphill at a step's end, over that downhill at its start
_LARGEST_CORRECTION = 5.0  # the factor by which a step may show the curvature to be off, before a fresh Hessian is due
_LEAST_CURVATURE = 1e-10
_DOWNWARDS = -1e-6  # A curvature below this is not just the error of a difference.
_NEGLIGIBLE = 1e-5  # a gain that no likelihood ratio would show, and that rounding may keep out of reach


class Trial(NamedTuple):
    x: Vector
    value: float
    gradient: Vector


class Minimum(NamedTuple):
    x: Vector
    value: float
    iterations: int
    converged: bool
    was_stopped: bool = False  # by the watcher
    final_hessian: tuple[Trial, Array] | None = None  # if it converged: the point, with its fresh Hessian


Criterion = Callable[[Vector], tuple[float, Vector]]  # the value and the gradient


@dataclass(frozen=True)
class QuasiNewton:
    criterion: Criterion
    tolerance: float  # of the Newton decrement
    hessian: Callable[[Trial], Array] | None = None  # by default, from differences of the gradient
    noise: float = 0.0  # of the criterion's value, beyond its own rounding
    watch: Callable[[Vector, float], bool] | None = None  # sees each iterate; True stops the search
    updates: bool = True  # If not, each step has a fresh Hessian, which suits one that is cheap and exact.

    def minimize(self, start: Vector, most: int = 200) -> Minimum:
        point = self._at(start)
        if not math.isfinite(point.value):
            return Minimum(start, math.inf, 0, False)
        hessian = self._fresh(point)
        is_fresh = True
        iterations = 0
        fresh_decrement = math.inf  # the last one that a fresh Hessian gave
        while True:
            step = _downhill(hessian, point.gradient)
            decrement = float(-point.gradient @ step)  # Newton's: g' H^-1 g, twice the gain that the step promises
            is_rounding = is_fresh and fresh_decrement / 2 < decrement < _NEGLIGIBLE
            is_stationary = decrement <= self.tolerance or is_rounding
            if not is_stationary and iterations == most:
                return Minimum(point.x, point.value, iterations, False)
            fresh_decrement = decrement if is_fresh else fresh_decrement
            trial = None if is_stationary else self._line_search(point, step)
            if trial is None and not is_fresh:
                hessian = self._fresh(point)
                is_fresh = True
                continue
            # If there is no trial here, a fresh Hessian found no way down. A saddle would still have one.
            trial = trial or self._off_saddle(point, hessian)
            if trial is None or iterations == most:
                is_minimum = trial is None and decrement < _NEGLIGIBLE + self.noise
                final_hessian = (point, hessian) if is_minimum else None
                return Minimum(point.x, point.value, iterations, bool(is_minimum), final_hessian=final_hessian)
            iterations += 1
            if self.watch and self.watch(trial.x, trial.value):
                return Minimum(trial.x, trial.value, iterations, False, was_stopped=True)
            if not is_fresh or abs(trial.x - point.x).max() > _DIFFERENCE:  # Within one difference it stays fresh.
                change = trial.gradient - point.gradient
                updated = bfgs_update(hessian, trial.x - point.x, change, _LARGEST_CORRECTION) if self.updates else None
                is_fresh = updated is None
                hessian = self._fresh(trial) if updated is None else updated
            point = trial

    def _at(self, x: Vector) -> Trial:
        return Trial(x, *self.criterion(x))

    def _fresh(self, point: Trial) -> Array:
        return self.hessian(point) if self.hessian else differenced_hessian(self.criterion, point)

    def _allowance(self, point: Trial) -> float:
        return self.noise + 1e-13 * abs(point.value)

    def _line_search(self, point: Trial, step: Vector) -> Trial | None:
        """Where rounding hides the gain, the slope along the step shows whether the step went too far."""
        step = step * min(1.0, _LONGEST_STEP / abs(step).max())
        for _ in range(_MOST_HALVINGS):
            trial = self._at(point.x + step)
            slope = point.gradient @ step
            gain = point.value - trial.value
            if abs(gain) <= self._allowance(point):
                if trial.gradient @ step <= -_OVERSHOOT * slope:
                    return trial
                if -slope < self.tolerance:
                    return None
            elif gain >= -_SUFFICIENT_DECREASE * slope:
                return trial
            step = step / 2
        return None

    def _off_saddle(self, point: Trial, hessian: Array) -> Trial | None:
        """A lower point along a direction that curves downwards. The gradient by a standard deviation is 0 at 0."""
        curvatures, directions = _axes(hessian)
        if curvatures[0] > _DOWNWARDS:
            return None
        direction = directions[:, 0] / abs(directions[:, 0]).max()
        direction *= -1.0 if point.gradient @ direction > 0 else 1.0
        trials = (self._at(point.x + length * direction) for length in (1.0, 0.3, 0.1, 0.03))
        return next((one for one in trials if one.value < point.value - self._allowance(point) - 1e-9), None)


def differenced_hessian(criterion: Criterion, point: Trial) -> Array:
    columns = differenced_columns(criterion, point)
    return (columns + columns.T) / 2


def differenced_columns(criterion: Criterion, point: Trial, first: int = 0) -> Array:
    """The columns of the Hessian from `first` on."""
    shifts = _DIFFERENCE * np.eye(len(point.x))[first:]
    return np.column_stack([criterion(point.x + shift)[1] - point.gradient for shift in shifts]) / _DIFFERENCE


def _axes(hessian: Array) -> tuple[Vector, Array]:
    """Curvatures from the least up, and their directions. Steep coordinates are rescaled, to spare the flat ones."""
    scales = np.sqrt(np.maximum(abs(hessian.diagonal()), 1.0))
    curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian / np.outer(scales, scales)))
    return curvatures, directions / scales[:, None]


def _downhill(hessian: Array, gradient: Vector) -> Vector:
    """Newton's step. Taking the curvatures' sizes turns it away from a saddle.

    Each direction's length is limited on its own. Else a flat one would be so long that it left the others no share.
    """
    curvatures, directions = _axes(hessian)
    lengths = gradient @ directions / np.maximum(abs(curvatures), _LEAST_CURVATURE)
    longest = _LONGEST_STEP / abs(directions).max(axis=0)
    return -directions @ np.clip(lengths, -longest, longest)
