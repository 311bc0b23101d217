"""The linear mixed model by expectation and maximization, as H2O fits it."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import matrix_root
from linkfit.solvers.mixed.groups import MixedFit, times
from linkfit.solvers.mixed.linear import Statistics
from linkfit.solvers.mixed.search import Limits


class Estimates(NamedTuple):
    fixed: Vector
    effects: Array | None  # if given at the start, they stand in for those of the first E step
    covariance: Array  # T
    variance: float  # of the residual


class _Posterior(NamedTuple):
    """Of each group's effects, given its rows."""

    means: Array
    covariances: Array  # in units of the residual variance
    deviance: float  # of the estimates that it comes from


def expectation_maximization(statistics: Statistics, start: Estimates, epsilon: float, limits: Limits) -> MixedFit:
    """Iterate until no estimate moves by `epsilon`, in units of the residual's standard deviation or variance."""
    cholesky = Cholesky(BlockMatrix.of(statistics.xx[:-1, :-1]))
    # The statistics are those of the residuals from their own start, so the fixed effects count from there.
    estimates = start._replace(fixed=start.fixed - statistics.start)
    iteration = 0
    change = np.inf
    while change >= epsilon and iteration < limits.iterations:
        posterior = _e_step(statistics, estimates)
        if iteration and limits.watch(posterior.deviance):
            break
        if not iteration and start.effects is not None:
            posterior = posterior._replace(means=start.effects)
        previous = estimates
        estimates = _m_step(statistics, posterior, previous.variance, cholesky)
        change = _largest_change(previous, estimates) if iteration else np.inf
        iteration += 1
    root = matrix_root(estimates.covariance / estimates.variance)
    return statistics.fit_at(root, False, iteration, bool(change < epsilon))


def _e_step(statistics: Statistics, estimates: Estimates) -> _Posterior:
    """With K = (Z'Z + variance T^-1)^-1, a group's effects have the mean K Z'(r - Xb) and the covariance variance K."""
    b = estimates.fixed
    variance = estimates.variance
    xx = statistics.xx
    covariances, log_determinants = statistics.conditional(matrix_root(estimates.covariance / variance))
    scores = statistics.zx[:, -1] - b @ statistics.zx[:, :-1]
    means = times(covariances, scores)
    squares = xx[-1, -1] - 2 * b @ xx[:-1, -1] + b @ xx[:-1, :-1] @ b - (scores * means).sum()
    deviance = log_determinants.sum() + statistics.count * np.log(2 * np.pi * variance) + squares / variance
    return _Posterior(means, covariances, deviance)


def _m_step(statistics: Statistics, posterior: _Posterior, variance: float, cholesky: Cholesky) -> Estimates:
    """b = (X'X)^-1 X'(r - Zu), T = the mean of E[u u'], and variance = E|r - Xb - Zu|^2 / n."""
    u = posterior.means
    zr = statistics.zx[:, -1]
    unexplained = statistics.xx[:-1, -1] - (statistics.zx[:, :-1] @ u[..., None]).sum(axis=0)[:, 0]  # X'(r - Zu)
    b = cholesky.solve(unexplained)
    covariance = (u @ u.T + variance * posterior.covariances.sum(axis=-1)) / u.shape[1]
    squares = statistics.xx[-1, -1] - b @ unexplained - (u * (2 * zr - times(statistics.zz, u))).sum()
    expected_squares = squares + variance * (statistics.zz * posterior.covariances).sum()
    return Estimates(b, u, covariance, max(expected_squares, statistics.squares_floor) / statistics.count)


def _largest_change(before: Estimates, after: Estimates) -> float:
    assert before.effects is not None and after.effects is not None
    of_means = np.append(after.fixed - before.fixed, after.effects - before.effects)
    of_variances = np.append(after.covariance - before.covariance, after.variance - before.variance)
    return float(max(abs(of_means).max() / np.sqrt(after.variance), abs(of_variances).max() / after.variance))
