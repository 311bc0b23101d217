"""From the best coefficients to a full record: metrics, degrees of freedom, dispersion and standard errors."""

from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.families.base import ExponentialFamily
from linkfit.fitting.family.dispersion import estimate_dispersion, fletcher_correction
from linkfit.fitting.measure import scoring_record, training_metrics, validation_metrics, with_metrics
from linkfit.fitting.objective import Objective
from linkfit.fitting.outcome import classifies_every_row, warn_of_outcome
from linkfit.fitting.prefit import Prefit
from linkfit.fitting.smoothing.table import FittedSmooths
from linkfit.inference import standard_errors
from linkfit.inference.smooth_tests import Information
from linkfit.inference.standard_errors import Inference
from linkfit.linalg.blocks import BlockMatrix
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.progress import report, warn
from linkfit.results.record import Record
from linkfit.solvers.newton import norm
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing, quote

_SAME_POINT = 1e-7  # as `Stopping.tolerance` measures a distance; the rows' weights differ by about as much


def without_fixed(params: GLMParams, prefit: Prefit, fit: Fit) -> tuple[Prefit, Fit]:
    """Turn fixed coefficients into an offset, where the others are free. Those then get their usual errors."""
    if not params.fixed or params.is_penalized or params.is_constrained:
        return prefit, fit
    objective = prefit.objective
    beta = objective.index.table(fit.coefficients)
    if objective.is_fixed.all():
        return prefit, fit
    held = objective.holding(objective.index.without(objective.fixed_columns), beta)
    (point,) = held.loss.at([held.index.vector(beta)])
    diverging = None if fit.diverging is None else fit.diverging[~objective.is_fixed]
    return prefit._replace(objective=held, hessian=None), replace(fit, point=point, diverging=diverging)


def full_record(params: GLMParams, prefit: Prefit, fit: Fit, penalty: Penalty) -> Record:
    report("Computing metrics")
    objective = prefit.objective
    plan = prefit.plan
    beta = fit.coefficients
    if objective.loss.sample:  # The arrays of the AUC take its place in memory.
        objective.loss.sample.free()
    record = scoring_record(params, objective, beta)

    # Where the smoothness was chosen, a Gram matrix has already been afforded.
    has_gram = plan.cost.fits_gram or plan.method.uses_gram or prefit.chose_smoothness
    describes_smooths = bool(objective.smoothness) and has_gram
    information = None
    if params.wants_inference or describes_smooths:
        plan.cost.check_gram("Standard errors", "Leave out compute_p_values.")
        information = _information(prefit, penalty, beta)
    smooths = FittedSmooths(objective, penalty, beta, information) if information and describes_smooths else None
    if smooths:
        complexity = replace(record.complexity, coefficients=smooths.total_df)
        record = replace(record, complexity=complexity, tables={"smooths": smooths.table()})

    train = training_metrics(params, objective, record)
    residual_df = train["residual_degrees_of_freedom"]
    method = params.dispersion_parameter_method
    dispersion = estimate_dispersion(objective, method, beta, train["residual_deviance"], residual_df)
    if information:
        if not dispersion >= 0:
            warn("There are no residual degrees of freedom, so there are no standard errors.")
        t_df = residual_df if objective.family.has_dispersion else None
        robust_covariance = _robust_covariance(params, objective, beta, information)
        record = replace(record, inference=_inference(objective, information, dispersion, t_df, robust_covariance))
        if smooths:
            correction = fletcher_correction(objective, beta) if method == "pearson" else 1.0
            tests = smooths.tests(correction * dispersion, t_df, robust_covariance)
            record = record.adding(tables={"smooths": record.tables["smooths"] | tests})

    outcome = _outcome(params, prefit, fit, train)
    record = record.adding(
        facts={"dispersion": dispersion, "iterations": fit.iterations, "outcome": outcome.value},
        actual={"solver": plan.method.value, "device": objective.data.device, "obj_reg": objective.loss.multiplier},
    )
    return with_metrics(record, {"train": train} | validation_metrics(params, objective.data.training, record))


def _information(prefit: Prefit, penalty: Penalty, beta: Vector) -> Information:
    """It is on the scale of the log-likelihood, for a dispersion of 1."""
    objective = prefit.objective
    hessian = _known_information(prefit, beta) or objective.loss.information(beta)
    to_likelihood = 1 / objective.loss.multiplier
    return Information(hessian * to_likelihood, penalty.added_to(hessian) * to_likelihood)


def _known_information(prefit: Prefit, beta: Vector) -> BlockMatrix | None:
    """The choice of smoothness often ends with a Hessian at this point. A canonical link's is the information."""
    objective = prefit.objective
    last = prefit.hessian if prefit.chose_smoothness else None
    if last is None or not (isinstance(objective.family, ExponentialFamily) and objective.family.is_canonical):
        return None
    distance = norm(beta - last.at, last.matrix) / prefit.plan.stopping(objective).unit
    return last.matrix if distance < _SAME_POINT else None


def _robust_covariance(params: GLMParams, objective: Objective, beta: Vector, information: Information) -> Array | None:
    """Return a sandwich, if one was asked for."""
    rows = objective.data.training.rows
    group = rows.roles.cluster
    if params.cov_type == "model" and group is None:
        return None
    clusters = 0 if group is None else len(rows.categorical(group).levels)
    if clusters == 1:
        raise DataError(f"cluster_column {quote(group)} has a single value, but needs at least two.")
    is_hc1 = params.cov_type == "HC1"
    return standard_errors.sandwich(objective.loss, beta, information.penalized, rows.count, clusters, is_hc1)


def _inference(
    objective: Objective, information: Information, dispersion: float, df: float | None, robust: Array | None
) -> Inference:
    design = objective.design
    index = objective.index
    inference = standard_errors.model_based(information.penalized, dispersion, design, index, df)
    if robust is not None:
        of_random_effects = inference.std_errors[design.fixed_columns :]
        inference = standard_errors.from_covariance(robust, design, index, df, inference.inflation)
        # A random effect's error is its spread given the data, of which a sandwich says nothing.
        inference.std_errors[design.fixed_columns :] = of_random_effects
    fixed = np.flatnonzero(index.columns < design.fixed_columns)
    if inference.covariance is not None or len(fixed) > standard_errors.MOST_STORED:
        return inference
    columns = dispersion * information.inverse_columns(fixed) if robust is None else robust[:, fixed]
    return replace(inference, fixed_covariance=columns[fixed])


def _outcome(params: GLMParams, prefit: Prefit, fit: Fit, train: Metrics) -> Outcome:
    objective = prefit.objective
    warn_of_outcome(objective, fit)
    if not fit.converged:
        return fit.outcome
    # A smooth's penalty keeps its coefficients finite. But under separation, nothing says how strong it should be.
    chosen = [one.smooth.name for one in objective.smooths if None in one.given]
    if chosen and classifies_every_row(train) and not params.is_penalized:
        warn(
            f"The fit did not converge: with the smooths of {listing(chosen)}, the model separates the response. "
            "Labels are usable, but probabilities, curves and their errors are not. Give `scale`, or set lambda_."
        )
        return Outcome.DIVERGING
    return Outcome.CONVERGED if prefit.converged else Outcome.OUTER_SEARCH_FAILED
