"""How much each training row bears on the fit, by the formulas of R's hatvalues, rstandard and cooks.distance.

A row's leverage is w x'Px. Here w is its working weight, and P the inverse of the information, with any smooths'
penalties. In a mixed model, x and P take in the random effects too, as in lme4.

P is never written out. It is the sum of v v' over some vectors v, its "directions", so x'Px is the sum of (x'v)^2, and
the engine computes each x'v as it does a linear predictor. A mixed model adds z'Kz, where K is the covariance of the
random effects given the fixed ones, over the dispersion.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.roles import Roles, usable
from linkfit.data.chunk import Chunk
from linkfit.design.design import Design
from linkfit.engine.passes import linear_predictors, weighted
from linkfit.engine.random_block import RandomBlock, RandomLayout
from linkfit.engine.shard import Shard
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.grouped import Blocks
from linkfit.postestimation.requirements import required_exponential_family
from linkfit.postestimation.restored import Restored, restored
from linkfit.results.evaluation import residuals_at
from linkfit.results.record import Record
from linkfit.results.sources import OpenRows, skipped_if_missing
from linkfit.solvers.mixed.coordinates import root_by_term
from linkfit.solvers.mixed.mode_slopes import mode_slopes
from linkfit.solvers.mixed.sums import OfEffects, OfFixed, OfGram
from linkfit.terms.random import RandomDesign
from linkfit_scorer.errors import DataError

_OF_FIT = ("response", "prediction")
_MEASURES = ("leverage", "cooks_distance", "std_residual")

_FITTED_EXACTLY = 1 - 1e-10  # the leverage from which a row's residual is only rounding


class _RandomPart(NamedTuple):
    design: RandomDesign
    layout: RandomLayout
    effects: Sequence[Sequence[Array]]  # of each group: first the modes, and then those of each direction
    covariances: Blocks  # K


@dataclass(frozen=True, eq=False)
class _Influence:
    """Calling it measures a chunk's rows."""

    design: Design
    family: ExponentialFamily
    roles: Roles
    complete: tuple[str, ...]
    raw: Array  # as a pass takes coefficients: first the model's own, and then each direction
    dispersion: float
    rank: float
    random: _RandomPart | None

    @np.errstate(all="ignore")
    def __call__(self, chunk: Chunk) -> dict[str, Array]:
        """A row that the fit left out gets NaN."""
        used = usable(chunk, self.roles, self.complete)
        shard = self.design.shard(used)
        shard = self.random.design.added_to(shard, used) if self.random else shard
        eta, leverage = self._leverages(shard)
        weights = 1.0 if shard.weights is None else shard.weights
        deviance = residuals_at(self.family, shard.y, eta, weights, "deviance")
        pearson = residuals_at(self.family, shard.y, eta, weights, "pearson")
        free_share = np.where(leverage < _FITTED_EXACTLY, 1 - leverage, np.nan)
        table = np.full((len(_OF_FIT) + len(_MEASURES), chunk.count), np.nan)
        table[:, used.row_positions() - chunk.first_row] = (
            shard.y,
            self.family.link.mean(eta).mu,
            np.minimum(leverage, 1.0),
            (pearson / free_share) ** 2 * leverage / (self.dispersion * self.rank),
            deviance / np.sqrt(self.dispersion * free_share),
        )
        return dict(zip(_OF_FIT + _MEASURES, table, strict=True))

    def _leverages(self, shard: Shard) -> tuple[Vector, Vector]:
        """Return eta too, since it comes from the same products."""
        eta = np.empty(len(shard))
        leverage = np.empty(len(shard))
        for block, products in linear_predictors(replace(shard, offset=None), self.raw, rereads=False):
            products = products[:, 0]
            variances = np.zeros(products.shape[1])
            if self.random:
                of_groups = RandomBlock(self.random.layout, shard, block)
                for effects, of_vector in zip(self.random.effects, products, strict=True):
                    of_groups.add_times(effects, of_vector)
                variances += 2 * of_groups.half_quadratic_forms(self.random.covariances)
            without_offset = products[0]
            along_directions = products[1:]
            variances += np.einsum("vr,vr->r", along_directions, along_directions)
            eta[block.rows] = without_offset if shard.offset is None else without_offset + shard.offset[block.rows]
            is_expected = self.random is None  # The information of a mixed model has the observed curvature.
            _, curvature = next(self.family.curvature(shard.y[block.rows], eta[None, block.rows], is_expected))
            leverage[block.rows] = weighted(curvature, shard, block) * variances
        return eta, leverage


def influence(record: Record, rows: OpenRows, with_fit: bool = False) -> Iterator[dict[str, Array]]:
    """Yield the measures of every row of the source, chunk by chunk, and perhaps its response and prediction."""
    family = required_exponential_family(record, "influence")
    whole = restored(record, rows, "influence")
    directions, random = _of_mixed_model(whole) if record.random else (_directions(whole), None)
    raw = np.vstack([record.design.raw(record.beta), whole.objective.loss.coefficient_map.raw(directions)])
    roles = whole.objective.data.training.roles
    complete = skipped_if_missing(record, roles)
    rank = record.complexity.coefficients
    measure = _Influence(record.design, family, roles, complete, raw, record.facts["dispersion"], rank, random)
    for part in whole.all_chunks.each(measure):
        yield part if with_fit else {name: part[name] for name in _MEASURES}


def most_influential(parts: Iterable[dict[str, Array]], count: int) -> dict[str, Array]:
    """Keep the rows of greatest Cook's distance. A row that the fit passes through has none, and comes first."""
    kept: dict[str, Array] = {}
    for part in parts:
        both = {name: np.concatenate([kept[name], values]) if kept else values for name, values in part.items()}
        distances = np.where(both["leverage"] >= _FITTED_EXACTLY, np.inf, both["cooks_distance"])
        order = np.argsort(-distances, kind="stable")[: min(count, np.count_nonzero(~np.isnan(distances)))]
        kept = {name: values[order] for name, values in both.items()}
    return kept


def _directions(whole: Restored) -> Array:
    objective = whole.objective
    information = objective.base_penalty.added_to(objective.loss.information(whole.at_fit.coefficients))
    return Cholesky(information * (1 / objective.loss.multiplier)).inverse_in_blocks().directions()


def _of_mixed_model(whole: Restored) -> tuple[Array, _RandomPart]:
    """The directions are those of the fixed effects' covariance. Along each, the random effects follow by -K Z'WX."""
    problem = whole.mixed_problem
    pattern = problem.pattern
    rows = problem.rows(divisor=1.0)
    of_effects, of_fixed, xwx = rows.sums(whole.position, [OfEffects(), OfFixed(), OfGram()], floored=True)
    root = root_by_term(whole.random_covariance / whole.record.facts["dispersion"], problem.random.terms)
    factor = of_effects.zwz.sandwiched(root).factor_plus_identity()
    if factor is None:
        raise DataError("influence is not defined here, since the random effects' information is not positive.")
    slopes = mode_slopes(pattern, root, factor, of_fixed.zwx)
    directions = Cholesky(BlockMatrix.of(xwx + of_fixed.zwx.T @ slopes)).inverse_in_blocks().directions()
    effects = list(map(pattern.split, [whole.position.effects, *(directions @ slopes.T)]))
    covariances = factor.selected_inverse().sandwiched(root.T).blocks
    return directions, _RandomPart(problem.random, rows.layout, effects, covariances)
