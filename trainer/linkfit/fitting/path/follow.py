"""Follows the path of one alpha down its lambdas, as far as the stopping rules let it go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linkfit.engine.loss import Point, ShardedLoss
from linkfit.fitting.objective import Objective
from linkfit.fitting.path.history import History
from linkfit.fitting.path.points import PathPoint
from linkfit.fitting.plan import Plan
from linkfit.fitting.training import HeldOut
from linkfit.parameters import GLMParams
from linkfit.penalties.sequence import PenaltySequence
from linkfit.progress import report, warn
from linkfit.solvers.stopping import Outcome

# Early stopping ends a path when so many lambdas in a row gain less than this share of the deviance.
_STALE_LAMBDAS = 5
_LEAST_GAIN = 1e-4
_FIRST_GAIN = 0.01  # A ridge path starts flat, so it must gain this much first.


def held_out_deviance(objective: Objective, rows: HeldOut) -> ShardedLoss:
    """Return a loss whose value is the deviance of these rows, per unit of weight."""
    design = objective.design
    design = design if design.roles == rows.roles else replace(design, roles=rows.roles)
    shards = rows.chunks.map(design.shard)
    weight = shards.sum(lambda shard: len(shard) if shard.weights is None else float(shard.weights.sum()))
    return ShardedLoss(shards, objective.loss.coefficient_map, objective.family, 2 / weight)


@dataclass(frozen=True, eq=False)
class PathFollower:
    params: GLMParams
    objective: Objective
    plan: Plan
    history: History
    validation: ShardedLoss | None  # from `held_out_deviance`

    def follow(self, alpha: float, lambdas: Sequence[float], start: Point) -> list[PathPoint]:
        objective = self.objective
        plan = self.plan
        penalties = PenaltySequence(partial(objective.penalty, alpha), lambdas)
        runs = plan.path(objective, penalties, start)
        points: list[PathPoint] = []
        is_slope = objective.index.columns > 0
        self.history.scores.clear()
        for run, fits in enumerate(runs):
            vectors = [fit.coefficients for fit in fits]
            validation_deviances = self.validation.values(vectors).tolist() if self.validation else [None] * len(fits)
            for fit, validation_deviance in zip(fits, validation_deviances, strict=True):
                k = len(points)
                active = int(np.count_nonzero((fit.coefficients != 0) & is_slope))
                if points and active > (self.params.max_active_predictors or active):
                    return points
                row = {
                    "alpha": alpha,
                    "lambda": lambdas[k],
                    "predictors": active,
                    "objective": penalties[k].objective(fit.point),
                }
                if validation_deviance is not None:
                    row["deviance_valid"] = validation_deviance
                has_stalled = self.history.add(fit.point, row)
                points.append(PathPoint(alpha, lambdas[k], fit.bare(), run, row["deviance_train"], validation_deviance))
                if has_stalled or (self.params.lambda_search and self.params.early_stopping and _has_levelled(points)):
                    return points
            report(f"Lambda {len(points)} of {len(lambdas)}", len(points) / len(lambdas))
            if plan.limits.is_late and len(points) < len(lambdas):
                warn(f"The path {Outcome.TIME.value} after {len(points)} of {len(lambdas)} lambdas.")
                break
        return points


def _has_levelled(points: list[PathPoint]) -> bool:
    if len(points) <= _STALE_LAMBDAS:
        return False
    recent = np.array([point.training_deviance for point in points[-_STALE_LAMBDAS - 1 :]])
    has_begun = points[-1].training_deviance < points[0].training_deviance * (1 - _FIRST_GAIN)
    if has_begun and (-np.diff(recent) < _LEAST_GAIN * recent[:-1]).all():
        return True
    held_out = [point.validation_deviance for point in points if point.validation_deviance is not None]
    return bool(held_out) and min(held_out[-_STALE_LAMBDAS:]) >= min(held_out[:-_STALE_LAMBDAS])
