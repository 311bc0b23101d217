"""Minimizes a smooth function of a few numbers, such as variance components, given its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector

Function = Callable[[Vector], tuple[float, Vector]]

_DIFFERENCE = 1e-5
_LONGEST_STEP = 3.0


class Minimum(NamedTuple):
    x: Vector
    iterations: int
    converged: bool


def minimize(
    function: Function,
    x: Vector,
    tolerance: float,
    most: int = 200,
    curvature: Array | None = None,
    watch: Callable[[Vector, float], bool] | None = None,
) -> Minimum:
    """Until a step promises to gain less than `tolerance`, or `watch` returns True.

    Newton's method with a Hessian by differences; or, given a first `curvature`, BFGS.
    """
    value, gradient = function(x)
    for iteration in range(most):
        hessian = _differenced(function, x, gradient) if curvature is None else curvature
        sizes, directions = np.linalg.eigh(hessian)
        # Taking the curvatures' sizes turns away from a saddle.
        step = -directions @ (gradient @ directions / np.maximum(abs(sizes), 1e-14 * abs(sizes).max() + 1e-200))
        if -gradient @ step <= tolerance:
            return Minimum(x + step if abs(step).max() < 0.01 else x, iteration, True)
        step *= min(1.0, _LONGEST_STEP * max(1.0, abs(x).max() / 10) / abs(step).max())
        for _ in range(40):
            new_value, new_gradient = function(x + step)
            if new_value <= value + 1e-4 * (gradient @ step) + 1e-13 * abs(value):
                break
            step /= 2
        else:
            return Minimum(x, iteration, bool(abs(gradient).max() < 1e-3))
        change, image = new_gradient - gradient, hessian @ step
        if curvature is not None and change @ step > 0:
            curvature = curvature + np.outer(change, change) / (change @ step) - np.outer(image, image) / (image @ step)
        is_noise = (
            new_value >= value
            and -gradient @ step < 1e-11 * abs(value)
            and abs(new_gradient).max() >= abs(gradient).max()
        )
        x, value, gradient = x + step, new_value, new_gradient
        if (watch and watch(x, value)) or is_noise:
            return Minimum(x, iteration + 1, bool(is_noise))
    return Minimum(x, most, False)


def _differenced(function: Function, x: Vector, gradient: Vector) -> Array:
    steps = _DIFFERENCE * np.maximum(abs(x), 0.01)
    columns = np.array([function(x + step)[1] - gradient for step in np.diag(steps)]) / steps[:, None]
    return (columns + columns.T) / 2
