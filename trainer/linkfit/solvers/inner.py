"""Inner solvers: each minimizes a quadratic model of the loss, plus the penalty.

Coordinate descent and ADMM soon find which coefficients are free, but close in on their values slowly when
columns are correlated. So both finish with an active-set step, which solves for the free coefficients directly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Point
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import Penalty
from linkfit.penalties.linear import LinearConstraints
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.solvers.pivoting import pivoted

_MOST_ROUNDS = 200
_SWEEPS = 12  # of coordinate descent, in a round
_ADMM_STEPS = 30  # in a round
_REDUCTION = 1e-8  # of the worst violation of the optimality conditions, at which a model counts as solved
_ROUNDING = 1e-15
_MOST_BOUNDS_HIT = 4  # in one active-set step

# Of Newton's steps on a curved face. A step that promises less than this share of the penalty is taken unchecked.
_MOST_NEWTON_STEPS = 12
_MOST_HALVINGS = 6
_LAST_GAIN = 1e-12

# Of the augmented Lagrangian. Each round shrinks what the constraints miss by about its weight.
_CONSTRAINT_WEIGHT = 300.0
_HEAVIEST_WEIGHT = 3e5
_MOST_MULTIPLIER_ROUNDS = 40
_MISSED = 1e-13  # beside the size of the terms of a constraint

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

    @cached_property
    def tolerance(self) -> float:
        """The violation at which the model counts as solved."""
        rounding = _ROUNDING * (abs(self.start) * np.sqrt(self.diagonal)).max(initial=0.0)
        return float(max(_REDUCTION * self.violation(self.start), rounding))

    def active_set_step(self, b: Vector) -> Vector:
        """Return the optimum over the coefficients that are free at b, or go as far towards it as their face allows."""
        for _ in range(_MOST_BOUNDS_HIT):
            face = self.penalty.nonsmooth.face(b)
            if face is None:
                return b
            if face.curvature is not None:
                return self._newton_steps(b)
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

    def _newton_steps(self, b: Vector) -> Vector:
        """On a face that curves, as a group's length does, the optimum takes several steps."""
        matrix = self.matrix.dense()
        for _ in range(_MOST_NEWTON_STEPS):
            face = self.penalty.nonsmooth.face(b)
            assert face is not None and face.curvature is not None
            gradient = (self.gradient_at(b) + face.gradient)[face.is_free]
            step = np.zeros(len(b))
            step[face.is_free] = -BlockMatrix.of(matrix + face.curvature()).solver(face.is_free)(gradient)
            before = self.value(b)
            if -gradient @ step[face.is_free] <= _LAST_GAIN * abs(self.penalty.nonsmooth.value(b)):
                return np.clip(b + step, face.lower, face.upper)
            trials = (np.clip(b + step / 2**halvings, face.lower, face.upper) for halvings in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if self.value(trial) < before), None)
            if better is None:  # The face is the wrong one, as when a group belongs at 0.
                return b
            b = better
        return b

    def first_optimal(self, candidates: Iterator[Vector]) -> Vector:
        """Return the first candidate that solves the model, or else the best of them."""
        best = self.start
        is_first = True
        for b in islice(candidates, _MOST_ROUNDS):
            if self.violation(b) <= self.tolerance:
                return b
            if np.array_equal(b, best) and not is_first:
                break
            is_first = False
            best = min(b, best, key=self.value)
        return best


InnerSolver = Callable[[QuadraticModel], Vector]


def cholesky_or_admm(model: QuadraticModel) -> Vector:
    penalty = model.penalty
    if penalty.linear is not None:
        return _by_multipliers(model, penalty.linear)
    if penalty.is_quadratic:
        return model.start - model.matrix.solver()(model.gradient)
    if penalty.nonsmooth.only_fixes:
        return model.active_set_step(penalty.project(model.start))
    return model.first_optimal(_admm_rounds(model))


def pivoting(model: QuadraticModel) -> Vector:
    """For the steps of fused and monotone factors. ADMM takes over if pivots do not reach the optimum."""
    penalty = model.penalty
    if not penalty.is_coordinatewise or penalty.is_quadratic:
        return cholesky_or_admm(model)
    start = penalty.project(model.start)
    b = pivoted(model.matrix.dense(), start, model.gradient_at(start), penalty.nonsmooth, model.tolerance)
    return model.first_optimal(chain([b], _admm_rounds(model)))


def _admm_rounds(model: QuadraticModel) -> Iterator[Vector]:
    """b minimizes the smooth part and z the nonsmooth part, while the dual variable pulls the two together.

    Each coefficient has a weight of its own for that pull, so the columns' units do not matter.
    """
    nonsmooth = model.penalty.nonsmooth
    weights = _FIRST_WEIGHT * np.maximum(model.diagonal, _LEAST_WEIGHT * model.diagonal.max())
    z = model.start
    if (face := nonsmooth.face(z)) and face.curvature is not None:  # Along a path, the groups at 0 seldom change.
        z = model.active_set_step(z)
        yield z
    gradient = model.gradient_at(z)
    dual = nonsmooth.least_subgradient(z, gradient) - gradient  # At the optimum it is a subgradient.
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


def _by_multipliers(model: QuadraticModel, constraints: LinearConstraints) -> Vector:
    """Meet lower <= A b <= upper by the augmented Lagrangian method.

    Slack variables s take those bounds. What is left is A b - s = 0, which adds y'(A b - s) + weight |A b - s|^2 / 2 to
    the model. Each round solves that model without constraints, and then moves the multipliers y.
    """
    size = len(model.start)
    units = np.sqrt(constraints.matrix**2 @ (1 / np.maximum(model.diagonal, _LEAST_WEIGHT * model.diagonal.max())))
    lower = constraints.lower / units
    upper = constraints.upper / units
    gaps_of = np.hstack([constraints.matrix / units[:, None], -np.eye(len(units))])
    curvature = np.pad(model.matrix.dense(), (0, len(units)))
    penalty = Penalty(QuadraticPenalty.zero(len(curvature)), model.penalty.nonsmooth.with_slacks(lower, upper))

    x = penalty.project(np.append(model.start, gaps_of[:, :size] @ model.start))
    multipliers = np.zeros(len(units))
    weight = _CONSTRAINT_WEIGHT
    missed = np.inf
    for _ in range(_MOST_MULTIPLIER_ROUNDS):
        of_constraints = (multipliers + weight * gaps_of @ x) @ gaps_of
        gradient = np.pad(model.gradient_at(x[:size]), (0, len(units))) + of_constraints
        matrix = BlockMatrix.of(curvature + weight * gaps_of.T @ gaps_of)
        x = cholesky_or_admm(QuadraticModel(matrix, x, gradient, penalty))
        gaps = gaps_of @ x
        multipliers += weight * gaps
        if abs(gaps).max() <= _MISSED * (abs(gaps_of) @ abs(x)).max():
            break
        if abs(gaps).max() > missed / 10:
            weight = min(10 * weight, _HEAVIEST_WEIGHT)
        missed = abs(gaps).max()
    return x[:size]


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
