"""A second fit from another start, for the families and links whose deviance can have several minima."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.loss import Point, ShardedLoss
from linkfit.engine.shard import Pair
from linkfit.families.base import ExponentialFamily
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import QuadraticModel, cholesky_or_admm
from linkfit.solvers.stopping import Fit, Outcome, Stopping

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_BASIN_TOLERANCE = 1e-6  # the relative change of the objective at which a start has found its minimum's basin
_BETTER = 1e-9  # the relative gain that shows another minimum, and not just the same one again


def best_of_starts(objective: Objective, plan: Plan, penalty: Penalty, fit: Fit) -> Fit:
    """Return `fit`, unless a start from the responses themselves, which is R's, leads to a lower minimum."""
    family = objective.family
    if not isinstance(family, ExponentialFamily) or family.has_convex_loss or not plan.cost.fits_gram:
        return fit
    was_stopped = fit.outcome in (Outcome.TIME, Outcome.WATCHED) or (plan.limits.max_iterations and not fit.converged)
    if was_stopped:
        return fit
    stop = plan.stopping(objective)
    start = _fisher_scoring(objective, family, penalty, stop)
    if start is None:
        return fit
    rival = plan.solve(objective, penalty, start)
    gain = penalty.objective(fit.point) - penalty.objective(rival.point)
    is_better = gain > _BETTER * penalty.objective(fit.point) + stop.noise
    return replace(rival, iterations=fit.iterations + rival.iterations) if is_better else fit


def _fisher_scoring(objective: Objective, family: ExponentialFamily, penalty: Penalty, stop: Stopping) -> Point | None:
    """Return the best point that whole steps of reweighted least squares visit, halved only to stay in range."""
    loss = objective.loss
    linearized = replace(loss, row_loss=_Linearized(family))
    (at_null,) = linearized.at([objective.null_coefficients])
    first_model = QuadraticModel.at(at_null, linearized.information(at_null.coefficients), penalty)
    point = _step_within_range(loss, objective.start, cholesky_or_admm(first_model))
    best = point
    for _ in range(_MOST_STEPS):
        if point is None or stop.is_late:
            break
        best = min(best or point, point, key=penalty.objective)
        before = penalty.objective(point)
        target = cholesky_or_admm(QuadraticModel.at(point, loss.information(point.coefficients), penalty))
        point = _step_within_range(loss, point, target)
        if point and abs(penalty.objective(point) - before) <= _BASIN_TOLERANCE * before + stop.noise:
            break
    return best


def _step_within_range(loss: ShardedLoss, point: Point, target: Array) -> Point | None:
    for halvings in range(_MOST_HALVINGS):
        (trial,) = loss.at([point.coefficients + (target - point.coefficients) / 2**halvings])
        if math.isfinite(trial.value):
            return trial
    return None


@dataclass(frozen=True)
class _Linearized:
    """The loss to second order about mu = y: w (eta - link(y))^2 / 2, with the working weight w at that mean."""

    family: ExponentialFamily
    predictors = 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        target, weights = self._target(y)
        return weights * (eta[:, 0] - target) ** 2 / 2, weights * (eta - target)

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        yield (0, 0), self._target(y)[1]

    def _target(self, y: Array) -> tuple[Array, Array]:
        """A response that no mean can equal, such as 0 under the log link, gets no weight."""
        target = self.family.link(y)
        weights = next(self.family.curvature(y, target[None], True))[1]
        is_usable = np.isfinite(target) & np.isfinite(weights)
        return np.where(is_usable, target, 0.0), np.where(is_usable, weights, 0.0)
