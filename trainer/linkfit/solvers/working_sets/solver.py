"""Solves for the candidates, and checks the optimality conditions on all columns.

On a path, one pass checks a run of lambdas. A fit that fails is solved again with its violators, in the next run.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, Loss, Point, ShardedLoss
from linkfit.penalties.base import Penalty
from linkfit.penalties.lasso import BoundedLasso
from linkfit.penalties.sequence import PenaltySequence
from linkfit.solvers.continuation import next_on_path, one_by_one
from linkfit.solvers.newton import loosened
from linkfit.solvers.stopping import Fit, Outcome, Stopping
from linkfit.solvers.trend import ROUNDING, Step
from linkfit.solvers.working_sets.descent import Descent, Improved
from linkfit.solvers.working_sets.gathered import GatheredColumns
from linkfit.solvers.working_sets.screening import (
    MOST_SOLVED_DIRECTLY,
    NEAR,
    Screening,
    largest_excess,
    predicted_gradient,
)

_MOST_ITERATIONS = 200
_MOST_IDLE_ITERATIONS = 5  # in a row, that come no nearer to the optimum
_MOST_STEPS = 25  # of Newton's method, between two checks on a path
_MOST_ATTEMPTS = 3  # at one lambda, before it is solved on its own
_RUN = 8  # lambdas that one pass checks
_DENSE_RUN = 12  # A product with dense columns waits for memory, however many vectors it has.
_CLOSE = 1e-4  # a distance within which few columns still enter, and which float32 can resolve
_MARGIN_PER_DISTANCE = 100  # the share of their thresholds by which gradients may still move
_FAR_BELOW = 4.0  # times its threshold, for the largest gradient at the start
_APPROACH_RATIO = 1.25
_LONGEST_APPROACH = 60
_INNER_SHARE = 0.5  # of the tolerance, which leaves room for what the working set does not see
_FORCING = 0.01  # While columns are missing, a fit is solved to this share of their violation.


@dataclass(frozen=True, eq=False)
class WorkingSets:
    """It takes no smooth and no ordered classes. The columns that it works on come to this process."""

    loss: ShardedLoss
    screening: Screening
    intercepts: Array  # the position of each linear predictor's, or -1

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        descent = self._descent(penalty, np.float64)
        if len(start.coefficients) > len(descent.gathered.y) and not stop.has_rules_for_each_step:
            start = self._approached(loss, penalty, start, stop)
        fit = self._iterate(descent, penalty, start, stop)
        return self._unless_diverging(descent, penalty, fit, stop) if fit.converged else fit

    def _approached(self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping) -> Point:
        """Return a start from a path down to this penalty, if that is far below the one that `start` is optimal for.

        Otherwise more columns than rows would enter at once, and coordinate descent would take long to drop them.
        """
        l1, lower, upper = penalty.coordinatewise
        excess = largest_excess(penalty, start)
        if excess < _FAR_BELOW:
            return start
        count = min(math.ceil(math.log(excess) / math.log(_APPROACH_RATIO)), _LONGEST_APPROACH)
        multiples = np.geomspace(excess, 1.0, count + 1).tolist()
        penalties = PenaltySequence(
            lambda times: replace(penalty, nonsmooth=BoundedLasso(times * l1, lower, upper)), multiples
        )
        for fits in self._in_runs(loss, penalties, start, loosened(stop, _CLOSE)):
            last = fits[-1].coefficients
            if stop.is_late:
                break
        return loss.at([last])[0]

    def _unless_diverging(self, descent: Descent, penalty: Penalty, fit: Fit, stop: Stopping) -> Fit:
        """The gradient also vanishes on the way to infinity. So does the curvature, which gives that away."""
        _, lower, upper = penalty.coordinatewise
        b = fit.coefficients
        is_free = penalty.is_unpenalized & (lower < b) & (b < upper)
        free_slopes = np.count_nonzero(np.delete(is_free, self._present_intercepts))
        if not (stop.is_separating and len(self.intercepts) == 1 and 0 < free_slopes <= MOST_SOLVED_DIRECTLY):
            return fit
        self._gather(descent, is_free | (b != 0), penalty, fit.point.gradient)
        direction = descent.flat_part(b, penalty, is_free, self.screening.curvatures)
        if direction.any() and stop.is_separating(b, direction / abs(direction).max()):
            step = Step.of(direction, 0.0, math.inf, True, penalty.is_unpenalized, stop)
            return replace(fit, outcome=Outcome.DIVERGING, diverging=step.moving)
        return fit

    def _iterate(self, descent: Descent, penalty: Penalty, point: Point, stop: Stopping) -> Fit:
        """An iteration is one Newton step on the candidates, and a pass."""
        nearest = math.inf
        idle = 0
        iteration = 0
        while not (distance := self._distance(penalty, point, stop)) <= stop.tolerance:  # NaN does not pass.
            idle = 0 if distance < nearest or distance > ROUNDING else idle + 1
            nearest = min(nearest, distance)
            share = max(NEAR, 1 - _MARGIN_PER_DISTANCE * distance)
            candidates = self.screening.candidates(penalty, point.coefficients, penalty.smooth_gradient(point), share)
            self._gather(descent, candidates, penalty, penalty.smooth_gradient(point))
            of_zeros = self._distance(penalty, point, stop, among=point.coefficients == 0) if distance > _CLOSE else 0.0
            tolerance = max(_INNER_SHARE * stop.tolerance, _FORCING * of_zeros) * stop.unit
            improved = descent.improved(point.coefficients, penalty, candidates, tolerance, most_steps=1)
            if idle > _MOST_IDLE_ITERATIONS or np.array_equal(improved.coefficients, point.coefficients):
                return Fit(point, iteration, Outcome.CONVERGED if distance < ROUNDING else Outcome.STALLED)
            before = point
            (point,) = _with_gradients(descent, [improved])
            iteration += 1
            if outcome := stop.after(iteration, _MOST_ITERATIONS, before, point, penalty):
                return Fit(point, iteration, outcome)
        return Fit(point, iteration, Outcome.CONVERGED)

    def path(self, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
        if stop.has_rules_for_each_step:
            return one_by_one(partial(self.minimize, loss, stop=stop), penalties, start)
        return self._in_runs(loss, penalties, start, stop)

    def _in_runs(self, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
        """`fits` and `points` are by the lambda's number. Both keep the last two that are done, for the next guess."""
        fits = {0: self.minimize(loss, penalties[0], start, stop)}  # that have passed the check
        yield [fits[0]]
        descent = self._descent(penalties[0], np.float32 if stop.tolerance >= _CLOSE else np.float64)
        points = {0: fits[0].point}  # the latest at each lambda, whether or not it has passed
        attempts = [0] * len(penalties)
        done = 1
        while done < len(penalties):
            for k, point in self._next_run(descent, penalties, points, fits.keys(), stop).items():
                attempts[k] += 1
                if not math.isfinite(point.value) or attempts[k] > _MOST_ATTEMPTS:
                    better = min(start, point, key=penalties[k].objective)
                    fits[k] = self._iterate(self._descent(penalties[k], np.float64), penalties[k], better, stop)
                elif self._distance(penalties[k], point, stop) <= stop.tolerance:
                    fits[k] = Fit(point, attempts[k], Outcome.CONVERGED)
                points[k] = fits[k].point if k in fits else point
            ready = next((k for k in range(done, len(penalties)) if k not in fits), len(penalties))
            if ready > done:
                yield [fits[k] for k in range(done, ready)]
            done = ready
            for k in [k for k in points if k < done - 2]:
                del points[k], fits[k]

    def _next_run(
        self,
        descent: Descent,
        penalties: Sequence[Penalty],
        points: dict[int, Point],
        passed: Collection[int],
        stop: Stopping,
    ) -> dict[int, Point]:
        """Solve again at the lambdas that have not passed, and then at the next ones."""
        tolerance = _INNER_SHARE * stop.tolerance * stop.unit
        solved = {k: point.coefficients for k, point in points.items()}
        improved: dict[int, Improved] = {}
        failed = sorted(points.keys() - passed)
        of_failed = {
            k: self.screening.candidates(penalties[k], solved[k], penalties[k].smooth_gradient(points[k]))
            for k in failed
        }
        latest = max(points)
        room = max((_DENSE_RUN if self.screening.is_dense.all() else _RUN) - len(failed), 0)
        new = range(latest + 1, min(latest + 1 + room, len(penalties)))
        last = new[-1] if new else latest
        earlier = max(min(points), latest - _RUN // 2)
        known = [(penalties[k], points[k]) for k in (earlier, latest)]
        gradient = predicted_gradient(known[0], known[1], penalties[last])
        candidates = self.screening.candidates(penalties[last], solved[latest], gradient)
        self._gather(descent, np.any([candidates, *of_failed.values()], axis=0), penalties[last], gradient)
        for k in failed:
            improved[k] = descent.improved(solved[k], penalties[k], of_failed[k], tolerance / 2, _MOST_STEPS)
            solved[k] = improved[k].coefficients
        for k in new:
            guess = next_on_path([solved[k - 2], solved[k - 1]], penalties[k - 2 : k + 1]) if k > 1 else solved[0]
            improved[k] = descent.improved(guess, penalties[k], candidates, tolerance, _MOST_STEPS)
            solved[k] = improved[k].coefficients
        return dict(zip(improved, _with_gradients(descent, list(improved.values())), strict=True))

    def _descent(self, penalty: Penalty, float_type: type) -> Descent:
        _, lower, upper = penalty.coordinatewise
        present = self._present_intercepts
        is_unbounded = (lower[present] == -np.inf) & (upper[present] == np.inf)
        are_free = len(present) > 0 and (is_unbounded & penalty.is_unpenalized[present]).all()
        gathered = GatheredColumns(self.loss, self.screening.is_dense, float_type)
        return Descent(gathered, self.loss.row_loss, self.loss.is_quadratic, self.intercepts if are_free else None)

    @property
    def _present_intercepts(self) -> Array:
        return self.intercepts[self.intercepts >= 0]

    def _distance(self, penalty: Penalty, point: Point, stop: Stopping, among: Array | None = None) -> float:
        """It is measured as `Stopping.tolerance` is."""
        return self.screening.violation(penalty, point, among) / stop.unit

    def _gather(self, descent: Descent, candidates: Array, penalty: Penalty, gradient: Vector) -> None:
        wanted = candidates.copy()
        wanted[self._present_intercepts] &= descent.free_intercepts is None
        descent.gathered.add(self.screening.with_next_in_line(wanted, descent.gathered.numbers < 0, penalty, gradient))


def _with_gradients(descent: Descent, fits: list[Improved]) -> list[Point]:
    gradients = descent.gathered.gradients([fit.scores for fit in fits])
    return [Point(fit.coefficients, fit.loss, gradient) for fit, gradient in zip(fits, gradients, strict=True)]
