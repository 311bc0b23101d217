"""What the folds of a cross-validation show on their held-out rows: deviances, metrics and predictions."""

from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.arrays import Vector
from linkfit.columns.roles import FOLD
from linkfit.engine.executors.base import combine
from linkfit.metrics.sums import finish
from linkfit.models.fitting import search
from linkfit.models.fitting.folds import Fold, held_out_chunks
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.results import bare_record, metric_sums_of, training_metrics, with_metrics
from linkfit.models.fitting.training import Training
from linkfit.results.record import Record, Table
from linkfit.results.scoring import ChunkScorer, held_sums


@np.errstate(invalid="ignore")
def pooled(folds: list[Fold]) -> dict[str, Vector]:
    """The deviance of all held-out rows at each step, and its standard error over the folds."""
    deviances, weights = np.array([fold.deviances for fold in folds]), np.array([fold.weight for fold in folds])
    mean = np.average(deviances, axis=0, weights=weights)
    return {
        "xval": mean,
        "xval_se": np.sqrt(np.average((deviances - mean) ** 2, axis=0, weights=weights) / (len(folds) - 1)),
    }


def with_cross_validation(
    record: Record, whole: Problem, folds: list[Fold], steps: list[search.Step], best: int
) -> Record:
    training, params = whole.training, whole.params
    records, total, predictions = [], None, list[Any]()
    for k, fold in enumerate(folds):
        fit = fold.solved(steps, best)
        own, chunks = bare_record(fold.problem, fit.coefficients), held_out_chunks(training, k)
        metric_sums = metric_sums_of(training, own)
        sums = held_sums(own, chunks, training.roles, training.specification.sparse_names, metric_sums)
        assert sums is not None
        total, metrics = (
            combine(total, sums),
            {"valid": finish(sums, metric_sums, own.complexity, params.custom_metric_func)},
        )
        if params.keep_cross_validation_models:
            metrics["train"] = training_metrics(fold.problem, own, held_out=k if fold.problem is whole else None)
        facts = {"iterations": fit.iterations, "outcome": fit.outcome.value}
        records.append(with_metrics(own.adding(facts=facts, actual=record.actual | own.actual), metrics))
        if params.keep_cross_validation_predictions:
            scorer = ChunkScorer(replace(own, threshold=record.threshold).model, training.specification.sparse_names)
            predictions += chunks.each(lambda chunk, scorer=scorer: (chunk.numbers(), scorer(chunk).columns()))  # type: ignore[misc]
    assert total is not None
    tables = {"folds": _summary(records)}
    if predictions:
        tables["holdout_predictions"] = _by_row(training, predictions, np.nan)
    if params.keep_cross_validation_fold_assignment:
        assigned = training.chunks.each(lambda chunk: (chunk.numbers(), {"fold_assignment": chunk.columns[FOLD]}))
        tables["fold_assignment"] = _by_row(training, list(assigned), -1)
    xval = finish(total, metric_sums, record.complexity, params.custom_metric_func)
    return replace(
        record.adding(metrics={"xval": xval}, tables=tables),
        folds=records if params.keep_cross_validation_models else [],
    )


def _summary(records: list[Record]) -> Table:
    names = list(records[0].metrics["valid"].numbers)
    values = np.array([[record.metrics["valid"][name] for name in names] for record in records], float)
    with np.errstate(invalid="ignore"):
        table = {"metric": names, "mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    return table | {f"cv_{k + 1}_valid": row for k, row in enumerate(values)}


def _by_row(training: Training, parts: list[tuple[Any, dict[str, Any]]], blank: float) -> Table:
    """From row numbers and columns of some of the rows, to columns of the whole source."""
    table = {
        name: np.full(training.source_rows, None if values.dtype == object else blank, values.dtype)
        for name, values in parts[0][1].items()
    }
    for numbers, columns in parts:
        for name, values in columns.items():
            table[name][numbers] = values
    return table
