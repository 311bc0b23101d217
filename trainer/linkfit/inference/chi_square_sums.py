"""The upper tail of a weighted sum of independent chi-square variables, with its relative accuracy far out too."""

import numpy as np

from linkfit.arrays import Array, Vector

# The path of integration is a ray that leaves the real axis in one of these directions, and its mirror image.
_DIRECTIONS = np.exp(1j * np.pi * np.array([3 / 8, 1 / 2, 5 / 8]))
# Its points are evenly spaced in the logarithm of their distance, where the trapezoid rule converges geometrically.
_SPACING = 0.05
_DISTANCES = np.exp(np.arange(-28, 45, _SPACING))


def upper_tail(statistic: float, weights: Vector, dfs: Vector, residual_df: float | None) -> float:
    """Return P(Q > statistic) for Q = sum(weights * chi-square(dfs)).

    With `residual_df`, the statistic was divided by an estimate of the dispersion, as that of an F test is.
    """
    if statistic <= 0 or not (weights > 0).any():
        return 1.0
    if not np.isfinite(statistic):
        return 0.0
    if residual_df is not None:
        weights = np.append(weights, -statistic / residual_df)
        dfs = np.append(dfs, residual_df)
        statistic = 0.0
    is_above_mean = statistic >= weights @ dfs
    return _inverted(statistic, weights, dfs) if is_above_mean else 1 - _inverted(-statistic, -weights, dfs)


def _inverted(x: float, weights: Vector, dfs: Vector) -> float:
    """P(Q > x) is the integral of exp(K(s) - s x) / (2 pi i s) up a path that crosses the positive real axis.

    K is the cumulant generating function. The path starts at the integrand's saddle point, and takes the direction in
    which least cancels. That is accurate for an x above the mean.
    """
    from scipy.optimize import brentq

    def log_integrand(s: Array) -> Array:
        return -np.log(1 - 2 * np.multiply.outer(s, weights)) @ dfs / 2 - s * x - np.log(s)

    def slope(s: float) -> float:
        return float(dfs @ (weights / (1 - 2 * s * weights)) - x - 1 / s)

    # The saddle point lies before K's first pole. Without a pole, x is negative and the slope turns before this.
    limit = 1 / (2 * weights.max()) if weights.max() > 0 else (dfs.sum() + 2) / -x
    highest = limit * (1 - 1e-14)
    if slope(highest) <= 0:
        return 0.0
    saddle = brentq(slope, min(limit, 1 / abs(weights).max()) * 1e-14, highest, xtol=1e-300, maxiter=500)
    width = (2 * dfs @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2) ** -0.5
    with np.errstate(all="ignore"):  # The integrand may grow in some of the directions.
        steps = width * np.outer(_DIRECTIONS, _DISTANCES)
        terms = np.exp(log_integrand(saddle + steps)) * steps * _SPACING
        integral = terms[np.nanargmin(abs(terms).sum(axis=1))].sum()
    return float(np.clip(integral.imag / np.pi, 0.0, 1.0))
