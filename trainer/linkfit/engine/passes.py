"""What one shard contributes to each kind of pass. Coefficients here are raw: one per column of Z."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.formulas import curvatures
from linkfit.engine.device import DeviceBackend
from linkfit.engine.shard import Block, GramSums, Pair, RowLoss, Shard, ThriceDifferentiable


def linear_predictors(
    shard: Shard, raw: Array, stored: Array | None = None, rereads: bool = True
) -> Iterator[tuple[Block, Array]]:
    """Each block with its eta (fits, predictors, rows), from raw coefficients (fits, predictors, columns)."""
    stored = np.arange(len(shard.layout.centers)) if stored is None else stored
    vectors = shard.backend.to_device(np.ascontiguousarray(raw.reshape(-1, raw.shape[-1])))
    for block in shard.backend.blocks(shard, stored, len(vectors), rereads):
        eta = block.times(vectors).reshape(*raw.shape[:2], -1)
        if shard.offset is not None:
            eta += shard.offset[block.rows]
        yield block, eta


def with_added_offset(shard: Shard, raw: Array) -> Shard:
    """Return the shard whose offset is its linear predictor at `raw`, which is of one fit and one predictor."""
    if not len(shard):
        return shard
    return replace(shard, offset=np.concatenate([eta[0, 0] for _, eta in linear_predictors(shard, raw, rereads=False)]))


def weighted(values: Array, shard: Shard, block: Block) -> Array:
    return values if shard.weights is None else values * shard.weights[block.rows]


def row_weights(shard: Shard, block: Block) -> Array:
    return np.ones_like(shard.y[block.rows]) if shard.weights is None else shard.weights[block.rows]


@np.errstate(all="ignore")  # a trial step may leave the family's range; its loss is then not finite
def loss_and_gradient(
    shard: Shard, loss: RowLoss, raw: Array, stored: Array, wants_gradient: bool = True
) -> tuple[Array, Array]:
    """Return sum(weight * loss) for each fit, and its gradient Z'(weight * score).

    Z holds the shard's raw columns. Of its numeric ("stored") columns, only those in `stored` are read.
    """
    if sums := shard.backend.single_pass(shard, loss, raw, stored, wants_gradient):
        return sums
    values = shard.backend.zeros(raw.shape[:1])
    gradients = shard.backend.zeros(raw.shape)
    for block, eta in linear_predictors(shard, raw, stored):
        losses, scores = loss.loss_and_score(shard.y[block.rows], eta)
        values += weighted(losses, shard, block).sum(axis=-1)
        if wants_gradient:
            scores = weighted(scores, shard, block)
            block.add_transposed(scores.reshape(-1, eta.shape[-1]), gradients.reshape(-1, raw.shape[-1]))
    return values, gradients


def column_sums(shard: Shard) -> Array:
    """Return Z'1, without the weights."""
    total = shard.backend.zeros((1, shard.layout.width))
    for block in shard.backend.blocks(shard, np.arange(len(shard.layout.centers)), 1, True):
        block.add_transposed(np.ones_like(shard.y[None, block.rows]), total)
    return total[0]


def loss_only(shard: Shard, loss: RowLoss, raw: Array, stored: Array) -> Array:
    return loss_and_gradient(shard, loss, raw, stored, wants_gradient=False)[0]


@np.errstate(all="ignore")
def gram(shard: Shard, loss: RowLoss, raw: Array, stored: Array, expected: bool, single: bool) -> dict[Pair, GramSums]:
    """Return Z' diag(weight * curvature) Z, for each pair of linear predictors."""
    backend = shard.backend
    if isinstance(backend, DeviceBackend) and (fused := backend.fused_gram(shard, loss, raw, stored, expected, single)):
        return fused
    sums: dict[Pair, GramSums] = {}
    for block, eta in linear_predictors(shard, raw[None], stored):
        for pair, weights in curvatures(loss, shard.y[block.rows], eta[0], expected):
            if pair not in sums:
                sums[pair] = empty_gram(shard, raw.shape[-1])
            block.add_gram(weighted(weights, shard, block), sums[pair], single)
    return sums


