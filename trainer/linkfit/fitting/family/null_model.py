"""The model with only intercepts and the offset. It is where fits start, and what they are measured against."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import CoefficientMap, Entries
from linkfit.engine.executors.base import Shards
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import Layout, Shard
from linkfit.families.base import ExponentialFamily, Family
from linkfit.fitting.data import Data
from linkfit.fitting.separation import crosses_pole, is_separating
from linkfit.penalties.lasso import no_penalty
from linkfit.solvers.inner import cholesky_or_admm
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton
from linkfit.solvers.stopping import Stopping
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_LEAST_SHARE = 1e-10  # for a class or a count that a fold's rows lack
_LEAST_SPREAD = 1e-12  # beside the squared intercepts, for a response that is constant to rounding


@dataclass(frozen=True)
class NullModel:
    intercepts: Vector
    deviance: float
    mean: float  # of the response
    curvature: float  # of a typical row's loss
    spread: float  # the deviance per unit of weight, or a stand-in if that is 0


class _Guesses(NamedTuple):
    intercepts: list[Vector]  # to try in turn
    mean: float
    curvature: float


def fit_null(data: Data, family: Family) -> NullModel:
    has_offset = data.design.roles.offset is not None
    loss = ShardedLoss(data.shards.map(Shard.without_columns), _intercept_map(family), family, 1 / data.weight)
    if isinstance(family, ExponentialFamily):
        guesses = _from_mean(loss.shards, family, data.weight, has_offset)
    else:
        guesses = _from_shares(loss.shards, family, data.weight, len(data.design.classes))
    intercepts, value = _first_in_range(loss, guesses.intercepts, family)

    has_closed_form = isinstance(family, ExponentialFamily) and family.has_closed_form_null
    if has_offset and not has_closed_form:
        intercepts, value = _by_newton(loss, family, intercepts, value)
    spread = max(2 * value, _LEAST_SPREAD * guesses.curvature * float(intercepts @ intercepts)) or 1.0
    if not data.design.has_intercept:
        intercepts = np.zeros(len(intercepts))
        value = float(loss.values([intercepts])[0])
    return NullModel(loss.raw(intercepts)[:, 0], 2 * value * data.weight, guesses.mean, guesses.curvature, spread)


def _intercept_map(family: Family) -> CoefficientMap:
    """Each linear predictor has an intercept, except a multinomial's first, which stays 0."""
    predictors = np.arange(1 if family.has_slopes_by_class else 0, family.predictors)
    entries = Entries(predictors, np.arange(len(predictors)), np.ones(len(predictors)))
    return CoefficientMap.of(Layout(), family.predictors, entries, len(predictors))


def _first_in_range(loss: ShardedLoss, guesses: list[Vector], family: Family) -> tuple[Vector, float]:
    for intercepts in guesses:
        value = float(loss.values([intercepts])[0])
        if math.isfinite(value):
            return intercepts, value
    raise DataError(f"No mean in the range of family {quote(family.name)} fits the response. Try another link.")


def _by_newton(loss: ShardedLoss, family: Family, intercepts: Vector, value: float) -> tuple[Vector, float]:
    stop = Stopping(
        unit=math.sqrt(2 * abs(value)) or 1.0,
        is_separating=partial(is_separating, loss, family) if family.can_separate else None,
        crosses_pole=partial(crosses_pole, loss) if family.can_cross_pole else None,
    )
    (start,) = loss.at([intercepts])
    fit = Newton(cholesky_or_admm, MODERATE_HESSIAN).minimize(loss, no_penalty(len(intercepts)), start, stop)
    return fit.coefficients, fit.point.value


def _from_shares(shards: Shards[Shard], family: Any, weight: float, classes: int) -> _Guesses:
    shares = np.maximum(shards.sum(partial(_class_weights, classes=classes)) / weight, _LEAST_SHARE)
    return _Guesses([family.null_intercepts(shares / shares.sum())], math.nan, 1 / classes)


def _class_weights(shard: Shard, classes: int) -> Array:
    if not len(shard):
        return shard.backend.zeros((classes,))
    weights = np.ones_like(shard.y) if shard.weights is None else shard.weights
    return np.bincount(shard.y.astype(np.int64), weights, classes)


@np.errstate(all="ignore")
def _from_mean(shards: Shards[Shard], family: ExponentialFamily, weight: float, has_offset: bool) -> _Guesses:
    """Each guess is link(mean), less a typical offset. The last ignores the offset."""
    mean, mean_offset, mean_exposure = shards.sum(_weighted_sums) / weight
    link_lowest, link_highest = family.link.bounds
    family_lowest, family_highest = family.mean_bounds
    lowest = max(family_lowest, link_lowest)
    highest = min(family_highest, link_highest)
    eta = family.link(np.clip(mean, lowest + _LEAST_SHARE if mean <= lowest else lowest, highest - _LEAST_SHARE))

    is_rate = family.link.traits.is_logarithm and 0 < mean_exposure < np.inf
    offsets = [np.log(mean_exposure) if is_rate else mean_offset]
    exceeds_family = link_lowest < family_lowest or link_highest > family_highest
    can_leave_range = exceeds_family or family.link.traits.needs_positive_eta
    if has_offset and can_leave_range:  # With one of the extreme offsets, every row may stay within it.
        ranges = np.array([ends for ends in shards.each(_offset_range) if ends])
        offsets += [ranges.min(), ranges.max()]

    _, curvatures = next(family.curvature(np.zeros(1), np.array([[eta]]), True))
    curvature = float(curvatures[0]) if 0 < curvatures[0] < math.inf else 1.0
    return _Guesses([np.array([eta - offset]) for offset in [*offsets, 0.0]], float(mean), curvature)


@np.errstate(all="ignore")
def _weighted_sums(shard: Shard) -> Array:
    """Return those of the response, of the offset, and of the offset's exponential."""
    weights = np.ones_like(shard.y) if shard.weights is None else shard.weights
    if shard.offset is None:
        return np.array([float(weights @ shard.y), 0.0, float(weights.sum())])
    return np.array([float(weights @ values) for values in (shard.y, shard.offset, np.exp(shard.offset))])


def _offset_range(shard: Shard) -> tuple[float, ...]:
    return (float(shard.offset.min()), float(shard.offset.max())) if shard.offset is not None and len(shard) else ()
