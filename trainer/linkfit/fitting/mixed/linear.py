"""The linear mixed model: its sums in the unit of its weights, and the method that maximizes its likelihood."""

import math
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Shard
from linkfit.fitting.mixed.checks import check_identified
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.mixed.start import starting_values
from linkfit.progress import report, warn
from linkfit.solvers.mixed.coordinates import root_by_term
from linkfit.solvers.mixed.em import expectation_maximization
from linkfit.solvers.mixed.linear import direct, profiled_likelihood
from linkfit.solvers.mixed.linear_sums import LinearSums
from linkfit.solvers.mixed.mode_slopes import are_worth_keeping, mode_slopes
from linkfit.solvers.mixed.one_group import OneGroup
from linkfit.solvers.mixed.profiled import ProfiledLikelihood
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.rows import Position
from linkfit.solvers.mixed.satterthwaite import covariance_errors
from linkfit.solvers.mixed.search import Limits

_CHECK_ITERATIONS = 500
_SHORTFALL = 0.01  # An EM fit that ends further than this below the greatest log-likelihood has not converged.


def fit_linear(problem: MixedProblem, limits: Limits) -> MixedFit:
    params = problem.params
    objective = problem.objective
    unit = problem.unit_of_weight
    sums = linear_sums(problem)
    check_identified(problem, sums.zz)
    likelihood = profiled_likelihood(sums, problem.random.terms, params.reml)
    fit = _maximized(problem, likelihood, limits)
    if are_worth_keeping(problem.pattern, len(fit.fixed)):
        fit = fit._replace(mode_slopes=_mode_slopes(sums, _root_of(fit, likelihood)))
    if params.reml:
        _warn_of_confounding(problem, likelihood)
    if params.df_method == "satterthwaite":
        report("Computing degrees of freedom")
        fit = fit._replace(covariance_errors=covariance_errors(likelihood, _root_of(fit, likelihood)))

    deviance = fit.deviance + deviance_of_weights(problem)
    if params.reml:  # The restricted likelihood holds log det X'V^-1 X, which depends on the columns' units.
        deviance += 2 * objective.design.log_jacobian(objective.index.columns)
    return fit._replace(deviance=deviance, dispersion=fit.dispersion * unit)


def deviance_of_weights(problem: MixedProblem) -> float:
    """With precisions, each row's density has the factor sqrt(weight), which the sums leave out."""
    if not problem.has_precisions:
        return 0.0
    data = problem.objective.data
    return data.count * math.log(problem.unit_of_weight) - float(data.shards.sum(_log_weights))


def linear_sums(problem: MixedProblem) -> LinearSums:
    """Precisions are scaled to a mean of 1, so that the search does not depend on their unit."""
    loss = problem.objective.loss
    least_squares = Position(problem.family, problem.glm_fit.coefficients, np.zeros(problem.pattern.size))
    gram = loss.information(least_squares.fixed).dense() / (loss.multiplier * problem.unit_of_weight)
    return LinearSums.of(problem.rows(problem.unit_of_weight), least_squares, gram, problem.observations)


def _maximized(problem: MixedProblem, likelihood: ProfiledLikelihood, limits: Limits) -> MixedFit:
    params = problem.params
    start = starting_values(problem)
    start = start._replace(variance=start.variance / problem.unit_of_weight)
    if params.method == "em":
        assert isinstance(likelihood, OneGroup)
        return _checked(likelihood, expectation_maximization(likelihood, start, params.em_epsilon, limits))
    if params.has_starting_covariance or params.tau_e_var_init:
        root = root_by_term(start.covariance / start.variance, likelihood.terms)
    else:
        root = likelihood.sums.rough_root()
    found = direct(likelihood, root, limits)
    return likelihood.fit_at(found.root, found.iterations, found.converged)


def _checked(likelihood: OneGroup, fit: MixedFit) -> MixedFit:
    """EM's steps can be tiny far from the maximum, so the direct method says how far that is."""
    if not fit.converged:
        return fit
    best = direct(likelihood, _root_of(fit, likelihood), Limits(_CHECK_ITERATIONS))
    shortfall = fit.deviance / 2 - best.value
    if shortfall > _SHORTFALL:
        warn(f'EM stopped {shortfall:.3g} below the greatest log-likelihood. Lower em_epsilon, or use method="direct".')
    return fit._replace(converged=bool(shortfall <= _SHORTFALL))


def _root_of(fit: MixedFit, likelihood: ProfiledLikelihood) -> Array:
    return root_by_term(fit.covariance / fit.dispersion, likelihood.terms)


def _mode_slopes(sums: LinearSums, root: Array) -> Array | None:
    factor = sums.zz.sandwiched(root).factor_plus_identity()
    return None if factor is None else mode_slopes(sums.zz.pattern, root, factor, sums.zx[:, :-1])


def _warn_of_confounding(problem: MixedProblem, likelihood: ProfiledLikelihood) -> None:
    for term, written in zip(likelihood.terms, problem.random.written_terms, strict=True):
        if likelihood.sums.is_confounded(term):
            warn(
                f"The fixed effects can reproduce a random effect of {written} in every level, so "
                "REML cannot estimate its variance. That variance and the standard errors are arbitrary. "
                "Leave out the fixed terms that tell the levels apart, or the random effect."
            )


def _log_weights(shard: Shard) -> Any:
    return 0.0 if shard.weights is None else np.log(shard.weights).sum()
