"""Where the fit of a hierarchical model starts: from the fit without groups, or from the values that were given."""

import math
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.slopes import Slopes
from linkfit.parameters import HGLMParams
from linkfit.solvers.mixed.em import Estimates
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.stopping import Fit
from linkfit_scorer.errors import ParameterError


def unit_of_weight(problem: Problem, params: HGLMParams) -> float:
    """The weight that counts as one observation."""
    return problem.weight / problem.rows if params.weights_kind == "precision" else 1.0


def unfitted(start: Estimates, shape: tuple[int, int], params: HGLMParams, seed: int) -> MixedFit:
    drawn = np.linalg.cholesky(start.covariance) @ np.random.default_rng(seed).standard_normal(shape)
    return MixedFit(
        fixed=start.fixed,
        fixed_covariance=np.full((len(start.fixed), len(start.fixed)), np.nan),
        covariance=start.covariance,
        residual_variance=start.variance,
        effects=drawn * params.gen_syn_data if start.effects is None else start.effects,
        effect_covariances=np.zeros((shape[0], *shape)),
        deviance=math.nan,
        iterations=0,
        converged=False,
        is_singular=False,
    )


def starting_values(problem: Problem, glm_fit: Fit, slopes: Slopes, params: HGLMParams) -> Estimates:
    size = len(slopes.names)
    groups = len(slopes.group.levels)
    is_linear = problem.family.is_least_squares
    to_internal = np.linalg.inv(slopes.to_original)
    # Half of the GLM's mean square goes to the residual, and half to the groups.
    unit_weight = unit_of_weight(problem, params)
    variance = (params.tau_e_var_init or glm_fit.point.value * unit_weight or 1.0) if is_linear else 1.0
    covariance = np.eye(size) * (variance / unit_weight / size if is_linear else 0.25)
    fixed = glm_fit.coefficients
    effects = None
    if params.initial_fixed_effects is not None:
        given = _matrix(
            params.initial_fixed_effects,
            (len(problem.design.names) - (not params.intercept), 1),
            "initial_fixed_effects",
        )
        fixed = problem.index.vector(problem.design.internal(np.pad(given, ((int(not params.intercept), 0), (0, 0)))))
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
    return Estimates(fixed, effects, covariance, variance)


def _matrix(given: Any, shape: tuple[int, int], parameter: str) -> Array:
    try:
        matrix = np.array(given, float)
        if np.isfinite(matrix).all() and matrix.shape in (shape, (shape[0] * shape[1],) if 1 in shape else shape):
            return matrix.reshape(shape)
    except (TypeError, ValueError):
        pass
    raise ParameterError(f"{parameter} must have {shape[0]} row(s) of {shape[1]} finite number(s).")
