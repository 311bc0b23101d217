"""Inner solvers: each minimizes a quadratic model of the loss, plus the penalty.

Coordinate descent and ADMM soon find which coefficients are free, but close in on their values slowly when
columns are correlated. So both finish with an active-set step, which solves for the free coefficients directly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Point
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import Penalty

_MOST_ROUNDS = 200
_SWEEPS = 12  # of coordinate descent, in a round
_ADMM_STEPS = 30  # in a round
_REDUCTION = 1e-8  # of the worst violation of the optimality conditions, at which a model counts as solved
_ROUNDING = 1e-15
_MOST_BOUNDS_HIT = 4  # in one active-set step

# ADMM's constants follow Boyd et al. (2011), sections 3.4.1 and 3.4.3.
_FIRST_WEIGHT = 0.1  # of each coefficient's curvature
_LEAST_WEIGHT = 1e-12  # beside the largest
_RELAXATION = 1.6
_IMBALANCE = 10  # between the primal and the dual residual, at which the weights change
_WEIGHT_CHANGE = 3.0


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """gradient'(b - start) + (b - start)' matrix (b - start) / 2, plus the nonsmooth part of the penalty"""

    matrix: Any  # a SymmetricMatrix
    start: Vector
    gradient: Vector
    penalty: Penalty

    @staticmethod
    def at(point: Point, hessian: Any, penalty: Penalty) -> "QuadraticModel":
        if penalty.is_zero:
            return QuadraticModel(hessian, point.coefficients, point.gradient, penalty)
        return QuadraticModel(penalty.added_to(hessian), point.coefficients, penalty.smooth_gradient(point), penalty)

    @cached_property
    def diagonal(self) -> Vector:
        return np.maximum(self.matrix.diagonal(), 1e-200)  # It is divided by.

    def gradient_at(self, b: Vector) -> Vector:
        return self.gradient + self.matrix @ (b - self.start)

    def value(self, b: Vector) -> float:
        smooth = (self.gradient + self.gradient_at(b)) @ (b - self.start) / 2
        return float(smooth + self.penalty.nonsmooth.value(b))

    def violation(self, b: Vector) -> float:
        """Return the longest move of a coefficient in one proximal gradient step, in the matrix's norm."""
        moved = self.penalty.nonsmooth.proximal(b - self.gradient_at(b) / self.diagonal, 1 / self.diagonal)
        return float((abs(moved - b) * np.sqrt(self.diagonal)).max(initial=0.0))

    def active_set_step(self, b: Vector) -> Vector:
        """Return the optimum over the coefficients that are free at b, or go as far towards it as their face allows."""
        for _ in range(_MOST_BOUNDS_HIT):
            face = self.penalty.nonsmooth.face(b)
            if face is None:
                return b
            step = np.zeros(len(b))
            step[face.is_free] = -self.matrix.solver(face.is_free)((self.gradient_at(b) + face.gradient)[face.is_free])
            bound_ahead = np.where(step > 0, face.upper, face.lower)
            share_to_bound = np.divide(bound_ahead - b, step, out=np.full(len(b), np.inf), where=step != 0)
            share = share_to_bound.min(initial=np.inf)
            if share >= 1:
                return b + step
            up_to_first_bound = np.where(share_to_bound <= share, bound_ahead, b + share * step)
            clipped = np.clip(b + step, face.lower, face.upper)
            b = min(up_to_first_bound, clipped, key=self.value)
        return b

    def first_optimal(self, candidates: Iterator[Vector]) -> Vector:
        """Return the first candidate that solves the model, or else the best of them."""
        rounding = _ROUNDING * (abs(self.start) * np.sqrt(self.diagonal)).max(initial=0.0)
        tolerance = max(_REDUCTION * self.violation(self.start), rounding)
        best = self.start
        for b in islice(candidates, _MOST_ROUNDS):
            if self.violation(b) <= tolerance:
                return b
            if np.array_equal(b, best):
                break
            best = min(b, best, key=self.value)
        return best


InnerSolver = Callable[[QuadraticModel], Vector]


def cholesky_or_admm(model: QuadraticModel) -> Vector:
    penalty = model.penalty
    if penalty.is_quadratic:
        return model.start - model.matrix.solver()(model.gradient)
    if penalty.nonsmooth.only_fixes:
        return model.active_set_step(penalty.project(model.start))
    return model.first_optimal(_admm_rounds(model))


def _admm_rounds(model: QuadraticModel) -> Iterator[Vector]:
    """b minimizes the smooth part and z the nonsmooth part, while the dual variable pulls the two together.

    Each coefficient has a weight of its own for that pull, so the columns' units do not matter.
    """
    nonsmooth = model.penalty.nonsmooth
    weights = _FIRST_WEIGHT * np.maximum(model.diagonal, _LEAST_WEIGHT * model.diagonal.max())
    z = model.start
    dual = nonsmooth.least_subgradient(z, model.gradient) - model.gradient  # At the optimum it is a subgradient.
    while True:
        solve = model.matrix.plus(weights).solver()
        for _ in range(_ADMM_STEPS):
            b = model.start + solve(weights * (z - model.start) - dual - model.gradient)
            relaxed = z + _RELAXATION * (b - z)
            previous_z = z
            z = nonsmooth.proximal(relaxed + dual / weights, 1 / weights)
            dual = dual + weights * (relaxed - z)
        yield model.active_set_step(z)
        primal_residual = np.linalg.norm(b - z)
        dual_residual = np.linalg.norm(z - previous_z)
        if primal_residual > _IMBALANCE * dual_residual:
            weights = weights * _WEIGHT_CHANGE
        elif dual_residual > _IMBALANCE * primal_residual:
            weights = weights / _WEIGHT_CHANGE


def coordinate_descent(model: QuadraticModel) -> Vector:
    return model.first_optimal(_descent_rounds(model))


def _descent_rounds(model: QuadraticModel) -> Iterator[Vector]:
    from linkfit.solvers import sweeps  # It loads Numba.

    penalty = model.penalty.coordinatewise
    sweep = sweeps.by_covariance if isinstance(model.matrix, BlockMatrix) else sweeps.by_residuals
    b = model.start
    while True:
        b = model.active_set_step(sweep(model.matrix, model.gradient_at(b), penalty, b, _SWEEPS))
        yield b
