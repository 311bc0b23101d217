"""Inner solvers: each minimizes a quadratic model of the loss, plus the penalty.

Coordinate descent and ADMM soon find which coefficients are free, but close in on their values slowly when
columns are correlated. So both finish by solving for the free coefficients directly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.linalg.blocks import Gram
from linkfit.solvers.penalty import Penalty

_ROUNDS = 200
_SWEEPS = 12
_ADMM_STEPS = 30
_RELAXATION = 1.6
_REDUCTION = 1e-8  # of the worst violation of the optimality conditions
_CROSSINGS = 4  # that one attempt to settle may run into


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Minimize gradient'(b - start) + (b - start)' matrix (b - start) / 2, plus the L1 term, within the bounds."""

    matrix: Any
    start: Vector
    gradient: Vector
    penalty: Penalty

    @staticmethod
    def at(point: Point, hessian: Any, penalty: Penalty) -> "Quadratic":
        b = point.coefficients
        if penalty.is_zero:
            return Quadratic(hessian, b, point.gradient, penalty)
        return Quadratic(penalty.added_to(hessian), b, point.gradient + penalty.gradient(b), penalty)

    @cached_property
    def diagonal(self) -> Vector:
        return np.maximum(self.matrix.diagonal(), 1e-200)

    def gradient_at(self, b: Vector) -> Vector:
        return self.gradient + self.matrix @ (b - self.start)

    def violation(self, b: Vector) -> float:
        """The longest step that any one coefficient would take."""
        moved = self.penalty.shrink(b - self.gradient_at(b) / self.diagonal, 1 / self.diagonal)
        return float((abs(moved - b) * np.sqrt(self.diagonal)).max(initial=0.0))

    def settled(self, b: Vector) -> Vector:
        """The optimum over the coefficients that are free at b, or as far towards it as signs and bounds allow."""
        penalty = self.penalty
        for _ in range(_CROSSINGS):
            free = (b > penalty.lower) & (b < penalty.upper) & ((b != 0) | (penalty.l1 == 0))
            step = np.zeros(len(b))
            step[free] = -self.matrix.solver(free)((self.gradient_at(b) + penalty.l1 * np.sign(b))[free])
            lower = np.where((penalty.l1 > 0) & (b > 0), np.maximum(penalty.lower, 0.0), penalty.lower)
            upper = np.where((penalty.l1 > 0) & (b < 0), np.minimum(penalty.upper, 0.0), penalty.upper)
            wall = np.where(step > 0, upper, lower)
            room = np.divide(wall - b, step, out=np.full(len(b), np.inf), where=step != 0)
            if room.min(initial=np.inf) >= 1:
                return b + step
            first = np.where(room <= room.min(), wall, b + room.min() * step)
            b = min(first, np.clip(b + step, lower, upper), key=self._value)
        return b

    def _value(self, b: Vector) -> float:
        return float((self.gradient + self.gradient_at(b)) @ (b - self.start) / 2 + self.penalty.l1 @ abs(b))

    def first_optimal(self, candidates: Iterator[Vector]) -> Vector:
        floor = 1e-15 * (abs(self.start) * np.sqrt(self.diagonal)).max(initial=0.0)
        enough, best = max(_REDUCTION * self.violation(self.start), floor), self.start
        for b in islice(candidates, _ROUNDS):
            if self.violation(b) <= enough:
                return b
            if np.array_equal(b, best):
                break
            best = min(b, best, key=self._value)
        return best


InnerSolver = Callable[[Quadratic], Vector]


def cholesky_or_admm(problem: Quadratic) -> Vector:
    penalty = problem.penalty
    if penalty.is_smooth:
        return problem.start - problem.matrix.solver()(problem.gradient)
    if penalty.take(np.flatnonzero(penalty.lower < penalty.upper)).is_smooth:  # some are held fixed, and that is all
        return problem.settled(penalty.clip(problem.start))
    return problem.first_optimal(_admm(problem))


def _admm(problem: Quadratic) -> Iterator[Vector]:
    """Boyd et al. (2011), with a weight per coefficient, over-relaxation and residual balancing."""
    penalty = problem.penalty
    weights = 0.1 * np.maximum(problem.diagonal, 1e-12 * problem.diagonal.max())
    z, dual = problem.start, np.clip(-problem.gradient, -penalty.l1, penalty.l1)
    while True:
        solve = problem.matrix.plus(weights).solver()
        for _ in range(_ADMM_STEPS):
            b = problem.start + solve(weights * (z - problem.start) - dual - problem.gradient)
            relaxed, before = z + _RELAXATION * (b - z), z
            z = penalty.shrink(relaxed + dual / weights, 1 / weights)
            dual = dual + weights * (relaxed - z)
        yield problem.settled(z)
        apart, moving = np.linalg.norm(b - z), np.linalg.norm(z - before)
        weights = weights * (3.0 if apart > 10 * moving else 1 / 3 if moving > 10 * apart else 1.0)


def coordinate_descent(problem: Quadratic) -> Vector:
    return problem.first_optimal(_descend(problem))


def _descend(problem: Quadratic) -> Iterator[Vector]:
    penalty, matrix, b = problem.penalty, problem.matrix, problem.start
    while True:
        b, gradient = b.copy(), problem.gradient_at(b)
        limits = (penalty.l1, penalty.lower, penalty.upper)
        if isinstance(matrix, Gram):
            _covariance_sweeps(matrix, gradient, limits, b)
        else:
            matrix.sweep(gradient, limits, b, _SWEEPS)
        b = problem.settled(b)
        yield b


def _covariance_sweeps(gram: Gram, gradient: Vector, limits: tuple[Array, Array, Array], b: Vector) -> None:
    from linkfit.solvers import sweeps  # it loads Numba

    order = np.concatenate([gram.pivot, gram.rest])
    ordered = b[order]
    diagonal, cross, core = map(np.ascontiguousarray, (gram.pivot_diagonal, gram.cross, gram.core))
    l1, lower, upper = (limit[order] for limit in limits)
    sweeps.covariance(diagonal, cross, core, gradient[order], l1, lower, upper, ordered, _SWEEPS)
    b[order] = ordered
