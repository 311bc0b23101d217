"""The generalized mixed model: its units, and which parameter of its family is estimated with it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily
from linkfit.families.continuous import Gaussian
from linkfit.families.counts import NegativeBinomial
from linkfit.families.links import Identity
from linkfit.fitting.family.dispersion import saturated_loglikelihood
from linkfit.fitting.mixed.checks import check_identified
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.mixed.start import starting_values
from linkfit.linalg.grouped import GroupedMatrix
from linkfit.progress import warn
from linkfit.solvers.mixed.family_parameter import Dispersion, Distribution, FamilyParameter, NoParameter, Theta
from linkfit.solvers.mixed.laplace import laplace
from linkfit.solvers.mixed.laplace_likelihood import LaplaceLikelihood
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.rows import Position
from linkfit.solvers.mixed.search import Limits
from linkfit.solvers.mixed.sums import OfEffects


def fit_generalized(problem: MixedProblem, limits: Limits) -> MixedFit:
    params = problem.params
    check_identified(problem, _cross_products(problem))
    likelihood = laplace_likelihood(problem)
    start = starting_values(problem)
    fit = laplace(likelihood, start.fixed, start.covariance if params.has_starting_covariance else None, limits)
    if isinstance(likelihood.parameter, Theta) and likelihood.parameter.is_poisson(fit.shape_values["theta"]):
        warn("Within their groups, the counts vary no more than a Poisson's, so theta is at its lower limit.")
    return fit


def laplace_likelihood(problem: MixedProblem) -> LaplaceLikelihood:
    """The weights are divided by a rough dispersion, so that the search does not depend on the response's unit."""
    return LaplaceLikelihood(
        rows=problem.rows(problem.rough_dispersion),
        terms=problem.random.terms,
        parameter=_family_parameter(problem),
        start=problem.glm_fit.coefficients,
        eta_unit=problem.eta_unit,
        quadrature_points=problem.params.quadrature_points,
    )


def _cross_products(problem: MixedProblem) -> GroupedMatrix:
    """Return Z'Z, which is the curvature of least squares."""
    least_squares = Position(Gaussian(Identity()), problem.glm_fit.coefficients, np.zeros(problem.pattern.size))
    (sums,) = problem.rows(problem.unit_of_weight).sums(least_squares, [OfEffects()])
    return sums.zwz


def _family_parameter(problem: MixedProblem) -> FamilyParameter:
    family = problem.family
    shards = problem.objective.data.shards
    if family.has_dispersion:

        def saturated(relative_dispersion: float) -> float:
            dispersion = relative_dispersion * problem.rough_dispersion
            return saturated_loglikelihood(problem.objective, dispersion, problem.has_precisions)

        return Dispersion(family, saturated)
    if isinstance(family, NegativeBinomial) and problem.params.estimate_theta:
        return Theta(replace(family, theta=_rough_theta(problem)), problem.objective.null.mean)
    return NoParameter(Distribution(family, saturated=float(shards.sum(partial(_likelihood_constant, family)))))


def _likelihood_constant(family: ExponentialFamily, shard: Shard) -> Any:
    return family.likelihood_constant(shard.y, np.ones_like(shard.y) if shard.weights is None else shard.weights)


def _rough_theta(problem: MixedProblem) -> float:
    """Without the groups, E[(y - mu)^2 - mu] = theta mu^2. They are taken to explain half of that."""
    if "theta" in problem.params.model_fields_set:
        return problem.params.theta
    excess, squares = problem.objective.loss.observe(problem.glm_fit.coefficients, partial(_moments, problem.family))
    return float(excess / squares) / 2


def _moments(family: ExponentialFamily, y: Array, weights: Array | None, eta: Array) -> tuple[Any, Any]:
    mu = family.link.mean(eta[0]).mu
    weights = np.ones_like(y) if weights is None else weights
    return weights @ ((y - mu) ** 2 - mu), weights @ mu**2
