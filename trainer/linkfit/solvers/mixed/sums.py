"""The kinds of sum that a pass over a mixed model's rows can make.

Here s and W are the first and second derivatives of the rows' weighted losses by eta.

A summand adds each block of rows to its totals, which are arrays where the shard is. Once the shards' totals are added
up, it turns them into vectors of all effects, and from raw columns to the solver's fixed effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.engine.passes import empty_gram
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Block, GramSums, Shard
from linkfit.families.base import Expansion, ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.linalg.grouped import Blocks, GroupedMatrix, GroupPattern

Totals = dict[str, Any]


class ExpandedBlock(NamedTuple):
    """Some rows, with the derivatives of their losses."""

    family: ExponentialFamily
    fixed: Block  # X
    random: RandomBlock  # Z
    y: Array
    eta: Array
    weights: Array
    unweighted: Expansion
    s: Array
    w: Array


class Summand(Protocol):
    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals: ...

    def add(self, rows: ExpandedBlock, totals: Totals) -> None: ...

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> Any: ...


class EffectSums(NamedTuple):
    losses: Vector  # of each level if there is one group, and else just their total
    scores: Vector  # Z's
    zwz: GroupedMatrix


class OfEffects:
    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals:
        losses = shard.backend.zeros((layout.cell_counts[0, 0] if len(layout.spans) == 1 else 1,))
        return {"losses": losses, "scores": layout.empty_sums(shard), "zwz": layout.empty_blocks(shard)}

    def add(self, rows: ExpandedBlock, totals: Totals) -> None:
        losses = rows.family.loss_at(rows.y, rows.unweighted.mean)
        if len(rows.random.levels) == 1:
            rows.fixed.add_by_code(rows.random.levels[0], losses, rows.weights, totals["losses"])
        else:
            totals["losses"] += losses @ rows.weights
        rows.random.add_transposed(rows.s, totals["scores"])
        rows.random.add_gram(rows.w, totals["zwz"])

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> EffectSums:
        return EffectSums(totals["losses"], _joined(totals["scores"]), GroupedMatrix(pattern, totals["zwz"]))


class FixedSums(NamedTuple):
    scores: Vector  # X's
    zwx: Array  # (all effects, fixed effects)


class OfFixed:
    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals:
        width = shard.layout.width
        zwx = [shard.backend.zeros((levels, effects, width)) for effects, levels in layout.shapes]
        return {"scores": shard.backend.zeros((1, width)), "zwx": zwx}

    def add(self, rows: ExpandedBlock, totals: Totals) -> None:
        rows.fixed.add_transposed(rows.s[None], totals["scores"])
        for z, levels, zwx in zip(rows.random.columns, rows.random.levels, totals["zwx"], strict=True):
            rows.fixed.add_grouped(z * rows.w, levels, zwx)

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> FixedSums:
        raw_zwx = _joined([of_group.swapaxes(0, 1) for of_group in totals["zwx"]]).reshape(pattern.size, -1)
        return FixedSums(to_fixed.gradient(totals["scores"])[0], to_fixed.gradient(raw_zwx))


class OfGram:
    """X'WX, for a W that is not negative."""

    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals:
        return {"xwx": empty_gram(shard, shard.layout.width)}

    def add(self, rows: ExpandedBlock, totals: Totals) -> None:
        rows.fixed.add_gram(rows.w, totals["xwx"], False)

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> Array:
        sums: GramSums = totals["xwx"]
        return to_fixed.gram({(0, 0): sums}, slice(None)).dense()


class DeterminantSums(NamedTuple):
    """The derivatives of log det M / 2 through W. That by a row's eta is a = (dW / d eta) z'Kz / 2."""

    by_effects: Vector  # Z'a
    by_fixed: Vector  # X'a
    by_theta: float  # the sum of (dW / d theta) z'Kz / 2, or 0 if it was not asked for


@dataclass(frozen=True, eq=False)
class OfDeterminant:
    conditional_covariances: Blocks  # K = L M^-1 L'
    with_theta: bool

    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals:
        zeros = shard.backend.zeros
        return {"effects": layout.empty_sums(shard), "fixed": zeros((1, shard.layout.width)), "theta": zeros((1,))}

    def add(self, rows: ExpandedBlock, totals: Totals) -> None:
        half_leverages = rows.random.half_quadratic_forms(self.conditional_covariances) * rows.weights
        a = rows.family.curvature_slope(rows.y, rows.eta, rows.unweighted.mean) * half_leverages
        rows.random.add_transposed(a, totals["effects"])
        rows.fixed.add_transposed(a[None], totals["fixed"])
        if self.with_theta:
            totals["theta"] += _negative_binomial(rows).curvature_by_theta(rows.unweighted) @ half_leverages

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> DeterminantSums:
        by_fixed = to_fixed.gradient(totals["fixed"])[0]
        return DeterminantSums(_joined(totals["effects"]), by_fixed, totals["theta"].item())


class ThetaSums(NamedTuple):
    saturated: float  # the log-likelihood of a perfect fit, which depends on theta
    rows_by_theta: float  # the derivative of minus the rows' log-likelihood
    scores_by_theta: Vector  # that of Z's


class OfTheta:
    def zeros(self, layout: RandomLayout, shard: Shard) -> Totals:
        zeros = shard.backend.zeros
        return {"saturated": zeros((1,)), "rows": zeros((1,)), "scores": layout.empty_sums(shard)}

    def add(self, rows: ExpandedBlock, totals: Totals) -> None:
        family = _negative_binomial(rows)
        totals["saturated"] += family.likelihood_constant(rows.y, rows.weights)
        totals["rows"] -= family.theta_score(rows.y, rows.unweighted.mean.mu) @ rows.weights
        rows.random.add_transposed(family.score_by_theta(rows.unweighted) * rows.weights, totals["scores"])

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> ThetaSums:
        return ThetaSums(totals["saturated"].item(), totals["rows"].item(), _joined(totals["scores"]))


def _negative_binomial(rows: ExpandedBlock) -> NegativeBinomial:
    assert isinstance(rows.family, NegativeBinomial)
    return rows.family


def _joined(of_groups: Sequence[Array]) -> Vector:
    return np.concatenate([part.ravel() for part in of_groups])
