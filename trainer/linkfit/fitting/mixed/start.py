"""The starting values of a mixed model: those that were given, or else plain guesses from the fit without groups."""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.solvers.mixed.coordinates import is_within_a_term
from linkfit.solvers.mixed.result import Estimates, MixedFit
from linkfit_scorer.errors import ParameterError

_LINK_SCALE_VARIANCE = 0.25  # A standard deviation of a half is a moderate effect on a log or logit scale.
_KEPT_SHARE = 1e-3  # of the default covariance, so that one from given effects is never singular


def unfitted(problem: MixedProblem) -> MixedFit:
    """Take the starting values as the model. For synthetic data, the groups' effects are drawn."""
    pattern = problem.pattern
    start = starting_values(problem)
    if start.effects is not None:
        effects = start.effects.ravel()
    elif problem.params.gen_syn_data:
        spherical = np.random.default_rng(problem.objective.data.training.seed).standard_normal(pattern.size)
        effects = pattern.transformed(np.linalg.cholesky(start.covariance), spherical)
    else:
        effects = np.zeros(pattern.size)
    return MixedFit(
        fixed=start.fixed,
        fixed_covariance=np.full((len(start.fixed), len(start.fixed)), np.nan),
        covariance=start.covariance,
        dispersion=start.variance,
        effects=effects,
        effect_covariances=[np.zeros((size, size, levels)) for size, levels in pattern.shapes],
        deviance=math.nan,
        iterations=0,
        converged=False,
        singular_terms=[],
    )


def starting_values(problem: MixedProblem) -> Estimates:
    params = problem.params
    to_internal = np.linalg.inv(block_diag(*(group.to_original for group in problem.random.groups)))
    size = len(to_internal)
    if problem.family.is_least_squares:
        # Half of the GLM's mean square goes to the residual, and half to the groups.
        variance = params.tau_e_var_init or problem.rough_dispersion / 2
        covariance = np.eye(size) * (variance / problem.unit_of_weight / size)
    else:
        variance = problem.rough_dispersion
        covariance = np.eye(size) * _LINK_SCALE_VARIANCE * problem.eta_unit**2
    effects = None
    if params.initial_random_effects is not None:
        levels = problem.pattern.shapes[0].levels
        effects = to_internal @ _matrix(params.initial_random_effects, (levels, size), "initial_random_effects").T
        covariance = effects @ effects.T / levels * is_within_a_term(problem.random.terms) + _KEPT_SHARE * covariance
    if params.initial_t_matrix is not None or params.tau_u_var_init:
        covariance = to_internal @ _given_covariance(problem) @ to_internal.T
    fixed = problem.glm_fit.coefficients if params.initial_fixed_effects is None else _given_fixed(problem)
    return Estimates(fixed, effects, covariance, variance)


def _given_fixed(problem: MixedProblem) -> Vector:
    params = problem.params
    objective = problem.objective
    coefficients = np.zeros((len(objective.design.names), 1))
    first = 0 if params.intercept else 1
    coefficients[first:] = _matrix(params.initial_fixed_effects, coefficients[first:].shape, "initial_fixed_effects")
    return objective.index.vector(objective.design.internal(coefficients))


def _given_covariance(problem: MixedProblem) -> Array:
    params = problem.params
    is_free = is_within_a_term(problem.random.terms)
    if params.initial_t_matrix is None:
        return np.eye(len(is_free)) * params.tau_u_var_init
    given = _matrix(params.initial_t_matrix, is_free.shape, "initial_t_matrix")
    if not np.allclose(given, given.T) or np.linalg.eigvalsh(given)[0] <= 0:
        raise ParameterError("initial_t_matrix must be symmetric and positive definite.")
    if given[~is_free].any():
        raise ParameterError("initial_t_matrix must have 0 between effects that the formula makes uncorrelated.")
    return given


def _matrix(given: Any, shape: tuple[int, ...], parameter: str) -> Array:
    """A single row or column may be given as a flat list."""
    rows, columns = shape
    allowed_shapes = [shape, (rows * columns,)] if 1 in shape else [shape]
    try:
        matrix = np.array(given, float)
        if np.isfinite(matrix).all() and matrix.shape in allowed_shapes:
            return matrix.reshape(shape)
    except (TypeError, ValueError):
        pass
    raise ParameterError(f"{parameter} must have {rows} row(s) of {columns} finite number(s).")
