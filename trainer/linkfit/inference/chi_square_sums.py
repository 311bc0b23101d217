"""The upper tail of a weighted sum of independent chi-square variables, with its relative accuracy far out too."""

import numpy as np

from linkfit.arrays import Array, Vector

# The path of integration leaves the real axis at this angle. Both exp(-s x) and a normal's transform decay along it.
_DIRECTION = np.exp(0.375j * np.pi)
# Its points are evenly spaced in the logarithm of their distance, where the trapezoid rule converges geometrically.
_SPACING = 0.08
_DISTANCES = np.exp(np.arange(-28, 45, _SPACING))


def upper_tail(statistic: float, weights: Vector, dfs: Vector, residual_df: float | None) -> float:
    """Return P(Q > statistic) for Q = sum(weights * chi-square(dfs)).

    With `residual_df`, the statistic was divided by an estimate of the dispersion, as that of an F test is.
    """
    if statistic <= 0 or not (weights > 0).any():
        return 1.0
    if not np.isfinite(statistic):
        return 0.0
    if residual_df is None:
        return _inverted(statistic, weights, dfs)
    return _inverted(0.0, np.append(weights, -statistic / residual_df), np.append(dfs, residual_df))


def _inverted(x: float, weights: Vector, dfs: Vector) -> float:
    """P(Q > x) is the integral of exp(K(s) - s x) / (2 pi i s) up a path that crosses the positive real axis.

    K is the cumulant generating function. The path starts at the integrand's saddle point, so nothing cancels.
    """
    from scipy.optimize import brentq

    def log_integrand(s: Array) -> Array:
        return -np.log(1 - 2 * np.multiply.outer(s, weights)) @ dfs / 2 - s * x - np.log(s)

    def slope(s: float) -> float:
        return float(dfs @ (weights / (1 - 2 * s * weights)) - x - 1 / s)

    pole = 1 / (2 * weights.max())
    highest = pole * (1 - 1e-14)
    if slope(highest) <= 0:
        return 0.0
    saddle = brentq(slope, pole * 1e-14, highest, xtol=pole * 1e-16)
    width = (2 * dfs @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2) ** -0.5
    steps = width * _DISTANCES * _DIRECTION
    integral = (np.exp(log_integrand(saddle + steps)) * steps).sum() * _SPACING
    return float(np.clip(integral.imag / np.pi, 0.0, 1.0))
