"""Fits for each alpha and lambda: the sequences, and when to stop along them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linkfit.arrays import Vector
from linkfit.data.chunk import Chunk
from linkfit.engine.executors.base import Shards
from linkfit.engine.loss import Point, ShardedLoss
from linkfit.models.fitting.history import History
from linkfit.models.fitting.problem import Problem
from linkfit.progress import report, warn
from linkfit.results.record import RegularizationPath
from linkfit.solvers.newton import loosened
from linkfit.solvers.path import path
from linkfit.solvers.stopping import TIGHT, Fit, Outcome, Stopping

_STALE_LAMBDAS = 5
_LEAST_GAIN = 1e-4
# On large data the points of a path are solved to here, far inside their sampling error. The chosen one is then
# solved in full.
_PATH_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Step:
    alpha: float
    strength: float
    fit: Fit
    run: int  # steps that were solved together share it
    train: float  # deviances per unit of weight
    valid: float | None


def steepest(problem: Problem) -> tuple[float, Point]:
    """The largest gradient of a penalized coefficient while all of them are 0, and that point."""
    (weights, scales), start, bounds = problem.net, problem.start, problem.base_penalty
    if ((weights == 0) & (problem.index.columns > 0)).any():
        start = problem.solve(
            bounds.within((weights == 0) | (start.coefficients != 0)), start, max_iterations=None
        ).point
    gradient = start.gradient if bounds.is_smooth or not bounds.slope(start).any() else bounds.slope(start)
    slopes = abs(problem.index.vector(problem.design.original_gradient(problem.index.table(gradient))))
    return float((slopes[weights > 0] / (weights * scales)[weights > 0]).max(initial=0.0)), start


def lambda_max(gradient: float, alpha: float) -> float:
    return gradient / max(alpha, 0.01)


def lambdas(problem: Problem, alpha: float, gradient: float) -> list[float]:
    params = problem.params
    if not params.is_penalized:
        return [0.0]
    if params.lambda_ is not None and (any(params.lambda_) or not params.lambda_search):
        return sorted(set(params.lambda_), reverse=True)
    ratio = params.lambda_min_ratio or (1e-4 if problem.rows // 16 > len(problem.design.names) - 1 else 1e-2) * (
        1 if alpha else 0.01
    )
    if not params.lambda_search:
        return [10 * ratio * lambda_max(gradient, alpha)]
    return (lambda_max(gradient, alpha) * np.geomspace(1, ratio, params.nlambdas or (100 if alpha else 30))).tolist()


def path_stopping(problem: Problem) -> Stopping:
    tolerance = TIGHT if problem.is_small or problem.family.is_least_squares else _PATH_TOLERANCE
    return replace(loosened(problem.stop, tolerance), max_iterations=problem.params.max_iterations)


def validation_loss(problem: Problem, chunks: Shards[Chunk] | None = None) -> ShardedLoss | None:
    """Twice the loss per unit of weight, on the validation rows or on other `chunks` with the training columns."""
    training, design = problem.training, problem.design
    if chunks is None:
        if training.validation is None or training.validation_roles is None:
            return None
        chunks, design = training.validation, replace(design, roles=training.validation_roles)
    shards = chunks.map(design.shard)
    weight = shards.sum(lambda shard: len(shard) if shard.weights is None else float(shard.weights.sum()))
    return ShardedLoss(shards, problem.coefficient_map, problem.family, 2 / weight)


def follow(
    problem: Problem, alpha: float, lambdas: Sequence[float], start: Point, history: History, held: ShardedLoss | None
) -> list[Step]:
    """The path for one alpha, as far as the stopping rules let it go."""
    params, steps = problem.params, list[Step]()
    penalties = list(map(partial(problem.penalty, alpha), lambdas))
    history.scores.clear()
    for run, fits in enumerate(path(problem.solver, problem.summed_loss, penalties, start, path_stopping(problem))):
        valid = held.values([fit.coefficients for fit in fits]).tolist() if held else [None] * len(fits)
        for fit, deviance in zip(fits, valid, strict=True):
            k, active = len(steps), int(np.count_nonzero(fit.coefficients[problem.index.columns > 0]))
            if steps and active > (params.max_active_predictors or active):
                return steps
            row = {
                "alpha": alpha,
                "lambda": lambdas[k],
                "predictors": active,
                "objective": penalties[k].objective(fit.point),
            }
            has_stalled = history.add(fit.point, row | ({} if deviance is None else {"deviance_valid": deviance}))
            steps.append(
                Step(alpha, lambdas[k], replace(fit, hessian=None), run, history.rows[-1]["deviance_train"], deviance)
            )
            if has_stalled or (params.lambda_search and params.early_stopping and _has_levelled(steps)):
                return steps
        report(f"Lambda {len(steps)} of {len(lambdas)}", len(steps) / len(lambdas))
        if problem.stop.is_late and len(steps) < len(lambdas):
            warn(f"The path {Outcome.TIME.value} after {len(steps)} of {len(lambdas)} lambdas.")
            break
    return steps


def _has_levelled(steps: list[Step]) -> bool:
    if len(steps) <= _STALE_LAMBDAS:
        return False
    train = np.array([step.train for step in steps[-_STALE_LAMBDAS - 1 :]])
    has_begun = steps[-1].train < steps[0].train * (1 - 100 * _LEAST_GAIN)  # a ridge path starts flat
    if has_begun and (-np.diff(train) < _LEAST_GAIN * train[:-1]).all():
        return True
    valid = [step.valid for step in steps if step.valid is not None]
    return bool(valid) and min(valid[-_STALE_LAMBDAS:]) >= min(valid[:-_STALE_LAMBDAS])


def best_step(steps: list[Step], xval: Vector | None) -> int:
    """The least held-out deviance; without one, the best of the paths' ends."""
    if xval is not None or steps[0].valid is not None:
        return int(np.argmin(np.array([step.valid for step in steps]) if xval is None else xval))
    ends = {step.alpha: k for k, step in enumerate(steps)}
    return min(ends.values(), key=lambda k: steps[k].train)


def path_of(
    steps: list[Step], best: int, deviances: dict[str, Vector], null_deviances: dict[str, float]
) -> RegularizationPath:
    positions = [np.flatnonzero(step.fit.coefficients) for step in steps]
    values = [step.fit.coefficients[own] for step, own in zip(steps, positions, strict=True)]
    own = {"train": np.array([step.train for step in steps])}
    if steps[0].valid is not None:
        own["valid"] = np.array([step.valid for step in steps])
    return RegularizationPath(
        np.array([step.alpha for step in steps]),
        np.array([step.strength for step in steps]),
        np.cumsum([0, *map(len, positions)]),
        np.concatenate(positions),
        np.concatenate(values),
        own | deviances,
        null_deviances,
        best,
    )
