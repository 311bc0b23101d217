"""One objective over one set of rows, ready for a solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.data.chunk import Chunk
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.engine.cuda.placement import place
from linkfit.engine.executors.base import Shards
from linkfit.engine.loss import Hessian, Loss, Point, QuadraticLoss, ShardedLoss
from linkfit.engine.shard import Shard
from linkfit.families.base import Family
from linkfit.families.catalog import make_family
from linkfit.families.classes import OrdinalHinge
from linkfit.models.fitting import solver as solvers
from linkfit.models.fitting.constraints import constraints, penalty_scales, penalty_weights
from linkfit.models.fitting.null import NullModel, SquaredDistance, fit_null
from linkfit.models.fitting.separation import crosses_pole, is_separating
from linkfit.models.fitting.training import Training
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton
from linkfit.solvers.path import Solver
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import cholesky_or_admm
from linkfit.solvers.stopping import Fit, Stopping
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_LONGEST_STRIDE = 16
_ROWS_PER_COLUMN = 150  # that a sample must keep
_FEWEST_SAMPLED = 10_000

Extend = Callable[[Shard, Chunk], Shard]  # adds what else a shard needs from its chunk


@dataclass(frozen=True, eq=False)
class Problem:
    training: Training
    design: Design
    shards: Shards[Shard]
    device: str
    index: CoefficientIndex
    actual: dict[str, Any]  # the family and its shape
    null: NullModel
    smoothness: tuple[float, ...] = ()  # each smooth's `scale`
    outer_converged: bool = True  # whether the searches for that and for the family's shape converged
    is_fold: bool = False
    extend: Extend | None = None

    @staticmethod
    def of(training: Training, is_fold: bool = False, extend: Extend | None = None) -> "Problem":
        design = training.design
        family = training.family
        shards, device = _encoded(training, design, extend)
        index = CoefficientIndex.of(design, family.predictors, family.has_thresholds, training.params.is_penalized)
        if not index.size:
            raise DataError("The model has no coefficients: no intercept, and no predictor that varies.")
        null = _null(training, shards, family)
        return Problem(training, design, shards, device, index, training.actual, null, is_fold=is_fold, extend=extend)

    def with_design(self, design: Design) -> "Problem":
        """With the same columns encoded in another way."""
        return replace(self, design=design, shards=_encoded(self.training, design, self.extend)[0])

    @property
    def params(self) -> GLMParams:
        return self.training.params

    @property
    def rows(self) -> int:
        return self.training.summaries.rows

    @property
    def weight(self) -> float:
        return self.training.summaries.weight

    @cached_property
    def family(self) -> Family:
        return make_family(self.actual, len(self.design.classes))

    def reshaped(self, **shape: float) -> "Problem":
        """With another theta or variance power."""
        changed = replace(self, actual=self.actual | shape)
        return replace(changed, null=_null(self.training, self.shards, changed.family))

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        return self.index.coefficient_map(self.design)

    @cached_property
    def loss(self) -> ShardedLoss:
        row_loss = OrdinalHinge(self.family.predictors) if self.params.solver == solvers.HINGE else self.family
        factor = self.params.obj_reg or 1 / self.weight
        return ShardedLoss(
            self.shards, self.coefficient_map, row_loss, factor, self._stride, self.family.is_least_squares
        )

    @property
    def _stride(self) -> int:
        """Of the sample, or 1 where none would help."""
        stride = self.rows // max(_FEWEST_SAMPLED, _ROWS_PER_COLUMN * self.coefficient_map.layout.dense_width)
        if stride < 3 or self.is_small or not self.uses_gram or self.family.is_least_squares:
            return 1
        return min(stride, _LONGEST_STRIDE)

    @cached_property
    def objective_loss(self) -> Loss:
        """The loss in the form that the solver takes."""
        if self.solver_name == solvers.NAIVE:
            from linkfit.solvers.naive import RootLoss

            return RootLoss(self.loss)
        return self.loss

    @cached_property
    def summed_loss(self) -> Loss:
        """For many fits. Least squares needs no more passes once it has a Gram matrix."""
        if not (self.family.is_least_squares and self.uses_gram):
            return self.objective_loss
        return QuadraticLoss(self.start, self.loss.hessian(self.start.coefficients).matrix)

    @property
    def is_small(self) -> bool:
        return solvers.is_small(self.coefficient_map, self.rows)

    @cached_property
    def solver_name(self) -> str:
        params = self.params
        is_smooth = self.bounds.is_smooth and not (params.is_penalized and any(self.alphas))
        is_local = self.shards.in_memory and self.device == "cpu"
        return solvers.choose(
            params.solver, self.family.name, self.coefficient_map, self.rows, is_smooth, is_local, params.lambda_search
        )

    @property
    def uses_gram(self) -> bool:
        return self.solver_name in solvers.GRAM_SOLVERS

    @cached_property
    def solver(self) -> Solver:
        curvature = self.null.curvature * self.loss.multiplier * self.weight
        return solvers.make(
            self.solver_name,
            curvature * self.design.mean_squares[self.index.columns],
            self.is_small,
            self.family.is_least_squares,
        )

    @property
    def alphas(self) -> Sequence[float]:
        return self.params.alpha or [0.0 if self.params.solver == "L_BFGS" else 0.5]

    @cached_property
    def stop(self) -> Stopping:
        params = self.params
        has_likelihood = params.solver != solvers.HINGE
        can_separate = self.family.can_separate and has_likelihood
        return Stopping(
            unit=math.sqrt(self.null.spread * self.loss.multiplier * self.weight),
            max_iterations=params.max_iterations,
            deadline=self.training.deadline,
            objective_epsilon=params.objective_epsilon or 0.0,
            beta_epsilon=params.beta_epsilon or 0.0,
            gradient_epsilon=params.gradient_epsilon or 0.0,
            is_scale_free=self.family.is_scale_free and has_likelihood,
            is_separating=partial(is_separating, self.loss, self.family) if can_separate else None,
            crosses_pole=partial(crosses_pole, self.loss) if self.family.can_cross_pole else None,
        )

    @cached_property
    def bounds(self) -> Penalty:
        """With the pull towards given coefficients."""
        return constraints(self.design, self.params, not self.is_fold).take(self.index.columns)

    @cached_property
    def base_penalty(self) -> Penalty:
        """All but the elastic net."""
        penalty = self.bounds
        for (smooth, span), scale in zip(self.design.smooths(), self.smoothness, strict=False):
            for positions, matrix in self.penalty_blocks(smooth.penalty, span):
                penalty = penalty.with_block(positions, 2 * scale * matrix)
        return penalty

    def penalty_blocks(self, matrix: Array, span: slice) -> list[tuple[Array, Array]]:
        """A smooth's penalty for each of its runs of coefficients, without any that were dropped."""
        groups = [(group, self.index.columns[group] - span.start) for group in self.index.groups(span)]
        return [(group, matrix[np.ix_(own, own)]) for group, own in groups]

    @cached_property
    def net(self) -> tuple[Vector, Vector]:
        """The elastic net's weight and scale for each coefficient."""
        weights = penalty_weights(self.design, self.params, not self.is_fold)
        return weights[self.index.columns], penalty_scales(self.design, self.params)[self.index.columns]

    def penalty(self, alpha: float, strength: float) -> Penalty:
        return self.base_penalty.with_net(*self.net, alpha, strength) if strength else self.base_penalty

    @cached_property
    def origin(self) -> Vector:
        """The null model, as far as the bounds allow."""
        table = np.zeros(self.index.positions.shape)
        table[0] = self.null.intercepts
        return self.bounds.clip(self.index.vector(table))

    @cached_property
    def start(self) -> Point:
        """At the origin or, if that is outside the family's range, where eta is nearest a constant within it."""
        (point,) = self.loss.at([self.origin])
        if not math.isfinite(point.value) and self.family.predictors == 1:
            level = replace(self.loss, row_loss=SquaredDistance(float(self.family.link(self.null.mean))), stride=1)  # type: ignore[attr-defined]
            fit = Newton(cholesky_or_admm, MODERATE_HESSIAN).minimize(
                level, self.bounds, level.at([self.origin])[0], Stopping(max_iterations=2)
            )
            (point,) = self.loss.at([fit.coefficients])
        if not math.isfinite(point.value):
            raise DataError(
                f"No starting coefficients give means in the range of {quote(self.family.name)}. Try the log link."
            )
        return point

    def beside_start(self, coefficients: Vector) -> Point:
        """The loss there, from a pass that also yields `start`, which every fit needs for lambda_max."""
        if "start" in vars(self):
            return self.loss.at([coefficients])[0]
        point, origin = self.loss.at([coefficients, self.origin])
        if math.isfinite(origin.value):
            vars(self)["start"] = origin
        return point

    def solve(self, penalty: Penalty, start: Point, hessian: Hessian | None = None, **stopping: Any) -> Fit:
        return self.solver.minimize(self.objective_loss, penalty, start, replace(self.stop, **stopping), hessian)


def _encoded(training: Training, design: Design, extend: Extend | None) -> tuple[Shards[Shard], str]:
    """The shards, and the device that they are on."""
    report("Encoding")
    known = training.summaries
    encode = partial(design.shard, complete=frozenset(name for name in known.numeric if not known.missing(name)))
    shards = training.chunks.map((lambda chunk: extend(encode(chunk), chunk)) if extend else encode)
    asked = "cpu" if training.params.solver == solvers.NAIVE else training.params.device
    return place(shards, asked, known.rows * (design.layout.dense_width + len(design.effects)))


def _null(training: Training, shards: Shards[Shard], family: Family) -> NullModel:
    has_offset = training.roles.offset is not None
    return fit_null(
        shards,
        family,
        len(training.classes),
        training.summaries.weight,
        training.specification.has_intercept,
        has_offset,
    )
