"""What the folds of a cross-validation show on their held-out rows: deviances, metrics and predictions."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.roles import FOLD
from linkfit.data.chunk import Chunk
from linkfit.engine.executors.base import combine
from linkfit.fitting.measure import metric_sums_for, scored_sums, scoring_record, training_metrics, with_metrics
from linkfit.fitting.training import Training
from linkfit.fitting.validation.fold import Fold, held_out_rows
from linkfit.parameters import GLMParams
from linkfit.results.record import Record, Table
from linkfit.results.scoring import ChunkScorer
from linkfit.solvers.stopping import Fit

NumberedRows = tuple[Array, dict[str, Any]]  # some rows' numbers in the source, and their columns


@np.errstate(invalid="ignore")
def pooled_deviances(folds: list[Fold]) -> dict[str, Vector]:
    """Return the deviance of all held-out rows at each point of the path, and its standard error over the folds."""
    deviances = np.array([fold.held_out_deviances for fold in folds])
    weights = np.array([fold.held_out_weight for fold in folds])
    mean = np.average(deviances, axis=0, weights=weights)
    variance = np.average((deviances - mean) ** 2, axis=0, weights=weights)
    return {"xval": mean, "xval_se": np.sqrt(variance / (len(folds) - 1))}


def with_cross_validation(
    params: GLMParams, record: Record, training: Training, solved: list[tuple[Fold, Fit]]
) -> Record:
    """`solved` has each fold with its fit at the chosen lambda."""
    fold_records = []
    pooled_sums = None
    predictions: list[NumberedRows] = []
    for number, (fold, fit) in enumerate(solved):
        of_fold = scoring_record(params, fold.objective, fit.coefficients)
        rows = held_out_rows(training, number, fold.objective)
        metric_sums = metric_sums_for(params, training, of_fold)
        sums = scored_sums(training, rows, of_fold, metric_sums)
        pooled_sums = combine(pooled_sums, sums)
        metrics = {"valid": metric_sums.metrics(sums, of_fold.complexity)}
        if params.keep_cross_validation_models:
            has_all_rows = fold.objective.data.training is training
            metrics["train"] = training_metrics(params, fold.objective, of_fold, number if has_all_rows else None)
        facts = {"iterations": fit.iterations, "outcome": fit.outcome.value}
        fold_records.append(with_metrics(of_fold.adding(facts=facts, actual=record.actual | of_fold.actual), metrics))
        if params.keep_cross_validation_predictions:
            model = replace(of_fold, threshold=record.threshold).model
            predictions += rows.chunks.each(
                partial(_predicted, ChunkScorer(model, training.specification.sparse_columns))
            )

    source_count = training.rows.source_count
    tables = {"folds": _metrics_by_fold(fold_records)}
    if predictions:
        tables["holdout_predictions"] = _for_all_rows(source_count, predictions, blank=np.nan)
    if params.keep_cross_validation_fold_assignment:
        tables["fold_assignment"] = _for_all_rows(source_count, list(training.rows.chunks.each(_assigned)), blank=-1)
    assert pooled_sums is not None
    record = record.adding(metrics={"xval": metric_sums.metrics(pooled_sums, record.complexity)}, tables=tables)
    return replace(record, folds=fold_records if params.keep_cross_validation_models else [])


def _predicted(scorer: ChunkScorer, chunk: Chunk) -> NumberedRows:
    return chunk.row_positions(), scorer(chunk).columns()


def _assigned(chunk: Chunk) -> NumberedRows:
    return chunk.row_positions(), {"fold_assignment": chunk.columns[FOLD]}


def _metrics_by_fold(records: list[Record]) -> Table:
    names = list(records[0].metrics["valid"].numbers)
    values = np.array([[record.metrics["valid"][name] for name in names] for record in records], float)
    with np.errstate(invalid="ignore"):
        table = {"metric": names, "mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    return table | {f"cv_{k + 1}_valid": row for k, row in enumerate(values)}


def _for_all_rows(count: int, parts: list[NumberedRows], blank: float) -> Table:
    """Put the parts into columns of the whole source, with `blank` in the rows that were not used."""
    _, first_columns = parts[0]
    table = {
        name: np.full(count, None if values.dtype == object else blank, values.dtype)
        for name, values in first_columns.items()
    }
    for numbers, columns in parts:
        for name, values in columns.items():
            table[name][numbers] = values
    return table
