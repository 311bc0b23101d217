"""What the fit of a mixed model starts from, and what it finds."""

from collections.abc import Mapping
from typing import NamedTuple

from linkfit.arrays import Array, Vector


class Estimates(NamedTuple):
    fixed: Vector
    effects: Array | None  # If they are given at the start, they stand in for those of EM's first E step.
    covariance: Array  # T
    variance: float  # of the residual, or the dispersion


class MixedFit(NamedTuple):
    fixed: Vector
    fixed_covariance: Array
    covariance: Array  # T, with a block for each group
    dispersion: float  # For least squares it is the residual variance.
    effects: Vector  # the conditional modes
    effect_covariances: list[Array]  # given the rows: each group's, as (effects, effects, levels)
    deviance: float  # -2 log-likelihood
    iterations: int
    converged: bool
    singular_terms: list[int]
    shape_values: Mapping[str, float] = {}  # the family's, which may hold an estimated theta
    mode_slopes: Array | None = None  # as `mode_slopes.py` defines them
    covariance_errors: Array | None = None  # for Satterthwaite's degrees of freedom
