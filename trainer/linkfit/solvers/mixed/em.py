"""A linear mixed model of one term by expectation and maximization, as H2O fits it."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import matrix_root
from linkfit.linalg.stacks import times
from linkfit.solvers.mixed.one_group import OneGroup
from linkfit.solvers.mixed.result import Estimates, MixedFit
from linkfit.solvers.mixed.search import Limits


class _Posterior(NamedTuple):
    """Of each level's effects, given its rows."""

    means: Array
    covariances: Array  # in units of the residual variance
    deviance: float  # of the estimates that it comes from


def expectation_maximization(model: OneGroup, start: Estimates, epsilon: float, limits: Limits) -> MixedFit:
    """Iterate until no estimate moves by `epsilon`, in units of the residual's standard deviation or variance."""
    cholesky = Cholesky(BlockMatrix.of(model.sums.xx[:-1, :-1]))
    # The sums are those of the residuals from their own start, so the fixed effects count from there.
    estimates = start._replace(fixed=start.fixed - model.sums.start)
    iteration = 0
    change = np.inf
    while change >= epsilon and iteration < limits.iterations:
        posterior = _e_step(model, estimates)
        if iteration and limits.watch(posterior.deviance):
            break
        if not iteration and start.effects is not None:
            posterior = posterior._replace(means=start.effects)
        previous = estimates
        estimates = _m_step(model, posterior, previous.variance, cholesky)
        change = _largest_change(previous, estimates) if iteration else np.inf
        iteration += 1
    root = matrix_root(estimates.covariance / estimates.variance)
    return model.fit_at(root, iteration, bool(change < epsilon))


def _e_step(model: OneGroup, estimates: Estimates) -> _Posterior:
    """With K = (Z'Z + variance T^-1)^-1, a level's effects have the mean K Z'(r - Xb) and the covariance variance K."""
    b = estimates.fixed
    variance = estimates.variance
    xx = model.sums.xx
    covariances, log_determinants = model.conditional(matrix_root(estimates.covariance / variance))
    residual_sums = model.zx[:, -1] - b @ model.zx[:, :-1]
    means = times(covariances, residual_sums)
    squares = xx[-1, -1] - 2 * b @ xx[:-1, -1] + b @ xx[:-1, :-1] @ b - (residual_sums * means).sum()
    deviance = log_determinants.sum() + model.sums.count * np.log(2 * np.pi * variance) + squares / variance
    return _Posterior(means, covariances, deviance)


def _m_step(model: OneGroup, posterior: _Posterior, variance: float, cholesky: Cholesky) -> Estimates:
    """b = (X'X)^-1 X'(r - Zu), T = the mean of E[u u'], and variance = E|r - Xb - Zu|^2 / n."""
    u = posterior.means
    zr = model.zx[:, -1]
    unexplained = model.sums.xx[:-1, -1] - (model.zx[:, :-1] @ u[..., None]).sum(axis=0)[:, 0]  # X'(r - Zu)
    b = cholesky.solve(unexplained)
    covariance = (u @ u.T + variance * posterior.covariances.sum(axis=-1)) / u.shape[1]
    squares = model.sums.xx[-1, -1] - b @ unexplained - (u * (2 * zr - times(model.zz, u))).sum()
    expected_squares = squares + variance * (model.zz * posterior.covariances).sum()
    return Estimates(b, u, covariance, max(expected_squares, model.sums.squares_floor) / model.sums.count)


def _largest_change(before: Estimates, after: Estimates) -> float:
    assert before.effects is not None and after.effects is not None
    of_means = np.append(after.fixed - before.fixed, after.effects - before.effects)
    of_variances = np.append(after.covariance - before.covariance, after.variance - before.variance)
    return float(max(abs(of_means).max() / np.sqrt(after.variance), abs(of_variances).max() / after.variance))
