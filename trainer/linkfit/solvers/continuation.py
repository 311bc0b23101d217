"""How a fit on a path starts from those before it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Point
from linkfit.penalties.base import Coordinatewise, Penalty
from linkfit.solvers.stopping import Fit


def one_by_one(
    minimize: Callable[[Penalty, Point], Fit], penalties: Sequence[Penalty], start: Point
) -> Iterator[list[Fit]]:
    for penalty in penalties:
        fit = minimize(penalty, start)
        start = fit.point
        yield [fit]


def next_on_path(last_two: Sequence[Vector], penalties: Sequence[Penalty]) -> Vector:
    """Continue the line through two fits, as far as the third of the `penalties`. No coefficient changes its sign.

    Between its kinks, the lasso's path is straight in lambda for least squares, and nearly so for other families.
    """
    earlier, latest = last_two
    first, second, third = (one.coordinatewise.l1.sum() + one.quadratic.ridge.sum() for one in penalties)
    share = min((third - second) / (second - first), 1.0) if first > second >= third else 0.0
    l1, lower, upper = penalties[-1].coordinatewise
    moving = np.flatnonzero((latest != 0) | (l1 == 0))
    moved = latest[moving] + share * (latest[moving] - earlier[moving])
    guess = np.zeros(len(latest))
    guess[moving] = short_of_kinks(latest[moving], moved, Coordinatewise(l1[moving], lower[moving], upper[moving]))
    return guess


def short_of_kinks(start: Vector, target: Vector, penalty: Coordinatewise) -> Vector:
    """Return the target, with each coefficient stopped at its bound, or at 0 if it would change its sign."""
    is_past_kink = (penalty.l1 > 0) & (target * start <= 0)
    return np.clip(np.where(is_past_kink, 0.0, target), penalty.lower, penalty.upper)
