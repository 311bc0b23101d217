"""The record of a hierarchical model: its estimates in the columns' own units, its metrics, and how the fit ended."""

from dataclasses import replace

import numpy as np

from linkfit.inference.standard_errors import from_covariance
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import finish
from linkfit.models.fitting import results
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.slopes import Slopes
from linkfit.progress import report, warn
from linkfit.results.record import RandomEffects, Record
from linkfit.results.scoring import held_sums
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.names import listing, quote


def mixed_record(problem: Problem, fit: MixedFit, slopes: Slopes) -> Record:
    report("Computing metrics")
    training = problem.training
    back = slopes.to_original
    size = len(slopes.names)
    variances = np.einsum("ai,ijg,bj->gab", back, fit.effect_covariances, back, optimize=True)
    random = RandomEffects(
        slopes.group, slopes.names, slopes.sources, slopes.centers, slopes.scales,
        (back @ fit.effects).T, variances, back @ fit.covariance @ back.T, float(fit.residual_variance),
    )  # fmt: skip
    fixed = results.bare_record(problem, fit.fixed)
    record = replace(
        fixed,
        random=random,
        complexity=replace(fixed.complexity, extra=size * (size + 1) // 2),
        inference=from_covariance(fit.fixed_covariance, problem.design, problem.index, None),
    )
    metrics = {"train": _training_metrics(problem, record, fit)} | results.validation_metrics(training, record)
    without = {"train": results.training_metrics(problem, fixed)} | results.validation_metrics(training, fixed)
    facts = {
        "iterations": fit.iterations,
        "dispersion": random.residual_variance,
        "is_singular": fit.is_singular,
        "rows_given": training.source_rows,
        "mse_fixed": {name: one["mse"] for name, one in without.items()},
    }
    actual = {"device": problem.device, "seed": training.seed}
    return results.with_metrics(record.adding(facts=facts, actual=actual, tables={"data": training.summary()}), metrics)


def with_outcome(record: Record, problem: Problem, glm_fit: Fit, fit: MixedFit, outcome: Outcome) -> Record:
    """A direction of the fixed effects that separates the rows does so whatever the groups' effects are."""
    assert record.random is not None
    if glm_fit.diverging is not None:
        ending = glm_fit
    elif results.classifies_every_row(record.metrics["train"]):
        ending = replace(glm_fit, outcome=Outcome.DIVERGING)
    else:
        ending = replace(glm_fit, outcome=outcome, iterations=fit.iterations)
    if ending.outcome is Outcome.DIVERGING and ending.diverging is None:
        warn(
            f"The fit did not converge: with the groups in {quote(record.random.group.name)}, the model separates the "
            "response. Labels are usable, but the coefficients and variances are not. Merge groups, or use a GLM."
        )
    else:
        results.warn_of_outcome(problem, ending, way_out="Merge levels, or leave the column out.")
    if fit.is_singular:
        names = listing(record.random.names)
        warn(f"The fit is singular: some combination of the random effects {names} has no variance.")
    return record.adding(facts={"outcome": ending.outcome.value})


def _training_metrics(problem: Problem, record: Record, fit: MixedFit) -> Metrics:
    """With the groups' effects, but with the likelihood that has them integrated out."""
    training, family = problem.training, problem.family
    metric_sums = results.metric_sums_of(training, record)
    sums = held_sums(record, training.chunks, training.roles, (), metric_sums)
    assert sums is not None
    metrics = finish(sums, metric_sums, record.complexity, training.params.custom_metric_func)
    loglikelihood = (0.0 if family.is_least_squares else float(sums["constant"])) - float(fit.deviance) / 2
    parameters = record.complexity.coefficients + record.complexity.extra + family.likelihood_parameters
    return replace(
        metrics, numbers=metrics.numbers | {"loglikelihood": loglikelihood, "aic": 2 * (parameters - loglikelihood)}
    )
