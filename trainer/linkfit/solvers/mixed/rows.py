"""The training rows as mixed models see them: sums by level and by cell.

Here s and W are the first and second derivatives of the rows' weighted losses by eta.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.executors.base import map_leaves
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.passes import empty_gram, linear_predictors, row_weights, weighted
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.linalg.grouped import Blocks, GroupedMatrix, GroupPattern


class Position(NamedTuple):
    """Where the rows are evaluated."""

    family: ExponentialFamily
    fixed: Vector
    effects: Vector  # u


class Wanted(NamedTuple):
    """What a pass adds up."""

    effects: bool = True  # the losses, Z's and Z'WZ
    floored: bool = False  # W is then kept positive, which it need not be where the loss is not convex.
    fixed: bool = False  # X's and Z'WX
    gram: bool = False  # X'WX, which needs `floored`
    conditional_covariances: Blocks | None = None  # K = L M^-1 L', for the derivatives of log det M
    theta: bool = False  # the derivatives by the negative binomial's theta, which need K


class ThetaSums(NamedTuple):
    saturated: float  # the log-likelihood of a perfect fit
    by_loss: float  # the derivative of minus the rows' log-likelihood
    by_determinant: float  # that of log det M / 2, with the effects held
    by_scores: Any  # that of Z's


class Sums(NamedTuple):
    """The derivative of log det M / 2 by a row's eta is a = (dW / d eta) z'Kz / 2. What was not wanted is None."""

    losses: Any  # of each level if there is one group, and else just their total
    scores: Any  # Z's
    zwz: Any
    zwx: Any = None  # (all effects, fixed effects)
    fixed_scores: Any = None  # X's
    determinant_scores: Any = None  # Z'a
    determinant_fixed_scores: Any = None  # X'a
    xwx: Any = None
    theta: ThetaSums | None = None


@dataclass(frozen=True, eq=False)
class MixedRows:
    loss: ShardedLoss  # Its multiplier scales every sum.
    pattern: GroupPattern

    @property
    def layout(self) -> RandomLayout:
        return RandomLayout(self.pattern.root_spans, self.pattern.cell_counts)

    def sums(self, at: Position, wanted: Wanted) -> Sums:
        """Make one pass. Its sums come back as vectors of all effects, and by the solver's fixed effects."""
        task = partial(_shard_sums, self.layout, at.family, self.loss.raw(at.fixed), self.pattern.split(at.effects))
        sums = self.loss.shards.sum(partial(task, wanted))
        if self.loss.multiplier != 1:
            sums = map_leaves(sums, lambda value: isinstance(value, np.ndarray), self._scaled)
        to_fixed = self.loss.coefficient_map
        if wanted.effects:
            sums = sums._replace(scores=_joined(sums.scores), zwz=GroupedMatrix(self.pattern, sums.zwz))
        if wanted.fixed:
            by_effect = np.concatenate(
                [of_group.swapaxes(0, 1).reshape(-1, of_group.shape[2]) for of_group in sums.zwx]
            )
            sums = sums._replace(zwx=to_fixed.gradient(by_effect), fixed_scores=to_fixed.gradient(sums.fixed_scores)[0])
        if wanted.conditional_covariances is not None:
            sums = sums._replace(
                determinant_scores=_joined(sums.determinant_scores),
                determinant_fixed_scores=to_fixed.gradient(sums.determinant_fixed_scores)[0],
            )
        if wanted.gram:
            sums = sums._replace(xwx=to_fixed.gram({(0, 0): sums.xwx}, slice(None)).dense())
        if sums.theta:
            sums = sums._replace(theta=sums.theta._replace(by_scores=_joined(sums.theta.by_scores)))
        return sums

    def _scaled(self, array: Array) -> Array:
        return self.loss.multiplier * array


def _joined(by_group: Sequence[Array]) -> Vector:
    return np.concatenate([part.ravel() for part in by_group])


@np.errstate(all="ignore")
def _shard_sums(
    layout: RandomLayout, family: ExponentialFamily, raw: Array, effects: list[Array], wanted: Wanted, shard: Shard
) -> Sums:
    """Sums by effect have an array for each group here, and those with X are by raw column."""
    to_device = shard.backend.to_device
    effects = list(map(to_device, effects))
    covariances = {pair: to_device(blocks) for pair, blocks in (wanted.conditional_covariances or {}).items()}
    total = _zeros(layout, shard, raw.shape[-1], wanted)
    theta = total.theta
    for block, eta in linear_predictors(shard, raw[None]):
        random = RandomBlock(layout, shard, block)
        y = shard.y[block.rows]
        random.add_times(effects, eta[0, 0])
        rows = family.expansion(y, eta[0, 0], wanted.floored)
        scores = weighted(rows.score, shard, block)
        weights = weighted(rows.curvature, shard, block)
        if wanted.effects:
            losses = family.loss_at(y, rows.mean)
            if len(effects) == 1:
                block.add_by_code(random.levels[0], losses, row_weights(shard, block), total.losses)
            else:
                total.losses[:] += weighted(losses, shard, block).sum()
            random.add_transposed(scores, total.scores)
            random.add_gram(weights, total.zwz)
        if wanted.fixed:
            block.add_transposed(scores[None], total.fixed_scores)
            for slopes, levels, zwx in zip(random.slopes, random.levels, total.zwx, strict=True):
                block.add_grouped(slopes * weights, levels, zwx)
        if wanted.gram:
            block.add_gram(weights, total.xwx, False)
        if covariances:
            half_leverages = weighted(random.half_quadratic_forms(covariances), shard, block)
            determinant_scores = family.curvature_slope(y, eta[0, 0], rows.mean) * half_leverages
            random.add_transposed(determinant_scores, total.determinant_scores)
            block.add_transposed(determinant_scores[None], total.determinant_fixed_scores)
        if theta:
            assert isinstance(family, NegativeBinomial)
            by_score, by_curvature = family.expansion_by_theta(rows)
            random.add_transposed(weighted(by_score, shard, block), theta.by_scores)
            theta = theta._replace(
                saturated=theta.saturated + family.likelihood_constant(y, row_weights(shard, block)),
                by_loss=theta.by_loss + weighted(family.theta_score(y, rows.mean.mu), shard, block).sum(),
                by_determinant=theta.by_determinant + by_curvature @ half_leverages,
            )
    return total._replace(theta=theta)


def _zeros(layout: RandomLayout, shard: Shard, width: int, wanted: Wanted) -> Sums:
    zeros = shard.backend.zeros
    scores = layout.empty_sums(shard)
    has_determinant = wanted.conditional_covariances is not None
    return Sums(
        losses=zeros((scores[0].shape[1] if len(scores) == 1 else 1,)) if wanted.effects else None,
        scores=scores if wanted.effects else None,
        zwz=layout.empty_blocks(shard) if wanted.effects else None,
        zwx=[zeros((*of_group.shape[::-1], width)) for of_group in scores] if wanted.fixed else None,
        fixed_scores=zeros((1, width)) if wanted.fixed else None,
        determinant_scores=layout.empty_sums(shard) if has_determinant else None,
        determinant_fixed_scores=zeros((1, width)) if has_determinant else None,
        xwx=empty_gram(shard, width) if wanted.gram else None,
        theta=ThetaSums(0.0, 0.0, 0.0, layout.empty_sums(shard)) if wanted.theta else None,
    )
