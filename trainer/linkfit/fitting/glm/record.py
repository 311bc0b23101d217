"""From the best coefficients to a full record: metrics, degrees of freedom, dispersion and standard errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.fitting.family.dispersion import estimate_dispersion
from linkfit.fitting.measure import scoring_record, training_metrics, validation_metrics, with_metrics
from linkfit.fitting.objective import Objective
from linkfit.fitting.outcome import classifies_every_row, warn_of_outcome
from linkfit.fitting.prefit import Prefit
from linkfit.fitting.smoothing.smoothing import given_scales
from linkfit.inference import standard_errors
from linkfit.inference.smooth_tests import degrees_of_freedom, smooth_tests
from linkfit.inference.standard_errors import Inference
from linkfit.linalg.blocks import BlockMatrix
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.progress import report, warn
from linkfit.results.record import Record, Table
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing, quote


class _Information(NamedTuple):
    """On the scale of the log-likelihood, for a dispersion of 1."""

    of_data: BlockMatrix  # X'WX
    penalized: BlockMatrix  # X'WX + S


def full_record(params: GLMParams, prefit: Prefit, fit: Fit, penalty: Penalty) -> Record:
    report("Computing metrics")
    objective = prefit.objective
    plan = prefit.plan
    beta = fit.coefficients
    if objective.loss.sample:  # The arrays of the AUC take its place in memory.
        objective.loss.sample.free()
    record = scoring_record(params, objective, beta)

    describes_smooths = bool(objective.smoothness) and (plan.cost.fits_gram or plan.method.uses_gram)
    information = None
    if params.wants_inference or describes_smooths:
        plan.cost.check_gram("Standard errors", "Leave out compute_p_values.")
        information = _information(objective, penalty, beta)
    if information and describes_smooths:
        record = _with_effective_df(record, objective, information, _is_free(penalty, beta))

    train = training_metrics(params, objective, record)
    residual_df = train["residual_degrees_of_freedom"]
    method = params.dispersion_parameter_method
    dispersion = estimate_dispersion(objective, method, beta, train["residual_deviance"], residual_df)
    if information:
        if not dispersion >= 0:
            warn("There are no residual degrees of freedom, so there are no standard errors.")
        t_df = residual_df if objective.family.has_dispersion else None
        inference = standard_errors.model_based(
            information.penalized, dispersion, objective.design, objective.index, t_df
        )
        inference = _made_robust(params, objective, beta, information, inference)
        record = replace(record, inference=inference)
        if describes_smooths and inference.covariance is not None and dispersion >= 0:
            smooths = record.tables["smooths"]
            tests = smooth_tests(
                _smooth_positions(objective), smooths["reference_df"], beta, information.of_data, inference
            )
            record = record.adding(tables={"smooths": smooths | tests})

    outcome = _outcome(params, prefit, fit, train)
    record = record.adding(
        facts={"dispersion": dispersion, "iterations": fit.iterations, "outcome": outcome.value},
        actual={"solver": plan.method.value, "device": objective.data.device, "obj_reg": objective.loss.multiplier},
    )
    return with_metrics(record, {"train": train} | validation_metrics(params, objective.data.training, record))


def _information(objective: Objective, penalty: Penalty, beta: Vector) -> _Information:
    hessian = objective.loss.information(beta)
    to_likelihood = 1 / objective.loss.multiplier
    return _Information(hessian * to_likelihood, penalty.added_to(hessian) * to_likelihood)


def _is_free(penalty: Penalty, beta: Vector) -> Array:
    """Return a mask of the coefficients that are neither at a bound nor set to 0 by the lasso."""
    face = penalty.nonsmooth.face(beta)
    return face.is_free if face else np.ones(len(beta), bool)


def _smooth_positions(objective: Objective) -> list[Array]:
    none = np.zeros(0, np.intp)
    return [np.concatenate([none, *objective.index.groups(span)]) for _, span in objective.design.smooths()]


def _with_effective_df(record: Record, objective: Objective, information: _Information, is_free: Array) -> Record:
    """A smooth counts by its effective degrees of freedom, and not by its coefficients."""
    smooths = [smooth for smooth, _ in objective.design.smooths()]
    positions = _smooth_positions(objective)
    table: Table = {
        "smooth": [smooth.name for smooth in smooths],
        "knots": [len(smooth.knots) for smooth in smooths],
        "scale": list(objective.smoothness),
        **degrees_of_freedom(information.of_data, information.penalized, is_free, positions),
    }
    parametric = int(is_free.sum()) - int(is_free[np.concatenate(positions)].sum())
    complexity = replace(record.complexity, coefficients=parametric + sum(table["edf"]))
    return replace(record, complexity=complexity, tables={"smooths": table})


def _made_robust(
    params: GLMParams, objective: Objective, beta: Vector, information: _Information, model_based: Inference
) -> Inference:
    """Replace the covariance with a sandwich, if one was asked for."""
    rows = objective.data.training.rows
    group = rows.roles.cluster
    if params.cov_type == "model" and group is None:
        return model_based
    clusters = 0 if group is None else len(rows.categorical(group).levels)
    if clusters == 1:
        raise DataError(f"cluster_column {quote(group)} has a single value, but needs at least two.")
    is_hc1 = params.cov_type == "HC1"
    covariance = standard_errors.sandwich(objective.loss, beta, information.penalized, rows.count, clusters, is_hc1)
    df = model_based.degrees_of_freedom
    return standard_errors.from_covariance(covariance, objective.design, objective.index, df, model_based.inflation)


def _outcome(params: GLMParams, prefit: Prefit, fit: Fit, train: Metrics) -> Outcome:
    objective = prefit.objective
    warn_of_outcome(objective, fit)
    if not fit.converged:
        return fit.outcome
    # A smooth's penalty keeps its coefficients finite. But under separation, nothing says how strong it should be.
    smooths = zip(objective.design.smooths(), given_scales(objective), strict=True)
    chosen = [smooth.name for (smooth, _), scale in smooths if scale is None]
    if chosen and classifies_every_row(train) and not params.is_penalized:
        warn(
            f"The fit did not converge: with the smooths of {listing(chosen)}, the model separates the response. "
            "Labels are usable, but probabilities, curves and their errors are not. Give `scale`, or set lambda_."
        )
        return Outcome.DIVERGING
    return Outcome.CONVERGED if prefit.converged else Outcome.OUTER_SEARCH_FAILED
