"""The model with only intercepts and the offset. It is where fits start, and what they are measured against."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import CoefficientMap, Entries
from linkfit.engine.executors.base import Shards
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import Layout, Pair, Shard
from linkfit.families.base import ExponentialFamily
from linkfit.families.links import Log
from linkfit.models.fitting.separation import crosses_pole, is_separating
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import cholesky_or_admm
from linkfit.solvers.stopping import Stopping
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_LEAST_SHARE = 1e-10  # for a class or a count that a fold's rows lack


@dataclass(frozen=True)
class NullModel:
    intercepts: Vector
    deviance: float
    mean: float  # of the response
    curvature: float  # of a typical row's loss
    spread: float  # the deviance per unit of weight, or a stand-in if that is 0 or not finite


def fit_null(
    shards: Shards[Shard], family: Any, classes: int, weight: float, has_intercept: bool, has_offset: bool
) -> NullModel:
    count = family.predictors
    fitted = np.arange(0 if count == classes - 1 or count == 1 else 1, count)  # a multinomial's first stays 0
    basis = CoefficientMap.of(
        Layout(), count, Entries(fitted, np.arange(len(fitted)), np.ones(len(fitted))), len(fitted)
    )
    loss = ShardedLoss(shards.map(Shard.without_columns), basis, family, 1 / weight)
    sums = loss.shards.sum(partial(_sums, classes=0 if count == 1 else classes)) / weight
    if isinstance(family, ExponentialFamily):
        mean, guesses = float(sums[0]), _guesses(loss, family, sums, has_offset)
        curvature = _curvature(family, guesses[-1])
    else:
        shares = np.maximum(sums, _LEAST_SHARE)
        mean, guesses, curvature = math.nan, [family.null_intercepts(shares / shares.sum())], 1 / classes
    is_exact = not has_offset or (isinstance(family, ExponentialFamily) and family.has_closed_form_null)
    for guess in guesses:
        value = float(loss.values([guess])[0])
        if math.isfinite(value):
            break
    else:
        raise DataError(f"No mean in the range of family {quote(family.name)} fits the response. Try another link.")
    if not is_exact:
        stop = Stopping(
            unit=math.sqrt(2 * abs(value)) or 1.0,
            is_separating=partial(is_separating, loss, family) if family.can_separate else None,
            crosses_pole=partial(crosses_pole, loss) if family.can_cross_pole else None,
        )
        fit = Newton(cholesky_or_admm, MODERATE_HESSIAN).minimize(
            loss, Penalty.none(len(guess)), loss.at([guess])[0], stop
        )
        guess, value = fit.coefficients, fit.point.value
    spread = max(2 * value, 1e-12 * curvature * float(guess @ guess)) or 1.0
    if not has_intercept:
        guess, value = np.zeros(len(guess)), float(loss.values([np.zeros(len(guess))])[0])
    return NullModel(loss.raw(guess)[:, 0], 2 * value * weight, mean, curvature, spread)


@np.errstate(all="ignore")
def _sums(shard: Shard, classes: int) -> Array:
    """The weight of each class; or the weighted sums of the response, the offset and its exponential."""
    weights = np.ones_like(shard.y) if shard.weights is None else shard.weights
    if classes:
        return (
            np.bincount(shard.y.astype(np.int64), weights, classes) if len(shard) else shard.backend.zeros((classes,))
        )
    if shard.offset is None:
        return np.array([float(weights @ shard.y), 0.0, float(weights.sum())])
    return np.array([float(weights @ values) for values in (shard.y, shard.offset, np.exp(shard.offset))])


@np.errstate(all="ignore")
def _guesses(loss: ShardedLoss, family: ExponentialFamily, sums: Vector, has_offset: bool) -> list[Vector]:
    """Intercepts to try, best first. The last ignores the offset."""
    mean, mean_offset, mean_exposure = sums
    lowest, highest = (
        max(family.mean_bounds[0], family.link.bounds[0]),
        min(family.mean_bounds[1], family.link.bounds[1]),
    )
    eta = family.link(np.clip(mean, lowest + _LEAST_SHARE if mean <= lowest else lowest, highest - _LEAST_SHARE))
    shifts = [np.log(mean_exposure) if isinstance(family.link, Log) and 0 < mean_exposure < np.inf else mean_offset]
    if has_offset and (
        family.link.bounds[0] < family.mean_bounds[0]
        or family.link.bounds[1] > family.mean_bounds[1]
        or family.link.name == "power"
    ):
        ranges = np.array([one for one in loss.shards.each(_offset_range) if one])
        shifts += [ranges.min(), ranges.max()]
    return [np.array([eta - shift]) for shift in [*shifts, 0.0]]


def _offset_range(shard: Shard) -> tuple[float, ...]:
    return (float(shard.offset.min()), float(shard.offset.max())) if shard.offset is not None and len(shard) else ()


@np.errstate(all="ignore")
def _curvature(family: ExponentialFamily, eta: Vector) -> float:
    curvature = float(next(family.curvature(np.zeros(1), eta[None], True))[1][0])
    return curvature if 0 < curvature < math.inf else 1.0


@dataclass(frozen=True)
class SquaredDistance:
    """Half the squared distance of eta from a constant. Its minimum is a start for a model with no intercept."""

    target: float
    predictors = 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return (eta[:, 0] - self.target) ** 2 / 2, eta - self.target

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        yield (0, 0), np.ones_like(y)
