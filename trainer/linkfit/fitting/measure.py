"""From coefficients to a record that can score, and that record's metrics on the training and validation rows."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Vector
from linkfit.families.tweedie import Tweedie
from linkfit.fitting.objective import Objective
from linkfit.fitting.training import HeldOut, Training
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import (
    MOST_SORTED,
    Complexity,
    MetricSums,
    Sums,
    constant_of_shards,
    deviance_of,
    likelihood_constant,
)
from linkfit.parameters import GLMParams
from linkfit.results.evaluation import held_out_sums
from linkfit.results.record import Record
from linkfit_scorer.errors import DataError

_STREAMED_SHARE = 0.2  # of MOST_SORTED; rows that are streamed from disk were too many for the memory


def scoring_record(params: GLMParams, objective: Objective, coefficients: Vector) -> Record:
    index = objective.index
    beta = index.table(coefficients)
    if objective.held_beta is not None:
        beta += objective.held_beta
    if objective.family.has_slopes_by_class and params.is_penalized:  # The intercepts are then reported centred.
        beta[0] -= objective.design.original(beta)[0].mean()
    if params.prior:
        beta[0] += _logit(params.prior) - _logit(objective.null.mean)
    complexity = Complexity(
        coefficients=_free_coefficients(params, objective, coefficients),
        intercepts=int((index.positions[0] >= 0).sum()),
        extra=params.estimate_theta + (not params.fix_tweedie_variance_power),
    )
    return Record(
        algorithm="glm",  # The estimator fills in these first three.
        model_id="",
        given={},
        actual={**objective.data.training.family_settings, **objective.family.shape_values},
        design=objective.design.for_record,
        index=index,
        beta=beta,
        null_intercepts=objective.null.intercepts,
        complexity=complexity,
    )


def _free_coefficients(params: GLMParams, objective: Objective, coefficients: Vector) -> int:
    """One that is fixed, or that a penalty or a bound holds at 0, costs no degree of freedom.

    Each linear constraint that is met exactly gives one back, unless the others imply it.
    """
    constraints = objective.constraints
    if not params.is_penalized and constraints.is_quadratic:
        return len(coefficients)
    is_free = ((coefficients != 0) | (objective.index.columns == 0)) & ~objective.is_fixed
    active = np.zeros((0, 0)) if constraints.linear is None else constraints.linear.active_at(coefficients)[:, is_free]
    return int(is_free.sum() - (np.linalg.matrix_rank(active) if active.size else 0))


def _logit(share: float) -> float:
    return math.log(share / (1 - share))


def metric_sums_for(params: GLMParams, training: Training, record: Record) -> MetricSums:
    most_sorted = MOST_SORTED * (1 if training.rows.chunks.in_memory else _STREAMED_SHARE)
    is_sorted = training.rows.source_count <= most_sorted
    return MetricSums(record.family, record.response, is_sorted, params.custom_metric_func)


def training_metrics(params: GLMParams, objective: Objective, record: Record, held_out: int | None = None) -> Metrics:
    """Measure on the encoded rows, without those of the fold `held_out`."""
    index = objective.index
    metric_sums = metric_sums_for(params, objective.data.training, record)
    observe = partial(objective.loss.observe, held_out=held_out)
    # A multinomial's first class has no intercept in the solver's vector, so the others count from it.
    first_class = record.beta[:, :1] * (index.positions[:, :1] < 0) * record.family.has_slopes_by_class
    coefficients = index.vector(record.beta - first_class)
    null_deviance = objective.null.deviance
    if held_out is not None:
        null_deviance = float(observe(objective.null_coefficients, partial(deviance_of, record.family)))
    sums: Sums = observe(coefficients, metric_sums) | {"null_deviance": null_deviance}
    if isinstance(record.family, Tweedie) and sums["deviance"] > 0:
        dispersion = float(sums["deviance"]) / sums["response"].weight
        if held_out is None:
            sums["constant"] = constant_of_shards(record.family, dispersion, objective.loss.shards)
        else:
            sums["constant"] = observe(coefficients, partial(likelihood_constant, record.family, dispersion))
    return metric_sums.metrics(sums, record.complexity)


def scored_sums(training: Training, rows: HeldOut, record: Record, metric_sums: MetricSums) -> Sums:
    """Return the sums for rows that go through the production scorer. There must be some."""
    sums = held_out_sums(record, rows.chunks, rows.roles, training.specification.sparse_columns, metric_sums)
    assert sums is not None
    return sums


def validation_metrics(params: GLMParams, training: Training, record: Record) -> dict[str, Metrics]:
    if training.validation is None:
        return {}
    metric_sums = metric_sums_for(params, training, record)
    try:
        sums = scored_sums(training, training.validation, record, metric_sums)
    except DataError as error:
        raise DataError(f"In the validation frame: {error}") from None
    return {"valid": metric_sums.metrics(sums, record.complexity)}


def with_metrics(record: Record, metrics: dict[str, Metrics]) -> Record:
    """A classifier takes its threshold from the validation rows, if there are any."""
    threshold = (metrics.get("valid") or metrics["train"]).numbers.get("threshold", 0.5)
    return replace(record, metrics=record.metrics | metrics, threshold=threshold)
