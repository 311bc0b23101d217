"""Solvers that need only gradients, and so no matrix of coefficients by coefficients."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Hessian, Loss, Point
from linkfit.penalties.base import Penalty
from linkfit.solvers.stopping import Fit, Outcome, Stopping

_MOST_ITERATIONS = 10_000
_GOOD_ENOUGH = 1e-6  # A line search by values cannot go much below the square root of the rounding error.

_LBFGS_MEMORY = 30
_MOST_RESTARTS = 20
_NOT_WORTH_A_RESTART = _GOOD_ENOUGH / 30
_UNIT_SHRINKAGE = 0.3  # at each restart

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
class LBFGS:
    """SciPy's L-BFGS-B. A coefficient with an L1 penalty is the difference of two variables that are not negative."""

    curvatures: Vector  # a rough diagonal of the loss's Hessian

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        progress = _Progress(start, penalty, stop, self.curvatures + penalty.quadratic.diagonal)
        for restart in range(_MOST_RESTARTS):
            if progress.outcome or (restart and progress.distance < _NOT_WORTH_A_RESTART):
                break
            iterations_before = progress.iterations
            # The first step has unit length, so shorter units bring it back inside the family's range.
            unit = stop.unit * min(progress.distance, 1.0) * _UNIT_SHRINKAGE**restart
            self._run(loss, penalty, progress, unit)
            if progress.iterations == iterations_before and progress.distance < _GOOD_ENOUGH:
                break
        return progress.fit()

    def _run(self, loss: Loss, penalty: Penalty, progress: _Progress, unit: float) -> None:
        """The variables x are the coefficients, and then the negative parts of those with an L1 penalty."""
        from scipy import optimize

        l1, lower, upper = penalty.coordinatewise
        size = len(l1)
        split = np.flatnonzero(l1)
        coefficient_of = np.concatenate([np.arange(size), split])
        signs = np.concatenate([np.ones(size), -np.ones(len(split))])
        units = (unit / np.sqrt(self.curvatures + penalty.quadratic.diagonal))[coefficient_of]
        linear_cost = l1[coefficient_of]
        floor = np.where(linear_cost > 0, 0.0, -np.inf)
        x_lower = np.maximum(np.concatenate([lower, -upper[split]]), floor) / units
        x_upper = np.maximum(np.concatenate([upper, -lower[split]]), floor) / units
        latest = progress.point
        first_objective = penalty.objective(latest)

        def evaluate(x: Vector) -> tuple[float, Vector]:
            nonlocal latest
            b = penalty.project(np.bincount(coefficient_of, signs * units * x, size))
            (latest,) = loss.at([b])
            value = penalty.objective(latest) - first_objective + linear_cost @ (units * x) - l1 @ abs(b)
            if not np.isfinite(value):  # Any value above the first makes the line search back off.
                return 1.0, np.zeros(len(x))
            gradient = signs * penalty.smooth_gradient(latest)[coefficient_of] + linear_cost
            return value / unit**2, gradient * units / unit**2

        def accept(x: Vector) -> None:
            if np.isfinite(latest.value):
                progress.advance(latest)
            if progress.outcome or not np.isfinite(latest.value):
                raise StopIteration

        first_x = np.clip(signs * latest.coefficients[coefficient_of] / units, x_lower, x_upper)
        # SciPy's own stopping rules are turned off, since `accept` applies ours.
        options = {"maxcor": _LBFGS_MEMORY, "ftol": 0.0, "gtol": 0.0, "maxiter": 10**9, "maxfun": 10**9}
        bounds = optimize.Bounds(x_lower, x_upper)
        optimize.minimize(
            evaluate, first_x, jac=True, method="L-BFGS-B", bounds=bounds, callback=accept, options=options
        )


@dataclass(frozen=True, eq=False)
class GradientDescent:
    """Proximal gradient steps of Barzilai and Borwein's length, halved until they beat a recent objective."""

    curvatures: Vector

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
