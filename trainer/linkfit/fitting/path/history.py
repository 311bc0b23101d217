"""The scoring history of a fit, and early stopping by a metric."""

import time
from dataclasses import dataclass, field
from typing import Any

from linkfit.engine.loss import Point
from linkfit.fitting.measure import scoring_record, training_metrics, validation_metrics
from linkfit.fitting.objective import Objective
from linkfit.metrics.metrics import has_stalled
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.results.record import Table

_SHOWN = ("mean_residual_deviance", "rmse", "mae", "r2", "logloss", "auc", "aucpr", "misclassification", "custom")


@dataclass
class History:
    params: GLMParams
    objective: Objective
    rows: list[dict[str, Any]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)  # of the stopping metric

    def watch(self, point: Point, value: float) -> bool:
        """Add a row for one of a solver's iterates, whose objective has this value."""
        report(f"Iteration {len(self.rows) + 1}")
        return self.add(point, {"iteration": len(self.rows) + 1, "objective": value})

    def add(self, point: Point, row: dict[str, Any]) -> bool:
        """Complete the row and keep it. Return whether the stopping metric has stalled."""
        params = self.params
        objective = self.objective
        row["deviance_train"] = objective.mean_deviance(point)
        row["duration"] = time.monotonic() - objective.data.training.started
        self.rows.append(row)
        if not (params.score_each_iteration or params.stopping_rounds):
            return False
        record = scoring_record(params, objective, point.coefficients)
        by_set = {"train": training_metrics(params, objective, record)}
        by_set |= validation_metrics(params, objective.data.training, record)
        for name, metrics in by_set.items():
            prefix = "training" if name == "train" else "validation"
            row |= {f"{prefix}_{metric}": metrics[metric] for metric in _SHOWN if metric in metrics.numbers}
        metric = "deviance" if params.stopping_metric == "AUTO" else params.stopping_metric
        self.scores.append(by_set.get("valid", by_set["train"])[metric])
        return has_stalled(self.scores, metric, params.stopping_rounds, params.stopping_tolerance)

    def table(self) -> Table:
        return {name: [row[name] for row in self.rows] for name in (self.rows[0] if self.rows else ())}
