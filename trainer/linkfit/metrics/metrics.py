"""The metrics of one set of rows, and the methods that read them from it or from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from linkfit.arrays import Array
from linkfit.metrics.criteria import CRITERIA, Counts
from linkfit_scorer.errors import ParameterError, StateError
from linkfit_scorer.names import distinct, quote, suggestion

HIGHER_IS_BETTER = frozenset(
    [
        "auc",
        "aucpr",
        "gini",
        "r2",
        "loglikelihood",
        "lift_top_group",
        "kolmogorov_smirnov",
        "custom_increasing",
        *CRITERIA,
    ]
)
_SYNONYMS = {
    "deviance": "mean_residual_deviance",
    "custom_increasing": "custom",
    "pr_auc": "aucpr",
    "mcc": "absolute_mcc",
}


class _Getter(Protocol):
    def __call__(self, train: bool = False, valid: bool = False, xval: bool = False) -> Any: ...


class _Metric:
    """A method that reads the metric of its own name, or what `read` gives."""

    def __init__(self, read: Callable[["Metrics"], Any] | None = None) -> None:
        self._read = read

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: "HasMetrics", kind: type | None = None) -> _Getter:
        def get(train: bool = False, valid: bool = False, xval: bool = False) -> Any:
            return owner._for_sets(self._read or (lambda metrics: metrics[self._name]), train, valid, xval)

        return get


class HasMetrics(ABC):
    """On a model, `valid=True` or `xval=True` picks the set of rows. Asking for several gives a dict."""

    nobs, mse, rmse, mae, rmsle, r2 = _Metric(), _Metric(), _Metric(), _Metric(), _Metric(), _Metric()
    null_deviance, residual_deviance, mean_residual_deviance = _Metric(), _Metric(), _Metric()
    null_degrees_of_freedom, residual_degrees_of_freedom = _Metric(), _Metric()
    loglikelihood, aic, logloss = _Metric(), _Metric(), _Metric()
    auc, aucpr, gini, kolmogorov_smirnov, auc_error_bound = _Metric(), _Metric(), _Metric(), _Metric(), _Metric()
    misclassification, mean_per_class_error = _Metric(), _Metric()
    custom_metric_value = _Metric(lambda metrics: metrics["custom"])
    gains_lift = _Metric(lambda metrics: data_frame(metrics.table("gains_lift")))
    hit_ratio_table = _Metric(lambda metrics: data_frame(metrics.table("hit_ratios")))
    thresholds = _Metric(lambda metrics: data_frame(metrics.by_threshold()))
    max_criteria = _Metric(lambda metrics: data_frame(metrics.best_thresholds()))

    def confusion_matrix(self, train: bool = False, valid: bool = False, xval: bool = False, metric: str = "f1") -> Any:
        """Actual classes by predicted ones. For two classes, at the threshold that is best for `metric`."""
        return self._for_sets(lambda metrics: metrics.confusion(metric), train, valid, xval)

    def find_threshold_by_max_metric(
        self, metric: str, train: bool = False, valid: bool = False, xval: bool = False
    ) -> Any:
        return self._for_sets(lambda metrics: float(metrics.best_row(metric)["threshold"]), train, valid, xval)

    @abstractmethod
    def _for_sets(self, read: Callable[["Metrics"], Any], train: bool, valid: bool, xval: bool) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Metrics(HasMetrics):
    numbers: dict[str, float]
    tables: dict[str, dict[str, Array]]
    classes: tuple[str, ...]

    def __getitem__(self, metric: str) -> float:
        name = _SYNONYMS.get(metric.lower(), metric.lower())
        if name in CRITERIA and "thresholds" in self.tables:
            return float(self.best_row(name)[name])
        if name not in self.numbers:
            raise ParameterError(f"This model has no metric {quote(metric)}. {suggestion(name, self.numbers)}")
        return self.numbers[name]

    def __repr__(self) -> str:
        return "\n".join(f"{name:28} {value:.7g}" for name, value in self.numbers.items())

    def table(self, name: str) -> dict[str, Array]:
        if name not in self.tables:
            raise StateError(f"A model with {len(self.classes) or 'no'} classes has no table of {name}.")
        return self.tables[name]

    def by_threshold(self) -> dict[str, Array]:
        table = self.table("thresholds")
        counts = Counts(*(table[name] for name in Counts._fields))
        with np.errstate(all="ignore"):
            return table | {name: formula(counts) for name, formula in CRITERIA.items()}

    def best_row(self, metric: str) -> dict[str, Any]:
        table, name = self.by_threshold(), _SYNONYMS.get(metric.lower(), metric.lower())
        if name not in CRITERIA:
            raise ParameterError(f"{quote(metric)} is not a metric of a threshold. {suggestion(name, CRITERIA)}")
        row = np.fmax(table[name], -1.0).argmax()
        return {column: values[row] for column, values in table.items()}

    def best_thresholds(self) -> dict[str, list[Any]]:
        rows = {name: self.best_row(name) for name in CRITERIA}
        return {
            "metric": list(rows),
            "threshold": [row["threshold"] for row in rows.values()],
            "value": [row[name] for name, row in rows.items()],
        }

    def confusion(self, metric: str) -> Any:
        if "thresholds" in self.tables:
            row = self.best_row(metric)
            weights = np.array([[row["tn"], row["fp"]], [row["fn"], row["tp"]]])
        else:
            weights = self.table("confusion")["weights"]
        with np.errstate(invalid="ignore"):
            errors = 1 - weights.diagonal() / weights.sum(axis=1)
        columns = dict(zip(distinct([*self.classes, "error"]), [*weights.T, errors], strict=True))
        return data_frame(columns, list(self.classes)).rename_axis(index="actual", columns="predicted")

    def _for_sets(self, read: Callable[["Metrics"], Any], train: bool, valid: bool, xval: bool) -> Any:
        return read(self)


def data_frame(columns: dict[str, Any], index: Any = None) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, index=index)


def has_stalled(scores: list[float], metric: str, rounds: int, tolerance: float) -> bool:
    """H2O's rule: none of the last `rounds` moving averages of that length beat the one before them."""
    if not rounds or len(scores) < 2 * rounds:
        return False
    signed = np.array(scores[-2 * rounds :]) * (-1 if metric.lower() in HIGHER_IS_BETTER else 1)
    averages = np.convolve(signed, np.ones(rounds) / rounds, "valid")
    return bool(averages[1:].min() >= averages[0] - tolerance * abs(averages[0]))
