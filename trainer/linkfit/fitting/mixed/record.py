"""The record of a mixed model: its estimates in the columns' own units, its metrics, and how the fit ended."""

from dataclasses import replace

import numpy as np

from linkfit.fitting import measure
from linkfit.fitting.objective import Objective
from linkfit.fitting.outcome import classifies_every_row, warn_of_outcome
from linkfit.fitting.training import HeldOut, Training
from linkfit.inference.standard_errors import from_covariance
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import GLMParams
from linkfit.progress import report, warn
from linkfit.results.record import RandomEffects, Record
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.stopping import Fit, Outcome
from linkfit.terms.random import RandomColumns
from linkfit_scorer.names import listing, quote


def mixed_record(params: GLMParams, objective: Objective, random: RandomColumns, fit: MixedFit) -> Record:
    report("Computing metrics")
    training = objective.data.training
    size, _ = random.shape
    fixed_only = measure.scoring_record(params, objective, fit.fixed)
    record = replace(
        fixed_only,
        random=_random_effects(random, fit),
        complexity=replace(fixed_only.complexity, extra=size * (size + 1) // 2),  # These are the entries of T.
        inference=from_covariance(fit.fixed_covariance, objective.design, objective.index, None),
    )
    metrics = {"train": _training_metrics(params, training, record, fit)}
    metrics |= measure.validation_metrics(params, training, record)
    without_groups = {"train": measure.training_metrics(params, objective, fixed_only)}
    without_groups |= measure.validation_metrics(params, training, fixed_only)
    facts = {
        "iterations": fit.iterations,
        "dispersion": float(fit.residual_variance),
        "is_singular": fit.is_singular,
        "rows_given": training.rows.source_count,
        "mse_fixed": {name: of_set["mse"] for name, of_set in without_groups.items()},
    }
    actual = {"device": objective.data.device, "seed": training.seed}
    record = record.adding(facts=facts, actual=actual, tables={"data": training.description()})
    return measure.with_metrics(record, metrics)


def _random_effects(random: RandomColumns, fit: MixedFit) -> RandomEffects:
    """With A the map to the user's columns, effects u become A u, and each covariance V becomes A V A'."""
    to_original = random.to_original
    return RandomEffects(
        group=random.group,
        names=random.names,
        sources=[(column.source, column.level) for column in random.columns],
        centers=random.centers,
        scales=random.scales,
        effects=(to_original @ fit.effects).T,
        variances=np.einsum("ai,ijg,bj->gab", to_original, fit.effect_covariances, to_original, optimize=True),
        covariance=to_original @ fit.covariance @ to_original.T,
        residual_variance=float(fit.residual_variance),
    )


def _training_metrics(params: GLMParams, training: Training, record: Record, fit: MixedFit) -> Metrics:
    """They use the groups' effects, except for the likelihood, which has those integrated out."""
    family = record.family
    metric_sums = measure.metric_sums_for(params, training, record)
    sums = measure.scored_sums(training, HeldOut(training.rows.chunks, training.roles), record, metric_sums)
    metrics = metric_sums.metrics(sums, record.complexity)
    constant = 0.0 if family.is_least_squares else float(sums["constant"])
    loglikelihood = constant - float(fit.deviance) / 2
    parameters = record.complexity.coefficients + record.complexity.extra + family.likelihood_parameters
    marginal = {"loglikelihood": loglikelihood, "aic": 2 * (parameters - loglikelihood)}
    return replace(metrics, numbers=metrics.numbers | marginal)


def with_outcome(record: Record, objective: Objective, glm_fit: Fit, fit: MixedFit, outcome: Outcome) -> Record:
    """A direction of the fixed effects that separates the rows does so whatever the groups' effects are."""
    assert record.random is not None
    way_out = "Merge levels, or leave the column out."
    if glm_fit.diverging is not None:
        outcome = glm_fit.outcome
        warn_of_outcome(objective, glm_fit, way_out)
    elif classifies_every_row(record.metrics["train"]):
        outcome = Outcome.DIVERGING
        warn(
            f"The fit did not converge: with the groups in {quote(record.random.group.name)}, the model separates the "
            "response. Labels are usable, but the coefficients and variances are not. Merge groups, or use a GLM."
        )
    else:
        warn_of_outcome(objective, replace(glm_fit, outcome=outcome, iterations=fit.iterations), way_out)
    if fit.is_singular:
        names = listing(record.random.names)
        warn(f"The fit is singular: some combination of the random effects {names} has no variance.")
    return record.adding(facts={"outcome": outcome.value})
