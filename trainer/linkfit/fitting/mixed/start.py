"""Where the fit of a mixed model starts: from the fit without groups, or from the values that were given."""

import math
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.fitting.data import Data
from linkfit.fitting.objective import Objective
from linkfit.parameters import HGLMParams
from linkfit.solvers.mixed.em import Estimates
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.stopping import Fit
from linkfit.terms.random import RandomColumns
from linkfit_scorer.errors import ParameterError

_LINK_SCALE_VARIANCE = 0.25  # A standard deviation of a half is a moderate effect on a log or logit scale.
_KEPT_SHARE = 1e-3  # of the default covariance, so that one from given effects is never singular


def unit_of_weight(params: HGLMParams, data: Data) -> float:
    """Return the weight that counts as one observation."""
    return data.weight / data.count if params.weights_kind == "precision" else 1.0


def unfitted(params: HGLMParams, start: Estimates, random: RandomColumns, seed: int) -> MixedFit:
    """Take the starting values as the model. For synthetic data, the groups' effects are drawn."""
    size, groups = random.shape
    drawn = np.linalg.cholesky(start.covariance) @ np.random.default_rng(seed).standard_normal((size, groups))
    return MixedFit(
        fixed=start.fixed,
        fixed_covariance=np.full((len(start.fixed), len(start.fixed)), np.nan),
        covariance=start.covariance,
        residual_variance=start.variance,
        effects=drawn * params.gen_syn_data if start.effects is None else start.effects,
        effect_covariances=np.zeros((size, size, groups)),
        deviance=math.nan,
        iterations=0,
        converged=False,
        is_singular=False,
    )


def starting_values(params: HGLMParams, objective: Objective, random: RandomColumns, glm_fit: Fit) -> Estimates:
    size, groups = random.shape
    to_internal = np.linalg.inv(random.to_original)
    if objective.family.is_least_squares:
        # Half of the GLM's mean square goes to the residual, and half to the groups.
        unit = unit_of_weight(params, objective.data)
        variance = params.tau_e_var_init or glm_fit.point.value * unit or 1.0
        covariance = np.eye(size) * (variance / unit / size)
    else:
        variance = 1.0
        covariance = np.eye(size) * _LINK_SCALE_VARIANCE
    fixed = glm_fit.coefficients if params.initial_fixed_effects is None else _given_fixed(params, objective)
    effects = None
    if params.initial_random_effects is not None:
        effects = to_internal @ _matrix(params.initial_random_effects, (groups, size), "initial_random_effects").T
        covariance = effects @ effects.T / groups + _KEPT_SHARE * covariance
    if params.initial_t_matrix is not None or params.tau_u_var_init:
        covariance = to_internal @ _given_covariance(params, size) @ to_internal.T
    return Estimates(fixed, effects, covariance, variance)


def _given_fixed(params: HGLMParams, objective: Objective) -> Vector:
    coefficients = np.zeros((len(objective.design.names), 1))
    first = 0 if params.intercept else 1
    coefficients[first:] = _matrix(params.initial_fixed_effects, coefficients[first:].shape, "initial_fixed_effects")
    return objective.index.vector(objective.design.internal(coefficients))


def _given_covariance(params: HGLMParams, size: int) -> Array:
    if params.initial_t_matrix is None:
        return np.eye(size) * params.tau_u_var_init
    given = _matrix(params.initial_t_matrix, (size, size), "initial_t_matrix")
    if not np.allclose(given, given.T) or np.linalg.eigvalsh(given)[0] <= 0:
        raise ParameterError("initial_t_matrix must be symmetric and positive definite.")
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
