"""The linear mixed model by expectation and maximization, as H2O fits it."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.solvers.mixed.groups import MixedFit, root, times
from linkfit.solvers.mixed.linear import Statistics
from linkfit.solvers.mixed.search import Watch


class Estimates(NamedTuple):
    fixed: Vector
    effects: Array | None  # if given at the start, they stand in for those of the first E step
    covariance: Array  # T
    variance: float  # of the residual


def expectation_maximization(
    statistics: Statistics, start: Estimates, epsilon: float, most: int, watch: Watch
) -> MixedFit:
    """Until no estimate moves by `epsilon`, in units of the residual's standard deviation or variance."""
    zz, zx, zr = statistics.zz, statistics.zx[:, :-1], statistics.zx[:, -1]
    xx, xr, rr = statistics.xx[:-1, :-1], statistics.xx[:-1, -1], statistics.xx[-1, -1]
    solve = Cholesky(Gram.of(xx)).solve
    fixed, effects, covariance, variance = start
    shift = fixed - statistics.start
    last_means = last_variances = np.array(np.inf)
    iteration = 0
    change = np.inf
    while change >= epsilon and iteration < most:
        shrunk, log_determinants = statistics.conditional(root(covariance / variance))
        residual = zr - shift @ zx
        expected = times(shrunk, residual)
        squares = rr - 2 * shift @ xr + shift @ xx @ shift - (residual * expected).sum()
        deviance = log_determinants.sum() + statistics.count * np.log(2 * np.pi * variance) + squares / variance
        if iteration and watch(deviance):
            break
        effects = expected if iteration or effects is None else effects
        right = xr - (zx @ effects[..., None]).sum(axis=0)[:, 0]
        shift = solve(right)
        squares = rr - shift @ right - (effects * (2 * zr - times(zz, effects))).sum()
        covariance = (effects @ effects.T + variance * shrunk.sum(axis=-1)) / zr.shape[1]
        variance = max(squares + variance * (zz * shrunk).sum(), 1e-15 * rr, 1e-300) / statistics.count
        means = np.append(shift, effects)
        variances = np.append(covariance, variance)
        change = max(
            abs(means - last_means).max() / np.sqrt(variance), abs(variances - last_variances).max() / variance
        )
        last_means, last_variances = means, variances
        iteration += 1
    return statistics.fit_at(root(covariance / variance), False, iteration, bool(change < epsilon))