@np.errstate(all="ignore")
def dense_grams(shard: Shard, own: RowLoss, raw: Array, single: bool) -> Array:
    """Return the dense columns' Gram matrix for each linear predictor, weighted by the "score" of `own`."""
    zeros = shard.backend.zeros
    grams = zeros((len(raw), shard.layout.dense_width, shard.layout.dense_width))
    no_sparse_columns = zeros((0,)), zeros((0, 0))
    for block, eta in linear_predictors(shard, raw[None]):
        weights = weighted(own.loss_and_score(shard.y[block.rows], eta)[1][0], shard, block)
        for predictor in range(len(raw)):
            block.add_gram(weights[predictor], GramSums(*no_sparse_columns, grams[predictor]), single)
    return grams


@np.errstate(all="ignore")
def curvature_gradient(shard: Shard, loss: ThriceDifferentiable, raw: Array, directions: Array) -> Array:
    """Return the gradient of the sum of v'Hv over the `directions` v, which are (vectors, predictors, columns).

    H is the Hessian of sum(weight * loss) at `raw`, and changes with it.
    """
    vectors = shard.backend.to_device(np.concatenate([raw[None], directions]).reshape(-1, raw.shape[-1]))
    total = shard.backend.zeros(raw.shape)
    for block in shard.backend.blocks(shard, np.arange(len(shard.layout.centers)), len(vectors), True):
        products = block.times(vectors).reshape(1 + len(directions), len(raw), -1)
        eta = products[0] if shard.offset is None else products[0] + shard.offset[block.rows]
        slopes = loss.curvature_gradient(shard.y[block.rows], eta, products[1:])
        block.add_transposed(weighted(slopes, shard, block), total)
    return total


def empty_gram(shard: Shard, width: int) -> GramSums:
    zeros = shard.backend.zeros
    sparse = shard.layout.sparse_width
    leading = shard.layout.leading_width
    return GramSums(zeros((leading,)), zeros((sparse, width - leading)), zeros((width - sparse, width - sparse)))


@np.errstate(all="ignore")
def grouped_scores(shard: Shard, loss: RowLoss, raw: Array, groups: int) -> Array:
    """The gradient of each group of rows, (groups, predictors, columns)."""
    assert shard.clusters is not None
    total = shard.backend.zeros((groups, *raw.shape))
    for block, eta in linear_predictors(shard, raw[None]):
        scores = weighted(loss.loss_and_score(shard.y[block.rows], eta)[1][0], shard, block)
        block.add_grouped(scores, shard.clusters[block.rows], total)
    return total


@np.errstate(all="ignore")
def score_products(shard: Shard, loss: RowLoss, raw: Array) -> dict[Pair, GramSums]:
    """The sum over rows of each row's gradient times its transpose, as `gram` lays it out."""
    sums: dict[Pair, GramSums] = {}
    for block, eta in linear_predictors(shard, raw[None]):
        scores = weighted(loss.loss_and_score(shard.y[block.rows], eta)[1][0], shard, block)
        for second in range(len(scores)):
            for first in range(second + 1):
                total = sums.setdefault((first, second), empty_gram(shard, raw.shape[-1]))
                product = scores[first] * scores[second]
                block.add_gram(np.maximum(product if first == second else -product, 0.0), total, False)
                if first != second:  # add_gram takes no negative weights, so the other sign is added apart
                    opposite = empty_gram(shard, raw.shape[-1])
                    block.add_gram(np.maximum(product, 0.0), opposite, False)
                    for part, correction in zip(total, opposite, strict=True):
                        part -= correction
    return sums


@np.errstate(all="ignore")
def observe(shard: Shard, raw: Array, function: Any, held_out: int | None) -> Any:
    """function(y, weights, eta) for the whole shard, where eta is (predictors, rows)."""
    if not len(shard):
        return None
    eta = np.concatenate([eta[0] for _, eta in linear_predictors(shard, raw[None], rereads=False)], axis=-1)
    if held_out is None:
        return function(shard.y, shard.weights, eta)
    rows = np.flatnonzero(shard.folds != held_out)
    weights = None if shard.weights is None else shard.weights.take(rows)
    return function(shard.y.take(rows), weights, eta.take(rows, axis=-1)) if len(rows) else None


@np.errstate(all="ignore")
def observe_step(shard: Shard, raw: Array, function: Any) -> Any:
    """`raw` holds the coefficients before a step and after it."""
    return sum(
        function(shard.y[block.rows], before, after - before)
        for block, (before, after) in linear_predictors(shard, raw)
    )
