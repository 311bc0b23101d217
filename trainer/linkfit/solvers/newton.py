"""Proximal Newton steps: iteratively reweighted least squares, with step halving.

The gradient is always exact, and alone decides the answer. The Hessian only steers, so one is reused while steps
shrink fast, and a better one is computed only when they do not. Where the loss is not convex, even the best one
overstates the curvature, since it counts no row's as negative. If steps then crawl, BFGS updates take over.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

from linkfit.arrays import Vector
from linkfit.engine.loss import Grade, Hessian, Loss, Point, along
from linkfit.lockstep import lockstep
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import InnerSolver, Quadratic
from linkfit.solvers.stopping import Fit, Outcome, Stopping

_MOST_ITERATIONS = 200
_MOST_HALVINGS = 50
_SUFFICIENT_DECREASE = 1e-4
_NEAR = 0.02  # a Hessian from this close that still steers badly is of too low a grade, not just stale
_ROUNDING = 1e-6  # steps this short that fail to shrink under an exact Hessian are rounding noise
_FLAT = 1e-4  # steps this short in the Hessian's norm, but long and steady in the coefficients, may head for infinity
_LONG = 0.02
_COEFFICIENT_TOLERANCE = 1e4  # for the step of each coefficient, in multiples of the tolerance for the whole
_CRAWLING = 0.7  # the ratio of successive steps under fresh Hessians, at which they no longer help
_CRAWLING_STEPS = 5
_SECANT_STEPS = 15
_CREDIBLE, _CREDIBLE_IF_CRAWLING = 5.0, 1e4  # the factor by which a step may show the curvature to be off

Refresh = Callable[[Vector, Grade], Hessian]
Steps = Generator[Vector, Point, Fit]  # yields coefficients, and is sent the loss there


@dataclass(frozen=True)
class Newton:
    inner: InnerSolver
    patience: float  # the ratio of successive steps that is accepted before a new Hessian is worth its cost
    is_quadratic: bool = False  # the loss, whose Hessian then needs no updates

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        hessian = hessian or loss.hessian(start.coefficients, Grade.SAMPLED)
        steps = self.steps(start, hessian, loss.hessian, penalty, stop)
        return lockstep([steps], lambda asked: loss.at(list(asked.values())))[0]

    def steps(
        self,
        point: Point,
        hessian: Hessian,
        refresh: Refresh,
        penalty: Penalty,
        stop: Stopping,
        last_length: float = math.inf,
    ) -> Steps:
        """`last_length` is that of the step that led to `point`, if this Hessian made it."""
        iteration, flat_steps, last_reach, is_new = 0, 0, 0.0, False
        last_largest = math.inf
        crawling_steps = 0
        secant_steps = 0  # that are left before the next fresh Hessian
        is_unpenalized = penalty.l1 + penalty.diagonal == 0  # any penalty keeps a coefficient finite
        is_final = stop.tolerance < _ROUNDING
        while True:
            problem = Quadratic.at(point, hessian.matrix, penalty)
            target = self.inner(problem)
            step = target - point.coefficients
            length = norm(step, problem.matrix) / stop.unit
            ratio = length / last_length if 0 < last_length < math.inf else 1.0
            reach = abs(step) * is_unpenalized
            is_exact = hessian.grade == Grade.EXACT and (is_new or hessian.at is point.coefficients)
            # The Hessian's norm overlooks the coefficient of a few rows among many, so its own step must be short too.
            largest = abs(step).max(initial=0.0) if stop.is_scale_free and is_final else 0.0
            is_short = length * min(1.0, 3 * ratio) <= stop.tolerance  # what is left after this step is small enough
            if is_short and largest <= _COEFFICIENT_TOLERANCE * stop.tolerance:
                return Fit(along(point, hessian.matrix, target), iteration, Outcome.CONVERGED, hessian)
            if iteration and ratio > self.patience and not is_new and not secant_steps:
                hessian, is_new = refresh(point.coefficients, _grade(hessian, point, stop)), True
                continue
            is_flat = is_exact and length < _FLAT and reach.max() > max(_LONG, 0.7 * last_reach)
            flat_steps = flat_steps + 1 if is_flat else 0
            # Rounding in the many rows can hide that the step of a few rows' coefficient is still shrinking.
            is_shrinking = largest > _COEFFICIENT_TOLERANCE * stop.tolerance and largest < last_largest / 2
            last_largest = largest
            last_reach = reach.max()
            is_suspect = flat_steps >= 3 or (length < _ROUNDING and reach.max() > _LONG)
            if is_suspect and stop.is_separating and stop.is_separating(point.coefficients, step):
                return Fit(point, iteration, Outcome.DIVERGING, hessian, reach > 0.1 * reach.max())
            at_rest = Outcome.CONVERGED if length < _ROUNDING and largest < _LONG else Outcome.STALLED
            if is_exact and length < _ROUNDING and ratio > 0.9 and not is_shrinking:
                return Fit(point, iteration, at_rest, hessian)
            trial = yield from _backtrack(point, target, problem, stop)
            if trial is None:
                if is_exact:
                    return Fit(point, iteration, at_rest, hessian)
                hessian, is_new = refresh(point.coefficients, Grade.EXACT), True
                continue
            iteration += 1
            taken = trial.coefficients - point.coefficients
            may_diverge = stop.is_separating is not None and reach.max() > _LONG
            crawling_steps = crawling_steps + 1 if is_exact and ratio > _CRAWLING and not may_diverge else 0
            secant_steps = _SECANT_STEPS if crawling_steps == _CRAWLING_STEPS else max(secant_steps - 1, 0)
            if length > _ROUNDING / 100 and not self.is_quadratic:
                credible = _CREDIBLE_IF_CRAWLING if secant_steps else _CREDIBLE
                updated = hessian.matrix.secant(taken, trial.gradient - point.gradient, credible)
                hessian = hessian._replace(matrix=updated)
            outcome = stop.after(iteration, _MOST_ITERATIONS, point, trial, penalty)
            point, last_length, is_new = trial, length, False
            if outcome:
                return Fit(point, iteration, outcome, hessian)


def norm(step: Vector, matrix: Any) -> float:
    return math.sqrt(abs(step @ (matrix @ step)))


def _grade(hessian: Hessian, point: Point, stop: Stopping) -> Grade:
    is_near = norm(point.coefficients - hessian.at, hessian.matrix) < _NEAR * stop.unit
    return Grade(min(hessian.grade + is_near, Grade.EXACT))


def _backtrack(
    point: Point, target: Vector, problem: Quadratic, stop: Stopping
) -> Generator[Vector, Point, Point | None]:
    start, penalty = point.coefficients, problem.penalty
    promised = min(0.0, problem.gradient @ (target - start) + penalty.l1 @ (abs(target) - abs(start)))
    before = penalty.objective(point)
    allowed = before + stop.noise + 1e-14 * abs(before)
    for halvings in range(_MOST_HALVINGS):
        share = 0.5**halvings
        if stop.crosses_pole and stop.crosses_pole(start, share * (target - start)):
            continue
        trial = yield start + share * (target - start) if halvings else target
        if penalty.objective(trial) <= allowed + _SUFFICIENT_DECREASE * share * promised:
            return trial
    return None


def loosened(stop: Stopping, tolerance: float) -> Stopping:
    """For a fit that only prepares another."""
    return replace(stop, tolerance=tolerance, watch=None, max_iterations=None)
