"""The kinds of sum that a pass over a mixed model's rows can make.

Here s and W are the first and second derivatives of the rows' weighted losses by eta.

A summand adds each block of rows to its totals, which are arrays where the shard is. Once the shards' totals are added
up, it turns them into vectors of all effects, and from raw columns to the solver's fixed effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.engine.device import DeviceBackend
from linkfit.engine.passes import empty_gram
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Backend, Block, GramSums, Shard
from linkfit.families.base import Expansion, ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.linalg.grouped import Blocks, GroupedMatrix, GroupPattern

Totals = dict[str, Any]


@dataclass(frozen=True, eq=False)
class RowLosses:
    """The unweighted losses of some rows, as functions of eta."""

    family: ExponentialFamily
    floored: bool
    y: Array
    eta: Array

    @cached_property
    def expansion(self) -> Expansion:
        return self.family.expansion(self.y, self.eta, self.floored)

    def evaluate(self, formula: "Callable[[RowLosses], Sequence[Array]]", backend: Backend) -> Sequence[Array]:
        """Return formula(self). On a GPU that is one kernel, and elsewhere all formulas share one expansion."""
        if isinstance(backend, DeviceBackend):
            fused = backend.fused_formula(_OfResponseAndEta(formula, self.family, self.floored), self.y, self.eta)
            if fused is not None:
                return fused
        return formula(self)


@dataclass(frozen=True)
class _OfResponseAndEta:
    """A formula of `RowLosses`, in the form that a back end can record and recognize again."""

    formula: Callable[[RowLosses], Sequence[Array]]
    family: ExponentialFamily
    floored: bool

    def __call__(self, y: Array, eta: Array) -> Sequence[Array]:
        return self.formula(RowLosses(self.family, self.floored, y, eta))


def score_and_curvature(rows: RowLosses) -> Sequence[Array]:
    return rows.expansion.score, rows.expansion.curvature


def _loss(rows: RowLosses) -> Sequence[Array]:
    return [rows.family.loss_at(rows.y, rows.expansion.mean)]


def _curvature_slope(rows: RowLosses) -> Sequence[Array]:
    return [rows.family.curvature_slope(rows.y, rows.eta, rows.expansion.mean)]


def _curvature_by_theta(rows: RowLosses) -> Sequence[Array]:
    return [_negative_binomial(rows).curvature_by_theta(rows.expansion)]


def _mean_and_score_by_theta(rows: RowLosses) -> Sequence[Array]:
    return rows.expansion.mean.mu, _negative_binomial(rows).score_by_theta(rows.expansion)


class ExpandedBlock(NamedTuple):
    """Some rows, with the derivatives of their losses."""

    backend: Backend
    fixed: Block  # X
    random: RandomBlock  # Z
    unweighted: RowLosses
    weights: Array
    s: Array
    w: Array

    def evaluate(self, formula: Callable[[RowLosses], Sequence[Array]]) -> Sequence[Array]:
        return self.unweighted.evaluate(formula, self.backend)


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
        (losses,) = rows.evaluate(_loss)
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
        (curvature_slopes,) = rows.evaluate(_curvature_slope)
        a = curvature_slopes * half_leverages
        rows.random.add_transposed(a, totals["effects"])
        rows.fixed.add_transposed(a[None], totals["fixed"])
        if self.with_theta:
            (curvatures_by_theta,) = rows.evaluate(_curvature_by_theta)
            totals["theta"] += curvatures_by_theta @ half_leverages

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
        family = _negative_binomial(rows.unweighted)
        y = rows.unweighted.y
        mu, scores_by_theta = rows.evaluate(_mean_and_score_by_theta)
        totals["saturated"] += family.likelihood_constant(y, rows.weights)
        totals["rows"] -= family.theta_score(y, mu) @ rows.weights
        rows.random.add_transposed(scores_by_theta * rows.weights, totals["scores"])

    def result(self, totals: Totals, pattern: GroupPattern, to_fixed: CoefficientMap) -> ThetaSums:
        return ThetaSums(totals["saturated"].item(), totals["rows"].item(), _joined(totals["scores"]))


def _negative_binomial(rows: RowLosses) -> NegativeBinomial:
    assert isinstance(rows.family, NegativeBinomial)
    return rows.family


def _joined(of_groups: Sequence[Array]) -> Vector:
    return np.concatenate([part.ravel() for part in of_groups])
