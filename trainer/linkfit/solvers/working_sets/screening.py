"""Which columns are worth working on: those whose gradient is near its threshold (Tibshirani et al., 2012)."""

import math
from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.linalg.dense import reciprocals
from linkfit.penalties.base import Penalty

NEAR = 0.8  # the share of its threshold from which a gradient makes a column a candidate
MOST_SOLVED_DIRECTLY = 2500  # columns, whose Gram matrix is written out
_FEWEST_ADDED = 500  # candidates that may join the coefficients that are not 0, or else twice as many as those
_SPARSE_GAIN = 4  # times as many again, where the columns are sparse and so cheap


@dataclass(frozen=True, eq=False)
class Screening:
    is_dense: Array  # a mask of the coefficients whose columns have a value in every row
    curvatures: Vector  # a rough diagonal of the loss's Hessian

    def candidates(self, penalty: Penalty, b: Vector, gradient: Vector, share: float = NEAR) -> Array:
        """Return a mask of the columns that are not 0, or whose gradient has this share of its threshold."""
        l1, lower, upper = penalty.coordinatewise
        near = np.flatnonzero((abs(gradient) >= share * l1) & _can_move(penalty, gradient) & (b == 0))
        most = max(_FEWEST_ADDED, 2 * int(np.count_nonzero(b))) * (1 if self.is_dense.all() else _SPARSE_GAIN)
        excess = (abs(gradient[near]) - l1[near]) / np.sqrt(self.curvatures[near])
        has_no_threshold = (l1 == 0) & (lower < upper)
        candidates = (b != 0) | has_no_threshold
        candidates[_largest(near, excess, most)] = True
        return candidates

    def with_next_in_line(self, wanted: Array, is_absent: Array, penalty: Penalty, gradient: Vector) -> Array:
        """Gathering one sparse column reads them all, so those that are nearest to their threshold come along."""
        can_come = is_absent & ~self.is_dense
        if not (wanted & can_come).any():
            return wanted
        others = np.flatnonzero(can_come & ~wanted)
        nearness = abs(gradient[others]) * reciprocals(penalty.coordinatewise.l1[others])
        more = wanted.copy()
        more[_largest(others, nearness, _FEWEST_ADDED)] = True
        return more

    def violation(self, penalty: Penalty, point: Point, among: Array | None = None) -> float:
        """Return the length of the step to the optimum in the Hessian's norm, if the Hessian were diagonal."""
        b = point.coefficients
        gradient = penalty.smooth_gradient(point)
        may_violate = (b != 0) | (abs(gradient) > penalty.coordinatewise.l1)
        suspects = np.flatnonzero(may_violate if among is None else may_violate & among)
        violations = penalty.nonsmooth.take(suspects).least_subgradient(b[suspects], gradient[suspects])
        curvatures = self.curvatures[suspects] + penalty.quadratic.ridge[suspects]
        return math.sqrt(violations @ (violations / curvatures))


def largest_excess(penalty: Penalty, point: Point) -> float:
    """Return the largest ratio of a gradient to its threshold, among the coefficients that are 0."""
    gradient = penalty.smooth_gradient(point)
    ratios = abs(gradient) * reciprocals(penalty.coordinatewise.l1)
    return float(ratios[(point.coefficients == 0) & _can_move(penalty, gradient)].max(initial=0.0))


def predicted_gradient(earlier: tuple[Penalty, Point], latest: tuple[Penalty, Point], wanted: Penalty) -> Vector:
    """Continue the line through the gradients at two lambdas of a path, as far as a third."""
    first, second, third = (penalty.coordinatewise.l1.sum() for penalty in (earlier[0], latest[0], wanted))
    gradient = latest[1].gradient
    if not first > second > 0:
        return gradient
    on_line = gradient + (third - second) / (second - first) * (gradient - earlier[1].gradient)
    in_proportion = gradient * third / second  # A column that is near its threshold now stays a candidate.
    return np.where(abs(on_line) > abs(in_proportion), on_line, in_proportion)


def _can_move(penalty: Penalty, gradient: Vector) -> Array:
    """Return a mask of the coefficients whose bounds let them leave 0 downhill."""
    _, lower, upper = penalty.coordinatewise
    return np.where(gradient < 0, upper > 0, lower < 0)


def _largest(positions: Array, sizes: Vector, most: int) -> Array:
    return positions if len(positions) <= most else positions[np.argpartition(-sizes, most)[:most]]
