"""Small linear algebra for all groups at once, and the passes that sum rows by group.

The last axis of an array is the group. Z holds the random effects' columns, and X the fixed ones.
"""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.passes import empty_gram, linear_predictors, weighted
from linkfit.engine.shard import GramSums, Shard
from linkfit.families.base import ExponentialFamily


class MixedFit(NamedTuple):
    fixed: Vector
    fixed_covariance: Array
    covariance: Array  # T, of a group's random effects
    residual_variance: float
    effects: Array  # (random effects, groups)
    effect_covariances: Array  # (random effects, random effects, groups)
    deviance: float  # -2 log-likelihood, less the family's constant
    iterations: int
    converged: bool
    is_singular: bool


def times(matrices: Array, other: Array) -> Array:
    """Each group's matrix times its vector or matrix."""
    return np.einsum("ijg,j...g->i...g", matrices, other)


def sandwiched(root: Array, matrices: Array) -> Array:
    """L'AL for each group's A."""
    half = np.tensordot(root.T, matrices, 1)
    return np.tensordot(root.T, half.swapaxes(0, 1), 1)


def inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant of each group's positive definite matrix, by the sweep operator."""
    swept = matrices.copy()
    log_determinants = np.zeros(matrices.shape[-1])
    for k in range(len(swept)):
        row = swept[k].copy()
        pivot = row[k]
        log_determinants += np.log(pivot)
        swept -= row[:, None] * (row / pivot)
        swept[k] = swept[:, k] = row / pivot
        swept[k, k] = -1 / pivot
    return -swept, log_determinants


def inverted_system(root: Array, zwz: Array) -> tuple[Array, Array]:
    """Each group's M^-1 and log det M, where M = L'Z'WZ L + I."""
    return inverted(sandwiched(root, zwz) + np.eye(len(root))[..., None])


class Wanted(NamedTuple):
    """What a pass adds up, besides each group's loss, Z's and Z'WZ."""

    fixed: bool = False  # the sums that involve X, except X'WX
    gram: bool = False  # X'WX
    conditional_covariances: Array | None = None  # each group's K = L M^-1 L', for the gradient of log det M


class GroupSums(NamedTuple):
    """Here s and W are the first and second derivatives of the rows' losses by eta.

    The derivative of log det M / 2 by a row's eta is a = (dW / d eta) z'Kz / 2. It is 0 if K is not given.
    """

    losses: Array  # (groups,)
    scores: Array  # Z's
    zwz: Array
    zwx: Array | None = None  # (groups, random effects, raw columns)
    gradient: Array | None = None  # X'(s + a)
    determinant_scores: Array | None = None  # Z'a
    gram: GramSums | None = None  # X'WX


@np.errstate(all="ignore")
def group_sums(shard: Shard, family: ExponentialFamily, raw: Array, effects: Array, wanted: Wanted) -> GroupSums:
    """The family must have its canonical link."""
    assert shard.groups is not None and shard.slopes is not None
    backend = shard.backend
    size, count = effects.shape
    width = raw.shape[-1]
    effects = backend.to_device(effects)
    covariances = wanted.conditional_covariances
    covariances = None if covariances is None else backend.to_device(covariances)

    losses = backend.zeros((count,))
    scores = backend.zeros((size, count))
    zwz = backend.zeros((size, size, count))
    zwx = backend.zeros((count if wanted.fixed else 0, size, width))
    gradient = backend.zeros((1, width))
    determinant_scores = backend.zeros((size, count))
    gram = empty_gram(shard, width) if wanted.gram else None

    for block, eta in linear_predictors(shard, raw[None]):
        groups = shard.groups[block.rows]
        z = shard.slopes[:, block.rows]
        y = shard.y[block.rows]
        eta += (z * effects.take(groups, axis=1)).sum(axis=0)
        loss, score = (weighted(one, shard, block) for one in family.loss_and_score(y, eta))
        weights = weighted(next(family.curvature(y, eta[0], True))[1], shard, block)
        losses += np.bincount(groups, loss[0], count)
        for i in range(size):
            scores[i] += np.bincount(groups, z[i] * score[0, 0], count)
            for j in range(i + 1):
                zwz[i, j] += np.bincount(groups, z[i] * z[j] * weights, count)
                zwz[j, i] = zwz[i, j]
        if covariances is not None:
            leverage = (covariances.take(groups, axis=2) * z[:, None] * z).sum(axis=(0, 1))
            # Under a canonical link, dW / d eta = W V'(mu).
            determinant_score = weights * family.variance_slope(family.link.mean(eta[0, 0])) * leverage / 2
            score = score + determinant_score
            for i in range(size):
                determinant_scores[i] += np.bincount(groups, z[i] * determinant_score, count)
        if wanted.fixed:
            block.add_grouped(z * weights, groups, zwx)
            block.add_transposed(score[0], gradient)
        if gram is not None:
            block.add_gram(weights, gram, False)
    if not wanted.fixed:
        return GroupSums(losses, scores, zwz)
    return GroupSums(losses, scores, zwz, zwx, gradient, determinant_scores, gram)
