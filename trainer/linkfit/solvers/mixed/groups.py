"""Small linear algebra for all groups at once, and the passes that sum rows by group."""

from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.passes import empty_gram, linear_predictors, weighted
from linkfit.engine.shard import GramSums, Shard


class MixedFit(NamedTuple):
    fixed: Vector
    fixed_covariance: Array
    covariance: Array  # T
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


def sandwiched(factor: Array, matrices: Array) -> Array:
    """L'AL for each group's A."""
    half = np.tensordot(factor.T, matrices, 1)
    return np.tensordot(factor.T, half.swapaxes(0, 1), 1)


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


def root(covariance: Array) -> Array:
    """An L with L L' equal to a matrix that may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0.0))


class GroupSums(NamedTuple):
    """With s and W the first and second derivatives of the rows' losses."""

    losses: Array  # (groups,)
    scores: Array  # Z's
    products: Array  # Z'WZ
    cross: Array | None = None  # Z'WX, as (groups, random effects, raw columns)
    gradient: Array | None = None  # X'(s + a), where a = W' z'Kz / 2 is a row's pull on log det M / 2
    pulls: Array | None = None  # Z'a
    gram: GramSums | None = None  # X'WX


@np.errstate(all="ignore")
def group_sums(
    shard: Shard, family: Any, raw: Array, effects: Array,
    with_fixed: bool = False, with_gram: bool = False, shrunk: Array | None = None,
) -> GroupSums:  # fmt: skip
    """For an exponential family with its canonical link. `shrunk` is each group's K = L M^-1 L'."""
    assert shard.groups is not None and shard.slopes is not None
    backend, (size, count), width = shard.backend, effects.shape, raw.shape[-1]
    effects, shrunk = backend.to_device(effects), None if shrunk is None else backend.to_device(shrunk)
    sums = GroupSums(backend.zeros((count,)), backend.zeros((size, count)), backend.zeros((size, size, count)))
    cross, gradient, pulls = (
        backend.zeros((count * with_fixed, size, width)),
        backend.zeros((1, width)),
        backend.zeros((size, count)),
    )
    gram = empty_gram(shard, width) if with_gram else None
    for block, eta in linear_predictors(shard, raw[None]):
        groups, z = shard.groups[block.rows], shard.slopes[:, block.rows]
        eta += (z * effects.take(groups, axis=1)).sum(axis=0)
        loss, score = (weighted(one, shard, block) for one in family.loss_and_score(shard.y[block.rows], eta))
        weights = weighted(next(family.curvature(shard.y[block.rows], eta[0], True))[1], shard, block)
        sums.losses[:] += np.bincount(groups, loss[0], count)
        for i in range(size):
            sums.scores[i] += np.bincount(groups, z[i] * score[0, 0], count)
            for j in range(i + 1):
                sums.products[i, j] += np.bincount(groups, z[i] * z[j] * weights, count)
                sums.products[j, i] = sums.products[i, j]
        if shrunk is not None:
            leverage = (shrunk.take(groups, axis=2) * z[:, None] * z).sum(axis=(0, 1))
            pull = weights * family.variance_slope(family.link.mean(eta[0, 0])) * leverage / 2
            score = score + pull
            for i in range(size):
                pulls[i] += np.bincount(groups, z[i] * pull, count)
        if with_fixed:
            block.add_grouped(z * weights, groups, cross)
            block.add_transposed(score[0], gradient)
        if gram is not None:
            block.add_gram(weights, gram, False)
    return sums._replace(cross=cross, gradient=gradient, pulls=pulls, gram=gram) if with_fixed else sums
