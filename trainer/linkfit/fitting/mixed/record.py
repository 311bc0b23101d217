"""The record of a mixed model: its estimates in the columns' own units, and its metrics."""

import math
from dataclasses import replace

import numpy as np

from linkfit.fitting import measure
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.training import HeldOut, Training
from linkfit.inference.standard_errors import from_covariance
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.results.random_effects import RandomEffects
from linkfit.results.record import Record
from linkfit.solvers.mixed.result import MixedFit


def mixed_record(problem: MixedProblem, fit: MixedFit) -> Record:
    report("Computing metrics")
    params = problem.params.as_glm()
    objective = problem.objective
    if params.estimate_theta and fit.shape_values:
        objective = objective.with_family(replace(problem.family, **fit.shape_values))  # type: ignore[arg-type]
    training = objective.data.training
    fixed_only = measure.scoring_record(params, objective, fit.fixed)
    inference = from_covariance(fit.fixed_covariance, objective.design, objective.index, None)
    record = replace(
        fixed_only,
        random=tuple(_random_effects(problem, fit, k) for k in range(len(problem.random.groups))),
        complexity=replace(fixed_only.complexity, extra=_extra_parameters(problem)),
        inference=replace(inference, coefficient_df=fit.degrees_of_freedom),
    )
    metrics = {"train": _training_metrics(params, training, record, fit)}
    metrics |= measure.validation_metrics(params, training, record)
    without_groups = {"train": measure.training_metrics(params, objective, fixed_only)}
    without_groups |= measure.validation_metrics(params, training, fixed_only)
    facts = {
        "iterations": fit.iterations,
        "dispersion": float(fit.dispersion),
        "is_singular": bool(fit.singular_terms),
        "singular_terms": [problem.random.written_terms[term] for term in fit.singular_terms],
        "rows_given": training.rows.source_count,
        "mean_response": objective.null.mean,
        "unit_of_weight": problem.unit_of_weight,
        "bic": fit.deviance + _parameter_count(record) * math.log(problem.observations),
        "mse_fixed": {name: of_set["mse"] for name, of_set in without_groups.items()},
    }
    actual = {"device": objective.data.device, "seed": training.seed}
    record = record.adding(facts=facts, actual=actual, tables={"data": training.description()})
    return measure.with_metrics(record, metrics)


def _extra_parameters(problem: MixedProblem) -> int:
    """Count the free entries of T, and an estimated theta."""
    sizes = [term.stop - term.start for term in problem.random.terms]
    has_theta = problem.params.estimate_theta and "theta" in problem.family.shape_values
    return sum(size * (size + 1) // 2 for size in sizes) + has_theta


def _random_effects(problem: MixedProblem, fit: MixedFit, k: int) -> RandomEffects:
    """Return those of group k. With A the map to the user's columns, effects u become A u, and a covariance A V A'."""
    group = problem.random.groups[k]
    to_original = group.to_original
    effects = problem.pattern.split(fit.effects)[k]
    variances = fit.effect_covariances[k]
    covariance = problem.pattern.by_group(fit.covariance)[k]
    return RandomEffects(
        name=group.name,
        factor=group.factor,
        names=group.names,
        sources=[column.sources for column in group.columns],
        term_sizes=tuple(len(term.columns) for term in group.terms),
        centers=group.centers,
        scales=group.scales,
        effects=(to_original @ effects).T,
        variances=np.einsum("ai,ijg,bj->gab", to_original, variances, to_original, optimize=True),
        covariance=to_original @ covariance @ to_original.T,
        residual_variance=float(fit.dispersion),
    )


def _training_metrics(params: GLMParams, training: Training, record: Record, fit: MixedFit) -> Metrics:
    """They use the groups' effects, except for the likelihood, which has those integrated out."""
    metric_sums = measure.metric_sums_for(params, training, record)
    sums = measure.scored_sums(training, HeldOut(training.rows.chunks, training.roles), record, metric_sums)
    metrics = metric_sums.metrics(sums, record.complexity)
    loglikelihood = -float(fit.deviance) / 2
    marginal = {"loglikelihood": loglikelihood, "aic": 2 * (_parameter_count(record) - loglikelihood)}
    return replace(metrics, numbers=metrics.numbers | marginal)


def _parameter_count(record: Record) -> float:
    return record.complexity.coefficients + record.complexity.extra + record.family.likelihood_parameters
