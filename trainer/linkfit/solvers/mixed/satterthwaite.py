"""Satterthwaite's degrees of freedom for the fixed effects of a linear mixed model, as lmerTest gives them.

An estimated variance v is taken as a multiple of a chi-square with 2 / Var(log v) degrees of freedom. By the delta
method, with H the Hessian of minus the profiled log-likelihood and g the gradient of log v, both by L,

    Var(log v) = g' H^-1 g + 2 / n

The last part is the uncertainty of the residual variance, given L. For any combination c of the fixed effects that is

    Var(v) = the sum over some matrices D of (c'Dc)^2

where each D is what one independent standard error of the variances changes in the fixed effects' covariance.
"""

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import definite_part_inverse, matrix_root
from linkfit.solvers.mixed.coordinates import ScaledCoordinates
from linkfit.solvers.mixed.profiled import ProfiledLikelihood

_DIFFERENCE = 1e-4  # for central differences in coordinates of a moderate scale


def covariance_errors(likelihood: ProfiledLikelihood, root: Array) -> Array:
    """Return the matrices D, as (matrices, fixed effects, fixed effects)."""
    coordinates = ScaledCoordinates.at(likelihood, np.zeros(0), root)

    def gradient_at(x: Vector) -> Vector:
        return coordinates.criterion(x)[1]

    def covariance_at(x: Vector) -> Array:
        return likelihood.profiled(coordinates.split(x)[1]).fixed_covariance

    start = coordinates.start
    steps = _DIFFERENCE * np.eye(len(start))
    hessian = np.array([gradient_at(start + step) - gradient_at(start - step) for step in steps]) / (2 * _DIFFERENCE)
    slopes = np.array([covariance_at(start + step) - covariance_at(start - step) for step in steps]) / (2 * _DIFFERENCE)
    from_root = np.tensordot(matrix_root(definite_part_inverse(hessian)).T, slopes, axes=1)
    from_residual = np.sqrt(2 / likelihood.count) * covariance_at(start)
    return np.concatenate([from_root, from_residual[None]])


@np.errstate(invalid="ignore", divide="ignore")  # A coefficient that was not estimated has no variance.
def degrees_of_freedom(combinations: Array, covariance: Array, errors: Array) -> Vector:
    """Return 2 v^2 / Var(v) for each row c of `combinations`, where v = c'Vc."""
    variances = (combinations @ covariance * combinations).sum(axis=1)
    variances_of_variances = sum((combinations @ error * combinations).sum(axis=1) ** 2 for error in errors)
    return 2 * variances**2 / variances_of_variances
