"""P-values that hold for a whole family of comparisons."""

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector

_WIDEST_RANGE = 50.0  # in standard deviations; its tail probability is near the smallest double
_TABULATED = np.linspace(0.0, np.sqrt(_WIDEST_RANGE), 600) ** 2
_NODES = np.linspace(-1.0, 1.0, 401)  # of the trapezoid rule, which converges geometrically on a bell
_NORMAL_WIDTH = 10.0
_NEGLIGIBLE_LOG = 36.0
_BATCH = 2000  # comparisons at a time


def holm(p_values: Vector) -> Vector:
    """Multiply the k-th smallest of m by m - k + 1, and keep them in order. A NaN is no comparison."""
    count = int(np.count_nonzero(~np.isnan(p_values)))
    order = np.argsort(p_values)[:count]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1)), 1.0)
    return adjusted


def tukey(statistics: Vector, means: int, df: Vector) -> Vector:
    """Return P(Q > sqrt(2) |t|), where Q is the studentized range of so many means.

    SciPy integrates each value apart, which takes minutes for a factor of a hundred levels, and loses small p-values.
    """
    from scipy.interpolate import CubicSpline

    log_tail = CubicSpline(_TABULATED, np.log(_range_tail(_TABULATED, means)))

    def tail(ranges: Array) -> Array:
        return np.where(ranges > _WIDEST_RANGE, 0.0, np.exp(log_tail(np.minimum(ranges, _WIDEST_RANGE))))

    ranges = np.sqrt(2) * abs(statistics)
    p_values = tail(ranges)
    studentized = np.flatnonzero(np.isfinite(df))
    for start in range(0, len(studentized), _BATCH):
        batch = studentized[start : start + _BATCH]
        deviations, weights = _estimated_deviations(ranges[batch, None], df[batch, None])
        p_values[batch] = (weights * tail(ranges[batch, None] * deviations)).sum(axis=1)
    return np.minimum(p_values, 1.0)


def _range_tail(ranges: Vector, means: int) -> Vector:
    """With z the largest of k standard normals, P(R > r) = k * integral of phi(z) (Phi(z)^(k-1) - D^(k-1)).

    D is Phi(z) - Phi(z - r). The difference is taken as a ratio, which keeps its digits in the tail.
    """
    z = ranges[:, None] / 2 + _NORMAL_WIDTH * _NODES
    below = special.ndtr(z)
    share_beyond_range = np.minimum(special.ndtr(z - ranges[:, None]) / below, 1.0)
    any_beyond_range = -np.expm1(special.xlog1py(means - 1, -share_beyond_range))
    density = means * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * below ** (means - 1)
    return np.trapezoid(density * any_beyond_range, z)


def _estimated_deviations(ranges: Array, df: Array) -> tuple[Array, Array]:
    """Return nodes s and their weights, for a mean over s^2 = chi-square(df) / df.

    They are even in log s. A wide range owes its probability to a small s, so they reach further down for it.
    """
    normal_width = np.sqrt(_NEGLIGIBLE_LOG / df)
    highest = np.minimum(normal_width, np.log(2 + 4 * _NEGLIGIBLE_LOG / df) / 2)
    lowest = -np.log1p(ranges**2 / (2 * df)) / 2 - normal_width - _NEGLIGIBLE_LOG / df
    log_s = (lowest + highest) / 2 + (highest - lowest) / 2 * _NODES
    half_df = df / 2
    log_constant = np.log(2) + half_df * np.log(half_df) - half_df - special.gammaln(half_df)
    density = np.exp(log_constant + half_df * (2 * log_s - np.expm1(2 * log_s)))
    return np.exp(log_s), density * (highest - lowest) / (len(_NODES) - 1)
