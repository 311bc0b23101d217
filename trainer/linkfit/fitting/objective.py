"""The second of a fit's three values: what is minimized over the data.

    multiplier * deviance / 2  +  the user's constraints  +  scale * b'Sb for each smooth's S  +  the elastic net

The multiplier is `obj_reg`, which by default is one over the total weight.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.engine import passes
from linkfit.engine.loss import Point, ShardedLoss
from linkfit.engine.row_losses import SquaredDistance
from linkfit.engine.sample import Sample
from linkfit.families.base import ExponentialFamily, Family
from linkfit.fitting.constraints import ColumnPenalties, column_penalties
from linkfit.fitting.data import Data
from linkfit.fitting.family.null_model import NullModel, fit_null
from linkfit.fitting.smooth_penalties import PenalizedSmooth, penalized_smooths, with_roughness
from linkfit.linalg.blocks import BlockMatrix
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.elastic_net import ElasticNet
from linkfit.solvers.inner import QuadraticModel, cholesky_or_admm
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton
from linkfit.solvers.stopping import Stopping
from linkfit_scorer.errors import DataError, UnsupportedError
from linkfit_scorer.names import quote


@dataclass(frozen=True, eq=False)
class Objective:
    data: Data
    family: Family
    index: CoefficientIndex
    loss: ShardedLoss
    null: NullModel
    column_penalties: ColumnPenalties
    smoothness: tuple[tuple[float, ...], ...] = ()  # the `scale` of each penalty of each smooth
    known_start: Point | None = None  # if a pass that was made for another reason has found `start`
    held_beta: Array | None = None  # the values of the coefficients that the index lacks, if some are not 0

    @staticmethod
    def of(params: GLMParams, data: Data) -> "Objective":
        family = data.training.family
        index = CoefficientIndex.of(
            data.design, family.predictors, share_slopes=family.has_thresholds, penalty_identifies=params.is_penalized
        )
        if not index.size:
            raise DataError("The model has no coefficients: no intercept, and no predictor that varies.")
        constrains = params.monotone or params.fixed or params.linear_constraints
        if constrains and family.has_slopes_by_class:
            raise UnsupportedError("monotone, fixed and linear_constraints do not work with a multinomial family.")
        multiplier = params.obj_reg or 1 / data.weight
        loss = ShardedLoss(data.shards, index.coefficient_map(data.design), family, multiplier, family.is_least_squares)
        null = fit_null(data, family)
        penalties = column_penalties(data.design, params, data.training.specification)
        if family.has_thresholds and constrains and penalties.rows and penalties.rows.matrix[:, 0].any():
            raise UnsupportedError("An ordinal model has thresholds, not an intercept. They take no constraints.")
        return Objective(data, family, index, loss, null, penalties)

    def with_family(self, family: Family) -> "Objective":
        """Return the objective for another theta or variance power."""
        loss = replace(self.loss, row_loss=family, is_quadratic=family.is_least_squares)
        return replace(self, family=family, loss=loss, null=fit_null(self.data, family), known_start=None)

    def with_index(self, index: CoefficientIndex) -> "Objective":
        """Return the objective for another choice of the design's columns."""
        loss = replace(self.loss, coefficient_map=index.coefficient_map(self.design))
        return replace(self, index=index, loss=loss, known_start=None)

    def with_design(self, design: Design) -> "Objective":
        """Return the objective for the same columns, encoded in another way."""
        data = self.data.with_design(design)
        sample = self.loss.sample and Sample(data.shards, self.loss.sample.stride)
        loss = replace(self.loss, shards=data.shards, coefficient_map=self.index.coefficient_map(design), sample=sample)
        return replace(self, data=data, loss=loss, known_start=None)

    def holding(self, index: CoefficientIndex, beta: Array) -> "Objective":
        """Return the objective over this index, with the other columns held at their values in `beta`, as an offset."""
        held_beta = np.where(index.positions < 0, beta, 0.0)
        objective = self.with_index(index)
        if not held_beta.any():
            return objective
        shards = self.loss.shards.map(partial(passes.with_added_offset, raw=self.design.raw(held_beta[:, :1])))
        return replace(objective, loss=replace(objective.loss, shards=shards, sample=None), held_beta=held_beta)

    @cached_property
    def is_fixed(self) -> Array:
        """A mask of the coefficients whose bounds leave them one value."""
        bounds = self.constraints.nonsmooth.coordinatewise
        return np.zeros(self.index.size, bool) if bounds is None else bounds.lower == bounds.upper

    @property
    def fixed_columns(self) -> Array:
        return np.flatnonzero(self.index.table(self.is_fixed).any(axis=1))

    @property
    def design(self) -> Design:
        return self.data.design

    @property
    def typical_curvature(self) -> float:
        """The loss's second derivative by the coefficient of a standardized column, at the null model."""
        return self.null.curvature * self.loss.multiplier * self.data.weight

    def deviance(self, point: Point) -> float:
        return 2 * point.value / self.loss.multiplier

    def penalized_deviance(self, penalty: Penalty, point: Point) -> float:
        return 2 * penalty.objective(point) / self.loss.multiplier

    def mean_deviance(self, point: Point) -> float:
        return 2 * point.value / (self.loss.multiplier * self.data.weight)

    @cached_property
    def constraints(self) -> Penalty:
        """The bounds, the linear constraints, and the pull towards given coefficients."""
        return self.column_penalties.constraints_on(self.index)

    @cached_property
    def elastic_net(self) -> ElasticNet:
        return self.column_penalties.elastic_net.take(self.index.columns)

    @cached_property
    def base_penalty(self) -> Penalty:
        """All of the penalty but the elastic net."""
        if not self.smoothness:
            return self.constraints
        quadratic = with_roughness(self.constraints.quadratic, self.smooths, self.smoothness)
        return replace(self.constraints, quadratic=quadratic)

    @cached_property
    def smooths(self) -> list[PenalizedSmooth]:
        return penalized_smooths(self.design, self.index, self.data.training.specification.is_fold)

    def penalty(self, alpha: float, lambda_: float) -> Penalty:
        return self.elastic_net.added_to(self.base_penalty, alpha, lambda_) if lambda_ else self.base_penalty

    @cached_property
    def null_coefficients(self) -> Vector:
        """The null model, as far as the constraints allow."""
        table = np.zeros(self.index.positions.shape)
        table[0] = self.null.intercepts
        nearest = self.constraints.project(self.index.vector(table))
        if self.constraints.linear is None:
            return nearest
        distance = BlockMatrix.of(np.eye(len(nearest)))
        return cholesky_or_admm(QuadraticModel(distance, nearest, np.zeros(len(nearest)), self.constraints))

    @cached_property
    def start(self) -> Point:
        """The null model. If that is outside the family's range, it is where eta is nearest to a constant within it."""
        point = self.known_start or self.loss.at([self.null_coefficients])[0]
        if not math.isfinite(point.value) and isinstance(self.family, ExponentialFamily):
            (point,) = self.loss.at([self._nearest_to(float(self.family.link(self.null.mean)))])
        if not math.isfinite(point.value):
            raise DataError(
                f"No starting coefficients give means in the range of {quote(self.family.name)}. Try the log link."
            )
        return point

    def _nearest_to(self, eta: float) -> Vector:
        squares = replace(self.loss, row_loss=SquaredDistance(eta), sample=None)
        (first,) = squares.at([self.null_coefficients])
        solver = Newton(cholesky_or_admm, MODERATE_HESSIAN)
        return solver.minimize(squares, self.constraints, first, Stopping(max_iterations=2)).coefficients
