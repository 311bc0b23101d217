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
from linkfit.engine.loss import Accuracy, Hessian, Loss, Point, extrapolated
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import InnerSolver, QuadraticModel
from linkfit.solvers.lockstep import lockstep
from linkfit.solvers.stopping import VALUE_ROUNDING, Fit, Outcome, Stopping
from linkfit.solvers.trend import ROUNDING, Step, Trend

_MOST_ITERATIONS = 200
_MOST_HALVINGS = 50
_SUFFICIENT_DECREASE = 1e-4
_NEAR = 0.02  # A Hessian from this close that still steers badly is too inaccurate, and not just stale.
_SHORTEST_SECANT = ROUNDING / 100  # A shorter step changes the gradient by little more than its rounding.

# The factor by which a step may show the curvature to be off, and still be used to update it.
_LARGEST_CORRECTION = 5.0
_LARGEST_CORRECTION_IF_CRAWLING = 1e4

# Values of `Newton.accepted_ratio`. The dearer a Hessian is beside a gradient, the longer an old one is kept.
CHEAP_HESSIAN = 0.05
MODERATE_HESSIAN = 0.1
COSTLY_HESSIAN = 0.3

Refresh = Callable[[Vector, Accuracy], Hessian]
Steps = Generator[Vector, Point, Fit]  # yields coefficients, and is sent the loss there


@dataclass(frozen=True)
class Newton:
    inner: InnerSolver
    accepted_ratio: float  # the ratio of successive steps that is accepted before a new Hessian is worth its cost
    is_quadratic: bool = False  # the loss, whose Hessian then needs no updates

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        hessian = hessian or loss.hessian(start.coefficients, Accuracy.SAMPLED)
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
        """Run the method as a generator, so that several fits can share their passes over the rows.

        `last_length` is that of the step that led to `point`, if this Hessian made it.
        """
        iteration = 0
        is_new = False  # Whether the Hessian has been computed since the last step.
        trend = Trend()
        while True:
            model = QuadraticModel.at(point, hessian.matrix, penalty)
            target = self.inner(model)
            change = target - point.coefficients
            is_exact = hessian.accuracy == Accuracy.EXACT and (is_new or hessian.at is point.coefficients)
            length = norm(change, model.matrix) / stop.unit
            step = Step.of(change, length, last_length, is_exact, penalty.is_unpenalized, stop)
            if step.is_last:
                return Fit(extrapolated(point, hessian.matrix, target), iteration, Outcome.CONVERGED, hessian)
            if iteration and step.ratio > self.accepted_ratio and not is_new and not trend.secant_steps:
                hessian = refresh(point.coefficients, _next_accuracy(hessian, point, stop))
                is_new = True
                continue
            trend = trend.after(step, can_separate=stop.is_separating is not None)
            if trend.may_diverge and stop.is_separating and stop.is_separating(point.coefficients, change):
                return Fit(point, iteration, Outcome.DIVERGING, hessian, step.moving)
            if trend.is_rounding:
                return Fit(point, iteration, step.outcome_at_rest, hessian)
            trial = yield from _backtrack(point, target, model, stop)
            if trial is None:
                if is_exact:
                    return Fit(point, iteration, step.outcome_at_rest, hessian)
                hessian = refresh(point.coefficients, Accuracy.EXACT)
                is_new = True
                continue
            iteration += 1
            if length > _SHORTEST_SECANT and not self.is_quadratic:
                largest_correction = _LARGEST_CORRECTION_IF_CRAWLING if trend.secant_steps else _LARGEST_CORRECTION
                taken = trial.coefficients - point.coefficients
                updated = hessian.matrix.secant(taken, trial.gradient - point.gradient, largest_correction)
                hessian = hessian._replace(matrix=updated)
            outcome = stop.after(iteration, _MOST_ITERATIONS, point, trial, penalty)
            point = trial
            last_length = length
            is_new = False
            if outcome:
                return Fit(point, iteration, outcome, hessian)


def norm(step: Vector, matrix: Any) -> float:
    return math.sqrt(abs(step @ (matrix @ step)))


def _next_accuracy(hessian: Hessian, point: Point, stop: Stopping) -> Accuracy:
    is_near = norm(point.coefficients - hessian.at, hessian.matrix) < _NEAR * stop.unit
    return Accuracy(min(hessian.accuracy + is_near, Accuracy.EXACT))


def _backtrack(
    point: Point, target: Vector, model: QuadraticModel, stop: Stopping
) -> Generator[Vector, Point, Point | None]:
    """Halve the step until it gains a share of what its first-order model promises, which is Armijo's rule."""
    start = point.coefficients
    penalty = model.penalty
    nonsmooth_change = 0.0 if penalty.is_zero else penalty.nonsmooth.value(target) - penalty.nonsmooth.value(start)
    promised = min(0.0, model.gradient @ (target - start) + nonsmooth_change)
    before = penalty.objective(point)
    allowed = before + stop.noise + VALUE_ROUNDING * abs(before)
    for halvings in range(_MOST_HALVINGS):
        share = 0.5**halvings
        if stop.crosses_pole and stop.crosses_pole(start, share * (target - start)):
            continue
        trial = yield start + share * (target - start) if halvings else target
        if penalty.objective(trial) <= allowed + _SUFFICIENT_DECREASE * share * promised:
            return trial
    return None


def loosened(stop: Stopping, tolerance: float) -> Stopping:
    """Return the rules for a fit that only prepares another."""
    return replace(stop, tolerance=tolerance, watch=None, max_iterations=None)
