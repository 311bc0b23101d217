"""From a problem and its coefficients to a record: metrics, dispersion and standard errors."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Vector
from linkfit.families.tweedie import Tweedie
from linkfit.inference import standard_errors as inference
from linkfit.linalg.blocks import Gram
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import MOST_SORTED, Complexity, MetricSums, Sums, deviance_of, finish, likelihood_constant
from linkfit.models.fitting import shape, solver
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.smooth_tests import smooth_table, smooth_tests
from linkfit.models.fitting.smoothing import given_scales
from linkfit.models.fitting.training import Training
from linkfit.progress import report, warn
from linkfit.results.record import Record
from linkfit.results.scoring import held_sums
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing, quote


def bare_record(problem: Problem, beta: Vector) -> Record:
    """Enough to score."""
    params, table = problem.params, problem.index.table(beta)
    if problem.family.has_slopes_by_class and params.is_penalized:
        table[0] -= problem.design.original(table)[0].mean()
    if params.prior:
        mean = problem.null.mean
        table[0] += math.log(params.prior / (1 - params.prior)) - math.log(mean / (1 - mean))
    intercepts = int((problem.index.positions[0] >= 0).sum())
    is_counted = (beta != 0) | (problem.index.columns == 0) | (not params.is_penalized and problem.bounds.is_smooth)
    estimated = params.estimate_theta + (not params.fix_tweedie_variance_power)
    complexity = Complexity(int(is_counted.sum()), intercepts, estimated)
    return Record(
        "glm", "", {}, problem.actual, problem.design, problem.index, table, problem.null.intercepts, complexity
    )


def metric_sums_of(training: Training, record: Record) -> MetricSums:
    is_sorted = training.source_rows <= MOST_SORTED / (1 if training.chunks.in_memory else 5)
    return MetricSums(record.family, record.response, is_sorted, training.params.custom_metric_func is not None)


def training_metrics(problem: Problem, record: Record, held_out: int | None = None) -> Metrics:
    """On the problem's rows, or on those outside a fold."""
    metric_sums, index, null_deviance = metric_sums_of(problem.training, record), problem.index, problem.null.deviance
    beta = index.vector(record.beta - record.beta[:, :1] * (index.positions[:, :1] < 0))
    observe = partial(problem.loss.observe, held_out=held_out)
    if held_out is not None:
        null_deviance = float(observe(problem.origin, partial(deviance_of, record.family)))
    sums: Sums = observe(beta, metric_sums) | {"null_deviance": null_deviance}
    if isinstance(record.family, Tweedie) and sums["deviance"] > 0:
        sums["constant"] = observe(
            beta, partial(likelihood_constant, record.family, float(sums["deviance"]) / sums["response"].weight)
        )
    return finish(sums, metric_sums, record.complexity, problem.params.custom_metric_func)


def validation_metrics(training: Training, record: Record) -> dict[str, Metrics]:
    if training.validation is None or training.validation_roles is None:
        return {}
    metric_sums = metric_sums_of(training, record)
    try:
        sums = held_sums(
            record, training.validation, training.validation_roles, training.specification.sparse_names, metric_sums
        )
    except DataError as error:
        raise DataError(f"In the validation frame: {error}") from None
    assert sums is not None
    return {"valid": finish(sums, metric_sums, record.complexity, training.params.custom_metric_func)}


def with_metrics(record: Record, metrics: dict[str, Metrics]) -> Record:
    threshold = (metrics.get("valid") or metrics["train"]).numbers.get("threshold", 0.5)
    return replace(record, metrics=record.metrics | metrics, threshold=threshold)


