"""The sums over rows from which metrics follow. They add up over shards, and over the folds of a cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array, on_host
from linkfit.columns.summaries import Moments
from linkfit.engine.executors.base import combine
from linkfit.families.base import ExponentialFamily, Family, Totals
from linkfit.families.classes import indicators
from linkfit.families.tweedie import Tweedie
from linkfit.metrics import ranking
from linkfit.metrics.metrics import Metrics
from linkfit_scorer.model.responses import Response

Sums = dict[str, Any]
CustomMetric = Callable[[Array, Array, Array], float]

MOST_SORTED = 10_000_000  # rows; for more, AUC comes from a histogram
_BLOCK_ROWS = 32_768
_HIT_RANKS = 10


@dataclass(frozen=True)
class MetricSums:
    family: Family
    response: Response
    is_sorted: bool = True
    keeps_rows: bool = False  # for a custom metric

    @np.errstate(all="ignore")
    def __call__(self, y: Array, weights: Array | None, eta: Array) -> Sums:
        """`eta` is (predictors, rows)."""
        total: Any = None
        for start in range(0, len(y), _BLOCK_ROWS if self.is_sorted else len(y)):
            rows = slice(start, start + _BLOCK_ROWS if self.is_sorted else None)
            total = combine(total, self._block(y[rows], None if weights is None else weights[rows], eta[:, rows]))
        return total

    def _block(self, y: Array, given: Array | None, eta: Array) -> Sums:
        family, weights = self.family, np.ones_like(y) if given is None else given
        weight = float(weights.sum())
        mean = float(weights @ y) / weight
        sums: Sums = {
            "response": Moments(len(y), weight, mean, float(weights @ (y - mean) ** 2)),
            "deviance": deviance_of(family, y, weights, eta),
            "constant": family.likelihood_constant(y, weights),
        }
        if isinstance(family, ExponentialFamily):
            predicted = family.link.mean(eta[0]).mu
            error = y - predicted
            sums["squared"] = weights @ (error * error)
            if self.response.classes:
                sums["ranked"] = (ranking.keep if self.is_sorted else ranking.histogram)(
                    np.minimum(predicted, 1.0), y, given
                )
            else:
                sums["absolute"] = weights @ abs(error)
                sums["squared_log"] = weights @ np.log((1 + y) / (1 + predicted)) ** 2
        else:
            predicted = self._add_classes(sums, y, weights, eta)
        if self.keeps_rows:
            sums["rows"] = ranking.Kept(((y, predicted, weights),))
        return sums

    def _add_classes(self, sums: Sums, y: Array, weights: Array, eta: Array) -> Array:
        count = len(self.response.classes)
        shared = [eta[0] - self.response.thresholds[0]] if self.family.has_thresholds else list(eta)  # type: ignore[union-attr]
        label, by_class = self.response.predict(shared, np)
        probabilities = np.stack(list(by_class))
        own = (probabilities * indicators(y, count)).sum(axis=0)
        sums["squared"] = weights @ (1 - own) ** 2
        sums["confusion"] = np.bincount((y * count + label).astype(np.int64), weights, count * count)
        sums["ranks"] = np.bincount((probabilities > own).sum(axis=0), weights, count)
        return probabilities.T


@np.errstate(all="ignore")
def deviance_of(family: Family, y: Array, weights: Array | None, eta: Array) -> Any:
    losses = family.loss_and_score(y, eta[None])[0][0]
    return 2 * (losses.sum() if weights is None else weights @ losses)


def likelihood_constant(family: Tweedie, dispersion: float, y: Array, weights: Array | None, eta: Array) -> float:
    """A Tweedie model's needs the dispersion, and so a pass of its own."""
    densities = family.log_saturated(on_host(y), dispersion)
    return float(densities.sum() if weights is None else on_host(weights) @ densities)


@dataclass(frozen=True)
class Complexity:
    """What a model has complexity on its fit."""

    coefficients: float
    intercepts: int
    extra: int = 0  # other estimated parameters that AIC counts


def finish(sums: Sums, metric_sums: MetricSums, complexity: Complexity, custom: CustomMetric | None = None) -> Metrics:
    """`sums` must also hold "null_deviance"."""
    response, classes, family = sums["response"], metric_sums.response.classes, metric_sums.family
    weight, deviance = response.weight, max(float(sums["deviance"]), 0.0)
    mse = float(sums["squared"]) / weight
    loglikelihood = family.loglikelihood(Totals(response.count, weight, deviance, float(sums["constant"])))
    numbers = {
        "nobs": response.count,
        "mse": mse,
        "rmse": math.sqrt(mse),
        "r2": 1 - mse * weight / response.squares if response.squares else math.nan,
        "null_deviance": float(sums["null_deviance"]),
        "residual_deviance": deviance,
        "mean_residual_deviance": deviance / weight,
        "null_degrees_of_freedom": response.count - complexity.intercepts,
        "residual_degrees_of_freedom": response.count - complexity.coefficients,
        "loglikelihood": loglikelihood,
        "aic": 2 * (complexity.coefficients + family.likelihood_parameters + complexity.extra - loglikelihood),
    }
    tables: dict[str, dict[str, Array]] = {}
    if not classes:
        numbers |= {"mae": float(sums["absolute"]) / weight, "rmsle": math.sqrt(float(sums["squared_log"]) / weight)}
    else:
        more, tables = ranking.summarize(sums["ranked"]) if "ranked" in sums else _by_class(sums, len(classes))
        numbers |= {"logloss": deviance / (2 * weight), **more}
    if custom:
        numbers["custom"] = float(custom(*sums["rows"].joined()))
    return Metrics(numbers, tables, classes)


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
