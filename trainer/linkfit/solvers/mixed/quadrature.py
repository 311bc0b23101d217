"""Adaptive Gauss-Hermite quadrature over one scalar effect, as a correction to Laplace's approximation.

Let h(v) = (loss + v^2 / 2) / dispersion for one level, and let z and w be the nodes and weights for a standard normal
variable. The nodes are moved to v_k = mode + z_k sqrt(dispersion / M), and minus the log-likelihood gains

    -log sum_k w_k exp(z_k^2 / 2 - h(v_k) + h(mode))

The terms of that sum, scaled to add up to 1, are the posterior weights p_k. The derivative of the correction is

    sum_k p_k dh(v_k) - dh(mode)

so the mode counts as one more node, with the weight -1. Below, E is the sum under those signed weights.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.engine.passes import linear_predictors, row_weights, weighted
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily
from linkfit.families.counts import NegativeBinomial
from linkfit.solvers.mixed.modes import Modes
from linkfit.solvers.mixed.rows import MixedRows


class Correction(NamedTuple):
    """Its value, and its derivatives with the modes and M held. The defaults leave Laplace's approximation as it is."""

    value: float = 0.0
    by_fixed: Any = 0.0  # E[X's] / dispersion
    by_root: float = 0.0  # E[Z's v] / dispersion
    by_theta: float = 0.0
    by_log_dispersion: float = 0.0  # E[h' (v - mode)] / 2 - E[h], since the nodes spread with its square root
    by_modes: Any = 0.0  # E[h'], since the nodes move with the mode
    by_half_log_determinants: Any = 0.0  # by each level's log M / 2: -E[h' (v - mode)], since they shrink with it


class _Nodes(NamedTuple):
    """Where a pass evaluates the rows."""

    layout: RandomLayout
    family: ExponentialFamily
    raw: Array
    effects: Array  # (nodes, levels)


def quadrature_correction(
    rows: MixedRows, modes: Modes, dispersion: float, points: int, wants_theta: bool
) -> Correction:
    root = modes.root.item()
    nodes, weights = special.roots_hermitenorm(points)
    (inverses,) = modes.factor.selected_inverse().level_blocks()  # Each is the single number 1 / M.
    deviations = np.sqrt(dispersion * inverses.ravel())
    distances = np.append(nodes, 0.0)[:, None] * deviations  # The mode itself comes last.
    spherical = modes.spherical + distances
    loss = rows.loss
    at = _Nodes(rows.layout, modes.position.family, loss.raw(modes.position.fixed), root * spherical)

    losses, scores = loss.multiplier * loss.shards.sum(partial(_sums_by_node, at))
    is_possible = np.isfinite(losses) & np.isfinite(scores)  # A node may lie outside the family's range.
    h = np.where(is_possible, losses + spherical**2 / 2, 0.0) / dispersion
    h -= h[-1]
    scores = np.where(is_possible, scores, 0.0) / dispersion
    slopes = root * scores + spherical / dispersion  # h'(v)
    log_terms = np.where(is_possible[:-1], (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None] - h[:-1], -np.inf)
    log_sums = special.logsumexp(log_terms, axis=0)
    signed_weights = np.vstack([np.exp(log_terms - log_sums), -np.ones(len(log_sums))])

    raw_scores, by_theta = loss.shards.sum(partial(_sums_over_nodes, at, signed_weights, wants_theta))
    by_log_deviations = (signed_weights * slopes * distances).sum(axis=0)
    return Correction(
        value=-float(log_sums.sum()),
        by_fixed=loss.coefficient_map.gradient(raw_scores)[0] * loss.multiplier / dispersion,
        by_root=float((signed_weights * scores * spherical).sum()),
        by_theta=float(by_theta),
        by_log_dispersion=float(by_log_deviations.sum() / 2 - (signed_weights * h).sum()),
        by_modes=(signed_weights * slopes).sum(axis=0),
        by_half_log_determinants=-by_log_deviations,
    )


@np.errstate(all="ignore")
def _sums_by_node(at: _Nodes, shard: Shard) -> Array:
    """Return each level's loss and Z's at each node, as (2, nodes, levels)."""
    layout, family, raw, effects = at
    effects = shard.backend.to_device(effects)
    sums = shard.backend.zeros((2, *effects.shape))
    for block, eta in linear_predictors(shard, raw[None]):
        random = RandomBlock(layout, shard, block)
        for k, at_node in enumerate(effects):
            losses, scores = family.loss_and_score(shard.y[block.rows], _with_effects(eta, random, at_node))
            block.add_by_code(random.levels[0], losses[0], row_weights(shard, block), sums[0, k])
            random.add_transposed(weighted(scores[0, 0], shard, block), [sums[1, k : k + 1]])
    return sums


@np.errstate(all="ignore")
def _sums_over_nodes(at: _Nodes, signed_weights: Array, wants_theta: bool, shard: Shard) -> tuple[Array, Any]:
    """Return E[X's], and E of the derivative of minus the rows' log-likelihood by theta."""
    layout, family, raw, effects = at
    effects = shard.backend.to_device(effects)
    signed_weights = shard.backend.to_device(signed_weights)
    raw_scores = shard.backend.zeros((1, raw.shape[-1]))
    by_theta = 0.0
    for block, eta in linear_predictors(shard, raw[None]):
        random = RandomBlock(layout, shard, block)
        y = shard.y[block.rows]
        mean_scores: Vector = np.zeros_like(y)
        for at_node, by_level in zip(effects, signed_weights, strict=True):
            weights = weighted(by_level.take(random.levels[0]), shard, block)
            eta_at_node = _with_effects(eta, random, at_node)
            _, scores = family.loss_and_score(y, eta_at_node)
            mean_scores += np.where(weights != 0, weights * scores.ravel(), 0.0)
            if wants_theta:
                assert isinstance(family, NegativeBinomial)
                theta_scores = family.theta_score(y, family.link.mean(eta_at_node[0, 0]).mu)
                by_theta = by_theta - np.where(weights != 0, weights * theta_scores, 0.0).sum()
        block.add_transposed(mean_scores[None], raw_scores)
    return raw_scores, by_theta


def _with_effects(eta: Array, random: RandomBlock, by_level: Array) -> Array:
    total = eta.copy()
    random.add_times([by_level[None]], total[0, 0])
    return total
