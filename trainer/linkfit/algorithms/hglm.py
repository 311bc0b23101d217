"""The hierarchical GLM: fixed effects, plus Gaussian random intercepts and slopes by group."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.algorithms.request import Request, base_specification
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.data.chunk import as_floats
from linkfit.engine.shard import Shard
from linkfit.limits import check_memory
from linkfit.linalg.blocks import matrix_root
from linkfit.models.fitting import solver
from linkfit.models.fitting.mixed_results import mixed_record, with_outcome
from linkfit.models.fitting.mixed_start import starting_values, unfitted, unit_of_weight
from linkfit.models.fitting.prepare import prepare
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.response import has_whole_counts
from linkfit.models.fitting.settle import settle
from linkfit.models.fitting.slopes import Slopes, slopes_of
from linkfit.models.fitting.training import Training
from linkfit.parameters import HGLMParams
from linkfit.progress import report, warn
from linkfit.results.record import Record
from linkfit.solvers.mixed import linear
from linkfit.solvers.mixed.em import expectation_maximization
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.mixed.laplace import laplace
from linkfit.solvers.mixed.search import Limits, Watch
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

_ITERATIONS = {"direct": 500, "em": 10_000}
_SHORT = 0.01  # of the maximum log-likelihood; an EM fit that ends further below it has not converged


def train(params: HGLMParams, request: Request) -> Record:
    _check(params)
    shared = params.as_glm()
    roles = request.roles(shared, params.group_column)
    random = tuple(dict.fromkeys(map(request.source.find, params.random_columns)))
    if barred := set(random).intersection([roles.y, roles.group]):
        raise ParameterError(f"random_columns has {listing(barred)}, which is not a predictor.")
    listed = request.predictors(shared, roles)
    terms = [term for term in listed if roles.group not in term]
    if request.terms is not None and len(terms) < len(listed):
        warn(f"{quote(roles.group)} is the group, so the fixed terms that hold it are left out. Use a copy for those.")
    specification = base_specification(shared, request, roles, terms)
    specification = replace(specification, other_inputs=random, has_random_intercept=params.random_intercept)
    training = prepare(shared, request, specification, allows_sparse=False)
    if training.family.predictors > 1:
        raise UnsupportedError(
            f"HGLM takes a response with two classes, but {quote(roles.y)} has {len(training.classes)}."
        )
    if not training.family.is_least_squares and (params.reml or params.method == "em"):
        raise UnsupportedError('reml and method="em" are only for family "gaussian".')
    warn_of_unused_parameters(params, training)
    _warn_of_weights(training, params)
    slopes = slopes_of(training, params, random)
    problem, start, hessian, _ = settle(Problem.of(training, extend=slopes.extend))
    solver.check_gram(
        problem.coefficient_map, "A hierarchical model", "Make the factor of many levels the group_column."
    )
    sums = len(slopes.group.levels) * len(slopes.names) * problem.coefficient_map.layout.width
    check_memory(8 * 10 * sums, "The sums for each group", "Use fewer fixed or random columns.")
    history: list[dict[str, float]] = []

    def watch(deviance: float) -> bool:
        report(f"Iteration {len(history) + 1}")
        history.append(
            {"iteration": len(history) + 1, "objective": deviance / 2, "duration": time.monotonic() - training.started}
        )
        return problem.stop.is_late

    glm_fit = problem.solve(problem.base_penalty, start or problem.start, hessian, max_iterations=None)
    fit = _fit(problem, glm_fit, slopes, params, watch)
    record = mixed_record(problem, fit, slopes)
    if params.is_fitted:
        record = with_outcome(record, problem, glm_fit, fit, _outcome(problem, fit, params))
    else:
        record = record.adding(facts={"outcome": "was not fitted"})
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


def _warn_of_weights(training: Training, params: HGLMParams) -> None:
    """Unlike a GLM's, every estimate depends on the weights' unit, since they say how much each group tells."""
    name = training.roles.weights
    if name is None or not training.chunks.sum(lambda chunk: np.count_nonzero(as_floats(chunk.columns[name]) % 1)):
        return
    meaning = f"The weights in {quote(name)} are not whole numbers, but count as repeated rows, so their unit matters."
    if training.family.is_least_squares and "weights_kind" not in params.model_fields_set:
        warn(f'{meaning} If they are precisions, as in lme4, set weights_kind="precision".')
    elif not training.family.is_least_squares and not has_whole_counts(training):
        warn(f"{meaning} Scale them to the number of trials, or to the exposure, that each row stands for.")


def _fit(problem: Problem, glm_fit: Fit, slopes: Slopes, params: HGLMParams, watch: Watch) -> MixedFit:
    """`glm_fit` is the fit without random effects."""
    start = starting_values(problem, glm_fit, slopes, params)
    shape = len(slopes.names), len(slopes.group.levels)
    if not params.is_fitted:
        return unfitted(start, shape, params, problem.training.seed)
    loss = replace(problem.loss, multiplier=1.0, stride=1)
    limits = Limits(params.max_iterations or _ITERATIONS[params.method], watch)
    if not problem.family.is_least_squares:
        return laplace(loss, start.fixed, matrix_root(start.covariance), shape[1], limits)
    # Precisions are scaled to a mean of 1, so that the search does not depend on their unit.
    unit = unit_of_weight(problem, params)
    gram = problem.loss.information(glm_fit.coefficients) * (1 / problem.loss.multiplier)
    statistics = linear.Statistics.of(loss, glm_fit.coefficients, gram, shape, problem.weight).per(unit)
    start = start._replace(variance=start.variance / unit)
    if params.method == "em":
        fit = _checked_em(statistics, expectation_maximization(statistics, start, params.em_epsilon, limits))
    else:
        fit = linear.direct(statistics, matrix_root(start.covariance / start.variance), params.reml, limits)
    deviance = fit.deviance
    if params.reml and statistics.is_confounded:
        warn(
            f"The fixed effects can reproduce a random effect of {quote(slopes.group.name)} in every group, so REML "
            "cannot estimate its variance. That variance and the standard errors are arbitrary. "
            "Leave out the fixed terms that tell the groups apart, or the random effect."
        )
    if params.reml:  # The restricted likelihood holds log det X'V^-1 X, which depends on the columns' units.
        deviance += 2 * problem.design.log_jacobian(problem.index.columns)
    if params.weights_kind == "precision":
        deviance -= float(problem.shards.sum(_log_weights)) - problem.rows * math.log(unit)
    return fit._replace(deviance=deviance, residual_variance=fit.residual_variance * unit)


def _log_weights(shard: Shard) -> Any:
    return 0.0 if shard.weights is None else np.log(shard.weights).sum()


def _checked_em(statistics: linear.Statistics, fit: MixedFit) -> MixedFit:
    """EM's steps can be tiny far from the maximum, so the direct method says how far that is."""
    if not fit.converged:
        return fit
    root = matrix_root(fit.covariance / fit.residual_variance)
    best = linear.direct(statistics, root, False, Limits(_ITERATIONS["direct"]))
    shortfall = (fit.deviance - best.deviance) / 2
    if shortfall > _SHORT:
        warn(f'EM stopped {shortfall:.3g} below the greatest log-likelihood. Lower em_epsilon, or use method="direct".')
    return fit._replace(converged=bool(shortfall <= _SHORT))


def _outcome(problem: Problem, fit: MixedFit, params: HGLMParams) -> Outcome:
    if fit.converged:
        return Outcome.CONVERGED
    if problem.stop.is_late:
        return Outcome.TIME
    is_at_limit = fit.iterations >= (params.max_iterations or _ITERATIONS[params.method])
    return Outcome.ITERATIONS if is_at_limit else Outcome.STALLED
