"""The training rows as mixed models see them: passes that sum them by level and by cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.device import DeviceBackend
from linkfit.engine.executors.base import map_leaves
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.passes import linear_predictors, row_weights, weighted
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.grouped import GroupPattern
from linkfit.solvers.mixed.sums import ExpandedBlock, RowLosses, Summand, Totals, score_and_curvature


class Position(NamedTuple):
    """Where the rows are evaluated."""

    family: ExponentialFamily
    fixed: Vector
    effects: Vector  # u


class _RawPosition(NamedTuple):
    """The same, as a shard takes it."""

    family: ExponentialFamily
    raw: Array
    effects: list[Array]  # of each group


@dataclass(frozen=True, eq=False)
class MixedRows:
    loss: ShardedLoss  # Its multiplier scales every sum.
    pattern: GroupPattern

    @property
    def layout(self) -> RandomLayout:
        return RandomLayout(self.pattern.root_spans, self.pattern.cell_counts)

    def sums(self, at: Position, summands: Sequence[Summand], floored: bool = False) -> list[Any]:
        """Make one pass, and return each summand's result.

        Where the loss is not convex, a row's curvature can be negative. If `floored`, it is kept positive.
        """
        loss = self.loss
        raw_position = _RawPosition(at.family, loss.raw(at.fixed), self.pattern.split(at.effects))
        totals = loss.shards.sum(partial(_shard_totals, self.layout, raw_position, summands, floored))
        if loss.multiplier != 1:
            totals = map_leaves(totals, lambda one: isinstance(one, np.ndarray), lambda one: loss.multiplier * one)
        pairs = zip(summands, totals, strict=True)
        return [summand.result(its_totals, self.pattern, loss.coefficient_map) for summand, its_totals in pairs]


@np.errstate(all="ignore")
def _shard_totals(
    layout: RandomLayout, at: _RawPosition, summands: Sequence[Summand], floored: bool, shard: Shard
) -> list[Totals]:
    backend = shard.backend
    effects = at.effects
    if isinstance(backend, DeviceBackend):  # A summand may hold arrays too, which every block needs.
        effects, summands = backend.all_to_device((effects, summands))
    totals = [summand.zeros(layout, shard) for summand in summands]
    for block, predictors in linear_predictors(shard, at.raw[None]):
        random = RandomBlock(layout, shard, block)
        eta = predictors[0, 0]
        random.add_times(effects, eta)
        losses = RowLosses(at.family, floored, shard.y[block.rows], eta)
        scores, curvatures = losses.evaluate(score_and_curvature, backend)
        s = weighted(scores, shard, block)
        w = weighted(curvatures, shard, block)
        rows = ExpandedBlock(backend, block, random, losses, row_weights(shard, block), s, w)
        for summand, its_totals in zip(summands, totals, strict=True):
            summand.add(rows, its_totals)
    return totals
