"""The sums over rows from which metrics follow. They add up over shards, and over the folds of a cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array, on_host
from linkfit.columns.summaries import Moments
from linkfit.engine.cpu.formulas import evaluated
from linkfit.engine.executors.base import Shards, combine
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily, Family, Totals
from linkfit.families.classes import indicators
from linkfit.families.tweedie import MOST_EVALUATIONS, Tweedie, UnitDensity
from linkfit.metrics import ranking
from linkfit.metrics.metrics import Metrics
from linkfit_scorer.model.responses import Response

Sums = dict[str, Any]
CustomMetric = Callable[[Array, Array, Array], float]

MOST_SORTED = 10_000_000  # rows; for more, AUC comes from a histogram
_BLOCK_ROWS = 32_768
_BLOCK_VALUES = 100_000  # of many classes, whose temporaries then stay in cache
_HIT_RANKS = 10


@dataclass(frozen=True)
class Complexity:
    """What a model has estimated from its rows."""

    coefficients: float  # with smooths counted by their effective degrees of freedom
    intercepts: int
    extra: int = 0  # other estimated parameters that AIC counts


@dataclass(frozen=True)
class MetricSums:
    """Calling it on some rows gives their sums, and `metrics` turns the total of those into metrics."""

    family: Family
    response: Response
    is_sorted: bool = True  # whether the AUC comes from sorting the rows, and not from a histogram
    custom: CustomMetric | None = None

    @np.errstate(all="ignore")
    def __call__(self, y: Array, weights: Array | None, eta: Array) -> Sums:
        """`eta` is (predictors, rows)."""
        block_rows = min(_BLOCK_ROWS, 1 + _BLOCK_VALUES // len(eta)) if self.is_sorted else len(y)
        total: Any = None
        for start in range(0, len(y), block_rows):
            rows = slice(start, start + block_rows)
            total = combine(total, self._block(y[rows], None if weights is None else weights[rows], eta[:, rows]))
        return total

    def metrics(self, sums: Sums, complexity: Complexity) -> Metrics:
        """`sums` must also hold "null_deviance"."""
        observed = sums["response"]
        classes = self.response.classes
        weight = observed.weight
        deviance = max(float(sums["deviance"]), 0.0)
        mse = float(sums["squared"]) / weight
        loglikelihood = self.family.loglikelihood(Totals(observed.count, weight, deviance, float(sums["constant"])))
        parameters = complexity.coefficients + self.family.likelihood_parameters + complexity.extra
        numbers = {
            "nobs": observed.count,
            "mse": mse,
            "rmse": math.sqrt(mse),
            "r2": 1 - mse * weight / observed.squares if observed.squares else math.nan,
            "null_deviance": float(sums["null_deviance"]),
            "residual_deviance": deviance,
            "mean_residual_deviance": deviance / weight,
            "null_degrees_of_freedom": observed.count - complexity.intercepts,
            "residual_degrees_of_freedom": observed.count - complexity.coefficients,
            "loglikelihood": loglikelihood,
            "aic": 2 * (parameters - loglikelihood),
        }
        tables: dict[str, dict[str, Array]] = {}
        if classes:
            of_classes, tables = (
                ranking.summarize(sums["ranked"]) if "ranked" in sums else _by_class(sums, len(classes))
            )
            numbers |= {"logloss": deviance / (2 * weight), **of_classes}
        else:
            numbers["mae"] = float(sums["absolute"]) / weight
            numbers["rmsle"] = math.sqrt(float(sums["squared_log"]) / weight)
        if self.custom:
            numbers["custom"] = float(self.custom(*sums["rows"].joined()))
        return Metrics(numbers, tables, classes)

    def _block(self, y: Array, given_weights: Array | None, eta: Array) -> Sums:
        family = self.family
        weights = np.ones_like(y) if given_weights is None else given_weights
        weight = float(weights.sum())
        mean = float(weights @ y) / weight
        sums: Sums = {
            "response": Moments(len(y), weight, mean, float(weights @ (y - mean) ** 2)),
            "constant": family.likelihood_constant(y, weights),
        }
        if isinstance(family, ExponentialFamily):
            losses, predicted = evaluated(_LossAndMean(family), y, eta[0])
            sums["deviance"] = 2 * (weights @ losses)
            error = y - predicted
            sums["squared"] = weights @ (error * error)
            if self.response.classes:
                rank = ranking.keep if self.is_sorted else ranking.histogram
                sums["ranked"] = rank(np.minimum(predicted, 1.0), y, given_weights)
            else:
                sums["absolute"] = weights @ abs(error)
                sums["squared_log"] = weights @ np.log((1 + y) / (1 + predicted)) ** 2
        else:
            sums["deviance"] = deviance_of(family, y, weights, eta)
            predicted = self._add_classes(sums, y, weights, eta)
        if self.custom:
            sums["rows"] = ranking.Kept(((y, predicted, weights),))
        return sums

    def _add_classes(self, sums: Sums, y: Array, weights: Array, eta: Array) -> Array:
        count = len(self.response.classes)
        shared = [eta[0] - self.response.thresholds[0]] if self.family.has_thresholds else list(eta)  # type: ignore[union-attr]
        label, by_class = self.response.predict(shared)
        probabilities = np.stack(list(by_class))
        of_actual_class = (probabilities * indicators(y, count)).sum(axis=0)
        sums["squared"] = weights @ (1 - of_actual_class) ** 2
        sums["confusion"] = np.bincount((y * count + label).astype(np.int64), weights, count * count)
        sums["ranks"] = np.bincount((probabilities > of_actual_class).sum(axis=0), weights, count)
        return probabilities.T


@dataclass(frozen=True)
class _LossAndMean:
    family: ExponentialFamily

    def __call__(self, y: Array, eta: Array) -> tuple[Array, Array]:
        losses, _ = self.family.loss_and_score(y, eta[None, None])
        return losses[0], self.family.link.mean(eta).mu


@np.errstate(all="ignore")
def deviance_of(family: Family, y: Array, weights: Array | None, eta: Array) -> Any:
    losses = family.loss_and_score(y, eta[None])[0][0]
    return 2 * (losses.sum() if weights is None else weights @ losses)


def likelihood_constant(
    family: Tweedie, dispersion: float, y: Array, weights: Array | None, eta: Array, spline: UnitDensity | None = None
) -> float:
    """A Tweedie model's constant depends on the dispersion, and so needs a pass of its own."""
    densities = family.log_saturated(on_host(y), dispersion, spline)
    return float(densities.sum() if weights is None else on_host(weights) @ densities)


