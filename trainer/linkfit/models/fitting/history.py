"""The scoring history of a fit, and early stopping by a metric."""

import time
from dataclasses import dataclass, field
from typing import Any

from linkfit.engine.loss import Point
from linkfit.metrics.metrics import has_stalled
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.results import bare_record, training_metrics, validation_metrics
from linkfit.progress import report
from linkfit.results.record import Table

_SHOWN = ("mean_residual_deviance", "rmse", "mae", "r2", "logloss", "auc", "aucpr", "misclassification", "custom")


@dataclass
class History:
    problem: Problem
    rows: list[dict[str, Any]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)

    def watch(self, point: Point, objective: float) -> bool:
        report(f"Iteration {len(self.rows) + 1}")
        return self.add(point, {"iteration": len(self.rows) + 1, "objective": objective})

    def add(self, point: Point, row: dict[str, Any]) -> bool:
        """Whether the stopping metric has stalled."""
        problem, params = self.problem, self.problem.params
        row["deviance_train"] = 2 * point.value / (problem.loss.multiplier * problem.weight)
        row["duration"] = time.monotonic() - problem.training.started
        self.rows.append(row)
        if not (params.score_each_iteration or params.stopping_rounds):
            return False
        record = bare_record(problem, point.coefficients)
        sets = {"train": training_metrics(problem, record)} | validation_metrics(problem.training, record)
        for name, metrics in sets.items():
            prefix = "training" if name == "train" else "validation"
            row |= {f"{prefix}_{metric}": metrics[metric] for metric in _SHOWN if metric in metrics.numbers}
        metric = "deviance" if params.stopping_metric == "AUTO" else params.stopping_metric
        self.scores.append(sets.get("valid", sets["train"])[metric])
        return has_stalled(self.scores, metric, params.stopping_rounds, params.stopping_tolerance)

    def table(self) -> Table:
        return {name: [row[name] for row in self.rows] for name in (self.rows[0] if self.rows else ())}