def full_record(problem: Problem, fit: Fit, penalty: Penalty) -> Record:
    report("Computing metrics")
    problem.loss.free_sample()  # the AUC's arrays take its place
    beta, record, params = fit.coefficients, bare_record(problem, fit.coefficients), problem.params
    has_smooths = bool(problem.smoothness) and (solver.fits_gram(problem.coefficient_map) or problem.uses_gram)
    wants_errors = (params.wants_inference or has_smooths) and not problem.is_fold
    if wants_errors or has_smooths:
        solver.check_gram(problem.coefficient_map, "Standard errors", "Leave out compute_p_values.")
        gram = problem.loss.information(beta)
        penalized = penalty.added_to(gram) * (1 / problem.loss.multiplier)
        gram *= 1 / problem.loss.multiplier
    if has_smooths:
        free = (beta > penalty.lower) & (beta < penalty.upper) & ((beta != 0) | (penalty.l1 == 0))
        smooths, positions = smooth_table(problem, gram, penalized, free)
        complexity = int(free.sum()) - int(free[np.concatenate(positions)].sum()) + sum(smooths["edf"])
        record = replace(
            record, complexity=replace(record.complexity, coefficients=complexity), tables={"smooths": smooths}
        )
    train = training_metrics(problem, record)
    residual_df = train["residual_degrees_of_freedom"]
    dispersion = shape.dispersion(problem, beta, train["residual_deviance"], residual_df)
    if wants_errors:
        df = residual_df if problem.family.has_dispersion else None
        if not dispersion >= 0:
            warn("There are no residual degrees of freedom, so there are no standard errors.")
        errors = _inference(problem, beta, penalized, dispersion, df)
        record = replace(record, inference=errors)
        if has_smooths and errors.covariance is not None and dispersion >= 0:
            record = record.adding(
                tables={"smooths": smooth_tests(smooths, positions, beta, gram, errors.covariance, df)}
            )
    warn_of_outcome(problem, fit)
    fit = _checked_for_separating_smooths(problem, fit, train)
    if fit.converged and not problem.outer_converged:
        fit = replace(fit, outcome=Outcome.OUTER_SEARCH_FAILED)
    facts = {"dispersion": dispersion, "iterations": fit.iterations, "outcome": fit.outcome.value}
    actual = {"solver": problem.solver_name, "device": problem.device, "obj_reg": problem.loss.multiplier}
    record = record.adding(facts=facts, actual=actual)
    return with_metrics(record, {"train": train} | validation_metrics(problem.training, record))


def _inference(problem: Problem, beta: Vector, gram: Gram, dispersion: float, df: float | None) -> inference.Inference:
    params, design, group = problem.params, problem.design, problem.training.roles.group
    plain = inference.model_based(gram, dispersion, design, problem.index, df)
    if params.cov_type == "model" and group is None:
        return plain
    clusters = 0 if group is None else len(problem.training.categorical(group).levels)
    if clusters == 1:
        raise DataError(f"cluster_column {quote(group)} has a single value, but needs at least two.")
    covariance = inference.sandwich(problem.loss, beta, gram, problem.rows, clusters, params.cov_type == "HC1")
    return inference.from_covariance(covariance, design, problem.index, df, plain.inflation)


def warn_of_outcome(problem: Problem, fit: Fit, way_out: str = "Merge levels, or set lambda_.") -> None:
    if fit.diverging is not None:
        columns = np.unique(problem.index.columns[fit.diverging])
        names = listing(problem.design.names[column] for column in (columns[columns > 0] if columns.any() else columns))
        warn(
            f"The fit did not converge: {names} separate(s) the response, so the best coefficients are infinite. "
            f"Predictions are usable, but these coefficients and their errors are not. {way_out}"
        )
    elif fit.outcome not in (Outcome.CONVERGED, Outcome.WATCHED):
        warn(f"The fit did not converge: it {fit.outcome.value} after {fit.iterations} iteration(s).")


def classifies_every_row(metrics: Metrics) -> bool:
    """If so, the fit itself shows that the model can separate the classes."""
    return metrics.numbers.get("misclassification", 1.0) < 1e-12


def _checked_for_separating_smooths(problem: Problem, fit: Fit, train: Metrics) -> Fit:
    """Their penalty keeps the coefficients finite, but nothing in the data then says how strong it should be."""
    smooths = zip(problem.design.smooths(), given_scales(problem), strict=True)
    chosen = [smooth.name for (smooth, _), scale in smooths if scale is None]
    if not (chosen and fit.converged and classifies_every_row(train)) or problem.params.is_penalized:
        return fit
    warn(
        f"The fit did not converge: with the smooths of {listing(chosen)}, the model separates the response. "
        "Labels are usable, but probabilities, curves and their errors are not. Give `scale`, or set lambda_."
    )
    return replace(fit, outcome=Outcome.DIVERGING)
