"""Solvers that need only gradients, and so no matrix of coefficients by coefficients."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Hessian, Loss, Point
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.stopping import Fit, Outcome, Stopping

_MOST_ITERATIONS = 10_000
_MEMORY = 30
_GOOD_ENOUGH = 1e-6  # a line search by values cannot go much below the square root of the rounding error
_RESTARTS = 20


class _Progress:
    """Applies the stopping rules to a solver's iterates."""

    def __init__(self, point: Point, penalty: Penalty, stop: Stopping, scales: Vector) -> None:
        self.point, self._penalty, self._stop, self._scales = point, penalty, stop, scales
        self.iterations, self.outcome = 0, Outcome.CONVERGED if self.distance <= stop.tolerance else None

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self._penalty.slope(self.point) / self._scales)) / self._stop.unit

    def advance(self, point: Point) -> None:
        before, self.point, self.iterations = self.point, point, self.iterations + 1
        outcome = self._stop.after(self.iterations, _MOST_ITERATIONS, before, point, self._penalty)
        self.outcome = Outcome.CONVERGED if self.distance <= self._stop.tolerance else outcome

    def fit(self) -> Fit:
        stalled = Outcome.CONVERGED if self.distance < _GOOD_ENOUGH else Outcome.STALLED
        return Fit(self.point, self.iterations, self.outcome or stalled)


@dataclass(frozen=True, eq=False)
class LBFGS:
    """SciPy's L-BFGS-B. A coefficient with an L1 penalty is the difference of two that are not negative."""

    curvatures: Vector  # a rough diagonal of the loss's Hessian

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        progress = _Progress(start, penalty, stop, np.sqrt(self.curvatures + penalty.diagonal))
        for restart in range(_RESTARTS):
            if progress.outcome or (restart and progress.distance < _GOOD_ENOUGH / 30):
                break
            before = progress.iterations
            # The first step has unit length, so shorter units bring it back inside the family's range.
            self._run(loss, penalty, progress, stop.unit * min(progress.distance, 1.0) * 0.3**restart)
            if progress.iterations == before and progress.distance < _GOOD_ENOUGH:
                break
        return progress.fit()

    def _run(self, loss: Loss, penalty: Penalty, progress: _Progress, unit: float) -> None:
        from scipy import optimize

        size, split, start = len(penalty.l1), np.flatnonzero(penalty.l1), progress.point
        owner = np.concatenate([np.arange(size), split])
        signs = np.concatenate([np.ones(size), -np.ones(len(split))])
        units = (unit / np.sqrt(self.curvatures + penalty.diagonal))[owner]
        floor = np.where(penalty.l1[owner] > 0, 0.0, -np.inf)
        lower = np.maximum(np.concatenate([penalty.lower, -penalty.upper[split]]), floor) / units
        upper = np.maximum(np.concatenate([penalty.upper, -penalty.lower[split]]), floor) / units
        base, latest = penalty.objective(start), start

        def evaluate(x: Vector) -> tuple[float, Vector]:
            nonlocal latest
            b = penalty.clip(np.bincount(owner, signs * units * x, size))
            (latest,) = loss.at([b])
            value = penalty.objective(latest) - base + penalty.l1[owner] @ (units * x) - penalty.l1 @ abs(b)
            gradient = signs * (latest.gradient + penalty.gradient(b))[owner] + penalty.l1[owner]
            return (value / unit**2, gradient * units / unit**2) if np.isfinite(value) else (1.0, np.zeros(len(x)))

        def accept(x: Vector) -> None:
            if np.isfinite(latest.value):
                progress.advance(latest)
            if progress.outcome or not np.isfinite(latest.value):
                raise StopIteration

        x = np.clip(signs * start.coefficients[owner] / units, lower, upper)
        options = {"maxcor": _MEMORY, "ftol": 0.0, "gtol": 0.0, "maxiter": 10**9, "maxfun": 10**9}
        optimize.minimize(
            evaluate,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lower, upper),
            callback=accept,
            options=options,
        )


@dataclass(frozen=True, eq=False)
class GradientDescent:
    """Proximal gradient steps of Barzilai and Borwein's length, halved until they beat a recent objective."""

    curvatures: Vector

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit:
        diagonal = self.curvatures + penalty.diagonal
        progress, length, recent = _Progress(start, penalty, stop, np.sqrt(diagonal)), 1.0, [penalty.objective(start)]
        while not progress.outcome and length > 1e-14:
            b = progress.point.coefficients
            gradient = progress.point.gradient + penalty.gradient(b)
            (trial,) = loss.at([penalty.shrink(b - length * gradient / diagonal, length / diagonal)])
            step = trial.coefficients - b
            if penalty.objective(trial) > max(recent) - 1e-4 * (diagonal @ step**2) / length + stop.noise:
                length /= 2
                continue
            bend = step @ (trial.gradient + penalty.gradient(trial.coefficients) - gradient)
            length = min(diagonal @ step**2 / bend, 1e8) if bend > 0 else float(step.any())
            recent = [*recent[-9:], penalty.objective(trial)]
            progress.advance(trial)
        return progress.fit()
