"""Satterthwaite's degrees of freedom for the fixed effects of a linear mixed model, as lmerTest gives them.

An estimated variance v is taken as a multiple of a chi-square with 2 / Var(log v) degrees of freedom. By the delta
method, with H the Hessian of minus the profiled log-likelihood and g the gradient of log v, both by L,

    Var(log v) = g' H^-1 g + 2 / n

The last part is the uncertainty of the residual variance, given L.
"""

from collections.abc import Callable

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import definite_part_inverse
from linkfit.solvers.mixed.coordinates import ScaledCoordinates
from linkfit.solvers.mixed.profiled import ProfiledLikelihood

_DIFFERENCE = 1e-4  # for central differences in coordinates of a moderate scale


@np.errstate(invalid="ignore", divide="ignore")  # A coefficient that was not estimated has no variance.
def degrees_of_freedom(likelihood: ProfiledLikelihood, root: Array, variances_of: Callable[[Array], Vector]) -> Vector:
    """`variances_of` gives the variances in question from the covariance matrix of the fixed effects."""
    coordinates = ScaledCoordinates.at(likelihood, np.zeros(0), root)

    def gradient_and_log_variances(x: Vector) -> Vector:
        _, gradient = coordinates.criterion(x)
        covariance = likelihood.profiled(coordinates.split(x)[1]).fixed_covariance
        return np.concatenate([gradient, np.log(variances_of(covariance))])

    start = coordinates.start
    steps = _DIFFERENCE * np.eye(len(start))
    changes = [gradient_and_log_variances(start + step) - gradient_and_log_variances(start - step) for step in steps]
    hessian, gradients = np.split(np.column_stack(changes) / (2 * _DIFFERENCE), [len(start)])
    from_root = ((gradients @ definite_part_inverse(hessian)) * gradients).sum(axis=1)
    return 2 / (from_root + 2 / likelihood.count)
