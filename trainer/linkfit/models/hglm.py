"""The hierarchical GLM: fixed effects, plus Gaussian random intercepts and slopes by group."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.evaluation.inference import from_covariance
from linkfit.evaluation.metrics import Metrics
from linkfit.evaluation.tally import finish
from linkfit.limits import check_memory
from linkfit.models.fitting import results, solver
from linkfit.models.fitting.prepare import prepare
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.request import Request, base_recipe
from linkfit.models.fitting.settle import settle
from linkfit.models.fitting.slopes import Slopes, slopes_of
from linkfit.models.parameters import HGLMParams
from linkfit.models.record import RandomEffects, Record
from linkfit.models.scoring import held_sums
from linkfit.progress import report, warn
from linkfit.solvers.mixed import linear
from linkfit.solvers.mixed.groups import MixedFit, Watch
from linkfit.solvers.mixed.laplace import laplace
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

_SINGULAR = 1e-4  # the least standard deviation of a direction of the random effects, relative to the residual's
_ITERATIONS = {"direct": 500, "em": 10_000}


def train(params: HGLMParams, request: Request) -> Record:
    _check(params)
    shared = params.as_glm()
    roles = request.roles(shared, params.group_column)
    random = tuple(dict.fromkeys(map(request.source.find, params.random_columns)))
    if barred := set(random).intersection(roles.names):
        raise ParameterError(f"random_columns has {listing(barred)}, which is not a predictor.")
    terms = [term for term in request.predictors(shared, roles) if roles.group not in term]
    training = prepare(
        shared, request, replace(base_recipe(shared, request, roles, terms), other_inputs=random), allows_sparse=False
    )
    if training.family.predictors > 1:
        raise UnsupportedError(
            f"HGLM takes a response with two classes, but {quote(roles.y)} has {len(training.classes)}."
        )
    if not training.family.is_least_squares and (params.reml or params.method == "em"):
        raise UnsupportedError('reml and method="em" are only for family "gaussian".')
    _warn_of_idle(params, training.family.is_least_squares)
    slopes = slopes_of(training, params, random)
    problem, start, hessian, _ = settle(Problem.of(training, extend=slopes.extend))
    solver.check_gram(problem.basis, "A hierarchical model", "Make the factor of many levels the group_column.")
    sums = len(slopes.group.levels) * len(slopes.names) * problem.basis.layout.width
    check_memory(8 * 10 * sums, "The sums for each group", "Use fewer fixed or random columns.")
    history: list[dict[str, float]] = []

    def watch(deviance: float) -> bool:
        report(f"Iteration {len(history) + 1}")
        history.append(
            {"iteration": len(history) + 1, "objective": deviance / 2, "duration": time.monotonic() - training.started}
        )
        return problem.stop.is_late

    fit = _fit(
        problem,
        problem.solve(problem.base_penalty, start or problem.start, hessian, max_iterations=None),
        slopes,
        params,
        watch,
    )
    record = _record(problem, fit, slopes, params)
    table = {name: np.array([row[name] for row in history]) for name in ("iteration", "objective", "duration")}
    if params.score_each_iteration and history:  # it differs from minus the objective by a constant
        table["training_loglikelihood"] = (
            record.metrics["train"]["loglikelihood"] + table["objective"][-1] - table["objective"]
        )
    return record.adding(tables={"history": table})


def _check(params: HGLMParams) -> None:
    if params.group_column is None:
        raise ParameterError("HGLM needs a group_column.")
    if not (params.random_intercept or params.random_columns):
        raise ParameterError("HGLM needs a random effect: set random_intercept, or give random_columns.")
    if params.reml and params.method == "em":
        raise UnsupportedError('reml does not work with method="em".')


def _warn_of_idle(params: HGLMParams, is_linear: bool) -> None:
    if params.method != "em" and "em_epsilon" in params.model_fields_set:
        warn('"em_epsilon" has no effect without method="em". The direct method converges far more tightly.')
    if params.initial_fixed_effects and is_linear and params.method != "em" and not params.gen_syn_data:
        warn('"initial_fixed_effects" has no effect without method="em". The direct method solves for them.')
    if params.tau_e_var_init and not is_linear:
        warn('"tau_e_var_init" has no effect without family "gaussian".')


def _fit(problem: Problem, plain: Fit, slopes: Slopes, params: HGLMParams, watch: Watch) -> MixedFit:
    """`plain` is the fit without random effects."""
    loss, size, groups = replace(problem.loss, factor=1.0, stride=1), len(slopes.names), len(slopes.group.levels)
    is_linear, to_internal = problem.family.is_least_squares, np.linalg.inv(slopes.to_original)
    variance = (params.tau_e_var_init or plain.point.value or 1.0) if is_linear else 1.0  # half the mean square
    fixed, effects, covariance = plain.coefficients, None, np.eye(size) * variance / (size if is_linear else 4)
    if params.initial_fixed_effects is not None:
        given = _matrix(
            params.initial_fixed_effects,
            (len(problem.design.names) - (not params.intercept), 1),
            "initial_fixed_effects",
        )
        fixed = problem.slots.vector(problem.design.internal(np.pad(given, ((int(not params.intercept), 0), (0, 0)))))
    if params.initial_random_effects is not None:
        effects = to_internal @ _matrix(params.initial_random_effects, (groups, size), "initial_random_effects").T
        covariance = effects @ effects.T / groups + 1e-3 * covariance
    if params.initial_t_matrix is not None or params.tau_u_var_init:
        given = (
            np.eye(size) * params.tau_u_var_init
            if params.initial_t_matrix is None
            else _matrix(params.initial_t_matrix, (size, size), "initial_t_matrix")
        )
        if not np.allclose(given, given.T) or np.linalg.eigvalsh(given)[0] <= 0:
            raise ParameterError("initial_t_matrix must be symmetric and positive definite.")
        covariance = to_internal @ given @ to_internal.T
    if params.gen_syn_data or params.max_iterations == 0:
        drawn = linear.root(covariance) @ np.random.default_rng(problem.training.seed).standard_normal((size, groups))
        unknown = np.full((len(fixed), len(fixed)), np.nan), np.zeros((size, size, groups))
        effects = drawn * params.gen_syn_data if effects is None else effects
        return MixedFit(fixed, unknown[0], covariance, variance, effects, unknown[1], math.nan, 0, False)
    most = params.max_iterations or _ITERATIONS[params.method]
    if not is_linear:
        return laplace(loss, fixed, linear.root(covariance), groups, most, watch)
    gram = problem.loss.information(plain.coefficients) * (1 / problem.loss.factor)
    statistics = linear.Statistics.of(loss, plain.coefficients, gram, (size, groups), problem.weight)
    if params.method == "em":
        return linear.expectation_maximization(
            statistics, fixed, effects, covariance, variance, params.em_epsilon, most, watch
        )
    fit = linear.direct(statistics, linear.root(covariance / variance), params.reml, most, watch)
    # The restricted likelihood holds log det X'V^-1 X, which depends on the columns' units.
    return fit._replace(
        deviance=fit.deviance + 2 * params.reml * np.log(problem.design.scales[problem.slots.columns]).sum()
    )


def _matrix(given: Any, shape: tuple[int, int], parameter: str) -> Array:
    try:
        matrix = np.array(given, float)
        if np.isfinite(matrix).all() and matrix.shape in (shape, (shape[0] * shape[1],) if 1 in shape else shape):
            return matrix.reshape(shape)
    except (TypeError, ValueError):
        pass
    raise ParameterError(f"{parameter} must have {shape[0]} row(s) of {shape[1]} finite number(s).")


def _record(problem: Problem, fit: MixedFit, slopes: Slopes, params: HGLMParams) -> Record:
    report("Computing metrics")
    training, back, size = problem.training, slopes.to_original, len(slopes.names)
    variances = np.einsum("ai,ijg,bj->gab", back, fit.effect_covariances, back, optimize=True)
    random = RandomEffects(
        slopes.group, slopes.names, slopes.sources, slopes.centers, slopes.scales,
        (back @ fit.effects).T, variances, back @ fit.covariance @ back.T, float(fit.residual_variance),
    )  # fmt: skip
    fixed = results.bare_record(problem, fit.fixed)
    record = replace(
        fixed,
        random=random,
        spent=replace(fixed.spent, extra=size * (size + 1) // 2),
        inference=from_covariance(fit.fixed_covariance, problem.design, problem.slots, None),
    )
    is_fitted = not (params.gen_syn_data or params.max_iterations == 0)
    is_singular = bool(np.linalg.eigvalsh(fit.covariance / fit.residual_variance)[0] < _SINGULAR**2)
    outcome = Outcome.CONVERGED if fit.converged else Outcome.TIME if problem.stop.is_late else Outcome.ITERATIONS
    if is_fitted and not fit.converged:
        warn(f"The fit did not converge: it {outcome.value} after {fit.iterations} iteration(s).")
    if is_fitted and is_singular:
        warn(f"The fit is singular: some combination of the random effects {listing(slopes.names)} has no variance.")
    metrics = {"train": _training_metrics(problem, record, fit)} | results.validation_metrics(training, record)
    without = {"train": results.training_metrics(problem, fixed)} | results.validation_metrics(training, fixed)
    facts = {
        "iterations": fit.iterations,
        "outcome": outcome.value if is_fitted else "was not fitted",
        "dispersion": random.residual_variance,
        "is_singular": is_singular,
        "rows_given": training.source_rows,
        "mse_fixed": {name: one["mse"] for name, one in without.items()},
    }
    actual = {"device": problem.device, "seed": training.seed}
    return results.with_metrics(record.adding(facts=facts, actual=actual, tables={"data": training.summary()}), metrics)


def _training_metrics(problem: Problem, record: Record, fit: MixedFit) -> Metrics:
    """With the groups' effects, but with the likelihood that has them integrated out."""
    training, family = problem.training, problem.family
    tally = results.tally_of(training, record)
    sums = held_sums(record, training.chunks, training.roles, (), tally)
    assert sums is not None
    metrics = finish(sums, tally, record.spent, training.params.custom_metric_func)
    loglikelihood = (0.0 if family.is_least_squares else float(sums["constant"])) - float(fit.deviance) / 2
    parameters = record.spent.coefficients + record.spent.extra + family.likelihood_parameters
    return replace(
        metrics, numbers=metrics.numbers | {"loglikelihood": loglikelihood, "aic": 2 * (parameters - loglikelihood)}
    )
