"""Tables and metrics in H2O's shapes."""

from typing import Any

import pandas as pd

from linkfit.h2o.unsupported import unsupported
from linkfit.metrics.criteria import CRITERIA
from linkfit.metrics.metrics import Metrics

# These accessors have one name in H2O and another in linkfit.
RENAMED = {
    "giniCoef": "gini",
    "pr_auc": "aucpr",
    "null_dof": "null_degrees_of_freedom",
    "residual_dof": "residual_degrees_of_freedom",
}
# Each of these accessors, in lower case, reads a column of the table of metrics by threshold.
AT_THRESHOLDS = {name.lower(): name for name in CRITERIA} | {"mcc": "absolute_mcc", "sensitivity": "recall"}


class H2OTwoDimTable:
    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data

    def as_data_frame(self) -> pd.DataFrame:
        return self._data.copy()

    @property
    def col_header(self) -> list[str]:
        return list(self._data.columns)

    @property
    def cell_values(self) -> list[tuple[Any, ...]]:
        return list(self._data.itertuples(index=False, name=None))

    def show(self) -> None:
        print(self)

    def __getitem__(self, column: str | int) -> list[Any]:
        return (self._data.iloc[:, column] if isinstance(column, int) else self._data[column]).tolist()

    def __repr__(self) -> str:
        return self._data.to_string()


class ConfusionMatrix(H2OTwoDimTable):
    @property
    def table(self) -> H2OTwoDimTable:
        return self

    def to_list(self) -> list[list[float]]:
        return self._data.iloc[:, :-1].to_numpy().tolist()


def in_h2o_shape(value: Any) -> Any:
    """Wrap the tables and metrics that a native accessor returns, alone or by set of rows."""
    if isinstance(value, dict) and value and set(value) <= {"train", "valid", "xval"}:
        return {name: in_h2o_shape(item) for name, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return ConfusionMatrix(value) if value.index.name == "actual" else H2OTwoDimTable(value)
    return H2OModelMetrics(value) if isinstance(value, Metrics) else value


def at_thresholds(metrics: Metrics, criterion: str, thresholds: list[float] | None = None) -> list[list[float]]:
    """List [threshold, value] pairs: at the best threshold, or at the stored ones nearest those given."""
    table = metrics.by_threshold()
    wanted = thresholds or [metrics.best_row(criterion)["threshold"]]
    rows = [abs(table["threshold"] - threshold).argmin() for threshold in wanted]
    return [[float(table["threshold"][row]), float(table[criterion][row])] for row in rows]


class H2OModelMetrics:
    def __init__(self, native: Metrics) -> None:
        self.native = native

    def show(self) -> None:
        print(self)

    def __getitem__(self, name: str) -> float:
        return self.native[name]

    def __getattr__(self, name: str) -> Any:
        if name.lower() in AT_THRESHOLDS:
            return lambda thresholds=None: at_thresholds(self.native, AT_THRESHOLDS[name.lower()], thresholds)
        native_name = RENAMED.get(name, name)
        if name.startswith("_") or name == "native" or not hasattr(self.native, native_name):
            raise unsupported("H2OModelMetrics", name)
        return lambda *arguments, **options: in_h2o_shape(getattr(self.native, native_name)(*arguments, **options))

    def __repr__(self) -> str:
        return repr(self.native)
