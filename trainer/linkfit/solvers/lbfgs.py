"""Limited-memory BFGS from a preconditioner. It needs only gradients, and no matrix of coefficients by coefficients.

Under a lasso or bounds, each step stays on one face: no coefficient changes its sign or passes a bound. That is the
orthant-wise method of Andrew and Gao (2007).
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, Loss, Point
from linkfit.linalg.symmetric import Solve
from linkfit.penalties.base import Penalty
from linkfit.solvers.continuation import next_on_path
from linkfit.solvers.preconditioner import Preconditioner
from linkfit.solvers.stopping import VALUE_ROUNDING, Fit, Outcome, Stopping
from linkfit.solvers.trend import ROUNDING, Step, Trend

_MOST_ITERATIONS = 10_000
_MEMORY = 20  # steps
_MOST_SHORTENINGS = 60
_SUFFICIENT_DECREASE = 1e-4
_LEAST_COSINE = 1e-10  # between a step and the change of the gradient, for the pair to show a curvature
_PATIENCE = 30  # steps in a row that set no new record for shortness, after which tiny ones count as rounding
_VANISHED = 1e-14  # the length of a step that no finite optimum calls for
_STALE = 0.1  # the distance from the preconditioner's own point at which it is made again, as tolerances measure it


class PreconditionerSource(Protocol):
    def at(self, coefficients: Vector, from_all_rows: bool = False) -> Preconditioner: ...


class _Secant(NamedTuple):
    step: Vector
    change: Vector  # of the smooth part's gradient


class _Memory:
    """What is known of the curvature: a preconditioner, and the latest steps."""

    def __init__(self, source: PreconditionerSource, at: Vector) -> None:
        self.secants: deque[_Secant] = deque(maxlen=_MEMORY)
        self.age = 0  # in steps
        self.at = at
        self.preconditioner = source.at(at)
        self._factored: tuple[Penalty, Array, Solve] | None = None

    def direction(self, penalty: Penalty, is_free: Array, gradient: Vector, rescales: bool) -> Vector:
        """Return minus the inverse Hessian times the gradient, by the two loops of Nocedal (1980)."""
        solve = self._solver(penalty, is_free)
        secants = self.secants if is_free.all() else [_Secant(s * is_free, y * is_free) for s, y in self.secants]
        curved = [(s, y, float(s @ y)) for s, y in secants]
        curved = [(s, y, sy) for s, y, sy in curved if sy > _LEAST_COSINE * math.sqrt((s @ s) * (y @ y))]
        left = gradient.copy()
        weights = []
        for s, y, sy in reversed(curved):
            weights.append(s @ left / sy)
            left -= weights[-1] * y
        direction = solve(left)
        if curved and rescales:  # The latest step shows by how much the preconditioner is off in scale.
            _, y, sy = curved[-1]
            direction *= sy / (y @ solve(y) or sy)
        for (s, y, sy), weight in zip(curved, reversed(weights), strict=True):
            direction += (weight - y @ direction / sy) * s
        return -direction

    def _solver(self, penalty: Penalty, is_free: Array) -> Solve:
        if not (self._factored and self._factored[0] is penalty and np.array_equal(self._factored[1], is_free)):
            self._factored = penalty, is_free, self.preconditioner.solver(penalty, is_free)
        return self._factored[2]


@dataclass(frozen=True, eq=False)
class LBFGS:
    source: PreconditionerSource
    steps_per_refresh: int = 1  # the fewest, which is about what a preconditioner costs in passes
    is_whole_hessian: bool = False  # The preconditioner is, so each penalty starts afresh from its own.

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        return self._minimize(loss, penalty, start, stop, _Memory(self.source, start.coefficients))[0]

    def path(self, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
        """Each fit starts from the line through the last two, and with what they learned of the curvature."""
        memory = _Memory(self.source, start.coefficients)
        solved: list[Vector] = []
        for k, penalty in enumerate(penalties):
            if k >= 2:
                (guess,) = loss.at([next_on_path(solved[-2:], penalties[k - 2 : k + 1])])
                start = min(guess, start, key=penalty.objective)
            if self.is_whole_hessian:
                memory = _Memory(self.source, start.coefficients)
            fit, memory = self._minimize(loss, penalty, start, stop, memory)
            start = fit.point
            solved = [*solved[-1:], fit.coefficients]
            yield [fit]

    def largest_fresh_step(self, penalty: Penalty, point: Point) -> float:
        """Return the largest change of a coefficient by a preconditioner from this very point and from all rows.

        On the way to infinity it is about 1, though the gradient has vanished.
        """
        violation = penalty.violation(point)
        solve = self.source.at(point.coefficients, from_all_rows=True).solver(penalty, _free(penalty, point, violation))
        return float(abs(solve(violation)).max(initial=0.0))

    def _minimize(
        self, loss: Loss, penalty: Penalty, point: Point, stop: Stopping, memory: _Memory
    ) -> tuple[Fit, _Memory]:
        iteration = 0
        shortest = math.inf
        since_shortest = 0
        while True:
            moved = memory.preconditioner.norm(point.coefficients - memory.at) / stop.unit
            if moved > _STALE and memory.age >= self.steps_per_refresh:
                fresh = _Memory(self.source, point.coefficients)
                if fresh.preconditioner is memory.preconditioner:
                    fresh.secants = memory.secants
                memory = fresh
            violation = penalty.violation(point)
            direction = memory.direction(
                penalty, _free(penalty, point, violation), violation, not self.is_whole_hessian
            )
            length = math.sqrt(abs(violation @ direction)) / stop.unit
            step = Step.of(direction, length, math.inf, False, penalty.is_unpenalized, stop)
            if step.is_last:
                return Fit(point, iteration, Outcome.CONVERGED), memory
            if _diverges(point, direction, step, stop):
                return Fit(point, iteration, Outcome.DIVERGING, diverging=step.moving), memory
            since_shortest = 0 if length < shortest else since_shortest + 1
            shortest = min(shortest, length)
            if length < ROUNDING and since_shortest > _PATIENCE:
                return Fit(point, iteration, step.outcome_at_rest), memory

            trial = _line_search(loss, penalty, point, violation, direction, stop)
            if trial is None and not memory.secants:
                return Fit(point, iteration, step.outcome_at_rest), memory
            if trial is None:
                memory.secants.clear()
                continue
            change = penalty.smooth_gradient(trial) - penalty.smooth_gradient(point)
            memory.secants.append(_Secant(trial.coefficients - point.coefficients, change))
            memory.age += 1
            iteration += 1
            outcome = stop.after(iteration, _MOST_ITERATIONS, point, trial, penalty)
            point = trial
            if outcome:
                return Fit(point, iteration, outcome), memory


def _diverges(point: Point, direction: Vector, step: Step, stop: Stopping) -> bool:
    """On the way to infinity, a step that gains nothing is still long in the coefficients."""
    if stop.is_separating is None or not Trend().after(step, can_separate=True).may_diverge:
        return False
    return step.length < _VANISHED or stop.is_separating(point.coefficients, direction)


def _free(penalty: Penalty, point: Point, violation: Vector) -> Array:
    """Return a mask of the coefficients that are off every kink and bound, or that would gain by leaving theirs."""
    if penalty.is_quadratic:
        return np.ones(len(violation), bool)
    l1, lower, upper = penalty.coordinatewise
    b = point.coefficients
    return (violation != 0) | ((b > lower) & (b < upper) & ((b != 0) | (l1 == 0)))


def _line_search(
    loss: Loss, penalty: Penalty, point: Point, violation: Vector, direction: Vector, stop: Stopping
) -> Point | None:
    """Shorten the step until it gains a share of what the gradient promises. Return None if none does."""
    b = point.coefficients
    l1, lower, upper = penalty.coordinatewise
    signs = np.where(b != 0, np.sign(b), -np.sign(violation)) * (l1 > 0)
    lower = np.where(signs > 0, np.maximum(lower, 0.0), lower)
    upper = np.where(signs < 0, np.minimum(upper, 0.0), upper)
    before = penalty.objective(point)
    share = 1.0
    for _ in range(_MOST_SHORTENINGS):
        target = np.clip(b + share * direction, lower, upper)
        step = target - b
        promised = float(violation @ step)
        if not step.any():
            return None
        if promised >= 0 or (stop.crosses_pole and stop.crosses_pole(b, step)):
            share /= 2
            continue
        (trial,) = loss.at([target])
        gained = penalty.objective(trial) - before
        if abs(gained) <= stop.noise + VALUE_ROUNDING * abs(before):  # The slopes at both ends have more digits.
            gained = (promised + (penalty.smooth_gradient(trial) + signs * l1) @ step) / 2
        if gained <= _SUFFICIENT_DECREASE * promised:
            return trial
        lowest_of_parabola = promised / (2 * (promised - gained))
        share *= min(max(lowest_of_parabola, 0.1), 0.5)
    return None
