"""Gradient descent, which H2O offers for ordinal models."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Hessian, Loss, Point
from linkfit.penalties.base import Penalty
from linkfit.solvers.continuation import one_by_one
from linkfit.solvers.stopping import Fit, Outcome, Stopping

_MOST_ITERATIONS = 10_000
_GOOD_ENOUGH = 1e-6  # A line search by values cannot go much below the square root of the rounding error.

_SUFFICIENT_DECREASE = 1e-4
_RECENT_OBJECTIVES = 10  # A step need only beat the worst of these.
_SHORTEST_STEP = 1e-14
_LONGEST_STEP = 1e8


class _Progress:
    """Applies the stopping rules to a solver's iterates."""

    def __init__(self, point: Point, penalty: Penalty, stop: Stopping, curvatures: Vector) -> None:
        self.point = point
        self.iterations = 0
        self._penalty = penalty
        self._stop = stop
        self._scales = np.sqrt(curvatures)
        self.outcome = Outcome.CONVERGED if self.distance <= stop.tolerance else None

    @property
    def distance(self) -> float:
        """The distance to the optimum, as `Stopping.tolerance` measures it, if the Hessian were diagonal."""
        return float(np.linalg.norm(self._penalty.violation(self.point) / self._scales)) / self._stop.unit

    def advance(self, point: Point) -> None:
        before = self.point
        self.point = point
        self.iterations += 1
        outcome = self._stop.after(self.iterations, _MOST_ITERATIONS, before, point, self._penalty)
        self.outcome = Outcome.CONVERGED if self.distance <= self._stop.tolerance else outcome

    def fit(self) -> Fit:
        at_rest = Outcome.CONVERGED if self.distance < _GOOD_ENOUGH else Outcome.STALLED
        return Fit(self.point, self.iterations, self.outcome or at_rest)


@dataclass(frozen=True, eq=False)
class GradientDescent:
    """Proximal gradient steps of Barzilai and Borwein's length, halved until they beat a recent objective."""

    curvatures: Vector

    def path(self, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
        return one_by_one(partial(self.minimize, loss, stop=stop), penalties, start)

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        diagonal = self.curvatures + penalty.quadratic.diagonal
        progress = _Progress(start, penalty, stop, diagonal)
        length = 1.0
        recent = [penalty.objective(start)]
        while not progress.outcome and length > _SHORTEST_STEP:
            b = progress.point.coefficients
            gradient = penalty.smooth_gradient(progress.point)
            (trial,) = loss.at([penalty.nonsmooth.proximal(b - length * gradient / diagonal, length / diagonal)])
            step = trial.coefficients - b
            squared_step = diagonal @ step**2
            if penalty.objective(trial) > max(recent) - _SUFFICIENT_DECREASE * squared_step / length + stop.noise:
                length /= 2
                continue
            curvature_along_step = step @ (penalty.smooth_gradient(trial) - gradient)
            if curvature_along_step > 0:
                length = min(squared_step / curvature_along_step, _LONGEST_STEP)
            else:
                length = 1.0 if step.any() else 0.0
            recent = [*recent, penalty.objective(trial)][-_RECENT_OBJECTIVES:]
            progress.advance(trial)
        return progress.fit()
