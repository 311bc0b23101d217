"""A second fit from another start, for the families and links whose deviance can have several minima."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.loss import Point
from linkfit.engine.shard import Pair
from linkfit.families.base import ExponentialFamily
from linkfit.models.fitting import solver
from linkfit.models.fitting.problem import Problem
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import Quadratic, cholesky_or_admm
from linkfit.solvers.stopping import Fit, Outcome

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_BASIN_TOLERANCE = 1e-6  # the relative change of the objective at which a start has found its minimum's basin
_BETTER = 1e-9  # the relative gain that shows another minimum, and not just the same one again


def best_of_starts(problem: Problem, penalty: Penalty, fit: Fit) -> Fit:
    """`fit`, unless a start from the responses themselves, which is R's, leads to a lower minimum."""
    family = problem.family
    if (
        not isinstance(family, ExponentialFamily)
        or family.has_convex_loss
        or not solver.fits_gram(problem.coefficient_map)
    ):
        return fit
    if fit.outcome in (Outcome.TIME, Outcome.WATCHED) or (problem.stop.max_iterations and not fit.converged):
        return fit
    start = _fisher_scoring(problem, penalty, family)
    if start is None:
        return fit
    rival = problem.solve(penalty, start)
    gain = penalty.objective(fit.point) - penalty.objective(rival.point)
    is_better = gain > _BETTER * penalty.objective(fit.point) + problem.stop.noise
    return replace(rival, iterations=fit.iterations + rival.iterations) if is_better else fit


def _fisher_scoring(problem: Problem, penalty: Penalty, family: ExponentialFamily) -> Point | None:
    """The best point that whole steps of reweighted least squares visit. They are halved only to stay in range."""
    loss = problem.loss
    linearized = replace(loss, row_loss=_Linearized(family))
    quadratic = Quadratic.at(linearized.at([problem.origin])[0], linearized.information(problem.origin), penalty)
    point = _towards(problem, problem.start, cholesky_or_admm(quadratic))
    best = point
    for _ in range(_MOST_STEPS):
        if point is None or problem.stop.is_late:
            break
        best = min(best or point, point, key=penalty.objective)
        before = penalty.objective(point)
        target = cholesky_or_admm(Quadratic.at(point, loss.information(point.coefficients), penalty))
        point = _towards(problem, point, target)
        if point and abs(penalty.objective(point) - before) <= _BASIN_TOLERANCE * before + problem.stop.noise:
            break
    return best


def _towards(problem: Problem, point: Point, target: Array) -> Point | None:
    for halvings in range(_MOST_HALVINGS):
        (trial,) = problem.loss.at([point.coefficients + (target - point.coefficients) / 2**halvings])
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