def constant_of_shards(family: Tweedie, dispersion: float, shards: Shards[Shard]) -> float:
    """Where each shard has so many distinct responses that it would interpolate, one spline serves them all."""
    ranges = list(shards.each(_range_to_interpolate)) if len(shards) > 1 else [()]
    spline = family.density_spline(np.min(ranges), np.max(ranges), dispersion) if all(ranges) else None
    return shards.sum(lambda shard: likelihood_constant(family, dispersion, shard.y, shard.weights, shard.y, spline))


def _range_to_interpolate(shard: Shard) -> tuple[float, ...]:
    y = on_host(shard.y)
    positive = y[y > 0]
    return (positive.min(), positive.max()) if len(np.unique(positive)) > MOST_EVALUATIONS else ()


def _by_class(sums: Sums, count: int) -> tuple[dict[str, float], dict[str, dict[str, Array]]]:
    confusion = sums["confusion"].reshape(count, count)
    actual = confusion.sum(axis=1)
    numbers = {
        "misclassification": float(1 - confusion.trace() / actual.sum()),
        "mean_per_class_error": float(1 - (confusion.diagonal()[actual > 0] / actual[actual > 0]).mean()),
    }
    hits = np.cumsum(sums["ranks"])[:_HIT_RANKS] / actual.sum()
    return numbers, {
        "confusion": {"weights": confusion},
        "hit_ratios": {"k": np.arange(len(hits)) + 1, "hit_ratio": hits},
    }
