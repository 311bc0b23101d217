"""The record of a mixed model: its estimates in the columns' own units, and its metrics."""

import math
from dataclasses import replace

import numpy as np

from linkfit.fitting import measure
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.objective import Objective
from linkfit.fitting.training import HeldOut, Training
from linkfit.inference.standard_errors import MOST_STORED, Inference, from_covariance
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.results.random_effects import RandomEffects
from linkfit.results.record import Record
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.satterthwaite import degrees_of_freedom


def mixed_record(problem: MixedProblem, fit: MixedFit) -> Record:
    report("Computing metrics")
    params = problem.params.as_glm()
    objective = problem.objective
    if params.estimate_theta and fit.shape_values:
        objective = objective.with_family(replace(problem.family, **fit.shape_values))  # type: ignore[arg-type]
    training = objective.data.training
    fixed_only = measure.scoring_record(params, objective, fit.fixed)
    record = replace(
        fixed_only,
        random=tuple(_random_effects(problem, fit, k) for k in range(len(problem.random.groups))),
        complexity=replace(fixed_only.complexity, extra=_extra_parameters(problem)),
        inference=_inference(objective, fit),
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
        "mean_response": objective.null.mean,
        "unit_of_weight": problem.unit_of_weight,
        "bic": fit.deviance + record.parameter_count * math.log(problem.observations),
        "mse_fixed": {name: of_set["mse"] for name, of_set in without_groups.items()},
    }
    actual = {"device": objective.data.device, "seed": training.seed}
    record = record.adding(facts=facts, actual=actual)
    return measure.with_metrics(record, metrics)


def _inference(objective: Objective, fit: MixedFit) -> Inference:
    design = objective.design
    inference = from_covariance(fit.fixed_covariance, design, objective.index, None)
    errors = fit.covariance_errors
    if errors is None:
        return inference
    coefficients = objective.index.combinations(design.coefficient_rows(np.arange(len(design.names))))
    coefficient_df = degrees_of_freedom(coefficients, fit.fixed_covariance, errors)
    coefficient_df[objective.index.positions[:, 0] < 0] = np.nan
    is_small = errors.size <= MOST_STORED**2
    return replace(inference, coefficient_df=coefficient_df, covariance_errors=errors if is_small else None)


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
    slopes = None if fit.mode_slopes is None else problem.pattern.split(fit.mode_slopes)[k]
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
        mode_slopes=None if slopes is None else np.einsum("ai,igb->gab", to_original, slopes),
    )


def _training_metrics(params: GLMParams, training: Training, record: Record, fit: MixedFit) -> Metrics:
    """They use the groups' effects, except for the likelihood, which has those integrated out."""
    metric_sums = measure.metric_sums_for(params, training, record)
    sums = measure.scored_sums(training, HeldOut(training.rows.chunks, training.roles), record, metric_sums)
    metrics = metric_sums.metrics(sums, record.complexity)
    loglikelihood = -float(fit.deviance) / 2
    marginal = {"loglikelihood": loglikelihood, "aic": 2 * (record.parameter_count - loglikelihood)}
    return replace(metrics, numbers=metrics.numbers | marginal)
