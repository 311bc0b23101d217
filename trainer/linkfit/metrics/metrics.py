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


def _canonical_name(metric: str) -> str:
    return _SYNONYMS.get(metric.lower(), metric.lower())


class _Getter(Protocol):
    def __call__(self, train: bool = False, valid: bool = False, xval: bool = False) -> Any: ...


class _Metric:
    """Acts as a method that returns the metric it is named for, or else what `read` gives."""

    def __init__(self, read: Callable[["Metrics"], Any] | None = None) -> None:
        self._read = read

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: "HasMetrics", owner: type | None = None) -> _Getter:
        read = self._read or self._read_by_name

        def get(train: bool = False, valid: bool = False, xval: bool = False) -> Any:
            return instance._for_sets(read, train, valid, xval)

        return get

    def _read_by_name(self, metrics: "Metrics") -> float:
        return metrics[self._name]


class HasMetrics(ABC):
    """On a model, `valid=True` or `xval=True` picks the set of rows. Asking for several gives a dict."""

    nobs = _Metric()
    mse = _Metric()
    rmse = _Metric()
    mae = _Metric()
    rmsle = _Metric()
    r2 = _Metric()

    null_deviance = _Metric()
    residual_deviance = _Metric()
    mean_residual_deviance = _Metric()
    null_degrees_of_freedom = _Metric()
    residual_degrees_of_freedom = _Metric()
    loglikelihood = _Metric()
    aic = _Metric()

    logloss = _Metric()
    auc = _Metric()
    aucpr = _Metric()
    gini = _Metric()
    kolmogorov_smirnov = _Metric()
    auc_error_bound = _Metric()
    misclassification = _Metric()
    mean_per_class_error = _Metric()

    custom_metric_value = _Metric(lambda metrics: metrics["custom"])
    gains_lift = _Metric(lambda metrics: data_frame(metrics.table("gains_lift")))
    hit_ratio_table = _Metric(lambda metrics: data_frame(metrics.table("hit_ratios")))
    thresholds = _Metric(lambda metrics: data_frame(metrics.by_threshold()))
    max_criteria = _Metric(lambda metrics: data_frame(metrics.best_thresholds()))

    def confusion_matrix(self, train: bool = False, valid: bool = False, xval: bool = False, metric: str = "f1") -> Any:
        """Tabulate actual classes by predicted ones. Two classes are split at the best threshold for `metric`."""
        return self._for_sets(lambda metrics: metrics.confusion(metric), train, valid, xval)

    def find_threshold_by_max_metric(
        self, metric: str, train: bool = False, valid: bool = False, xval: bool = False
    ) -> Any:
        return self._for_sets(lambda metrics: float(metrics.best_row(metric)["threshold"]), train, valid, xval)

    @abstractmethod
    def _for_sets(self, read: Callable[["Metrics"], Any], train: bool, valid: bool, xval: bool) -> Any:
        """Apply `read` to the metrics of each set of rows that is asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Metrics(HasMetrics):
    """Holds the metrics of one set of rows. A table maps the names of its columns to their values."""

    numbers: dict[str, float]
    tables: dict[str, dict[str, Array]]
    classes: tuple[str, ...]

    def __getitem__(self, metric: str) -> float:
        name = _canonical_name(metric)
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
        """Return the table of thresholds, with a column added for each criterion."""
        table = self.table("thresholds")
        counts = Counts(*(table[name] for name in Counts._fields))
        with np.errstate(all="ignore"):
            return table | {name: formula(counts) for name, formula in CRITERIA.items()}

    def best_row(self, metric: str) -> dict[str, Any]:
        """Return the row of `by_threshold` in which the metric is highest."""
        table = self.by_threshold()
        name = _canonical_name(metric)
        if name not in CRITERIA:
            raise ParameterError(f"{quote(metric)} is not a metric of a threshold. {suggestion(name, CRITERIA)}")
        row = np.fmax(table[name], -1.0).argmax()  # An undefined value counts as -1, so that it never wins.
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
            error_rates = 1 - weights.diagonal() / weights.sum(axis=1)
        names = distinct([*self.classes, "error"])
        columns = dict(zip(names, [*weights.T, error_rates], strict=True))
        return data_frame(columns, list(self.classes)).rename_axis(index="actual", columns="predicted")

    def _for_sets(self, read: Callable[["Metrics"], Any], train: bool, valid: bool, xval: bool) -> Any:
        return read(self)


def data_frame(columns: dict[str, Any], index: Any = None) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, index=index)


def has_stalled(scores: list[float], metric: str, rounds: int, tolerance: float) -> bool:
    """Apply H2O's rule: none of the last `rounds` moving averages of that length beats the one before them."""
    if not rounds or len(scores) < 2 * rounds:
        return False
    sign = -1 if metric.lower() in HIGHER_IS_BETTER else 1
    losses = sign * np.array(scores[-2 * rounds :])
    averages = np.convolve(losses, np.ones(rounds) / rounds, "valid")
    reference = averages[0]
    best_since = averages[1:].min()
    return bool(best_since >= reference - tolerance * abs(reference))
