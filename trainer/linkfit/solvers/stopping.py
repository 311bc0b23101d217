"""When a solver stops, and what it returns."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, Point
from linkfit.penalties.base import Penalty

# The tolerance on the distance to the optimum, in the Hessian's norm and relative to the spread of the response.
# `trend.py` applies it to Newton's steps. Rounding allows about 1e-11, even when the columns are nearly collinear.
TIGHT = 1e-9
NOISE = 1e-13  # of an objective's value, relative to the null model's

VALUE_ROUNDING = 1e-14  # of an objective's value, relative to itself

StepTest = Callable[[Vector, Vector], bool]  # of some coefficients, and a step from them


class Outcome(Enum):
    CONVERGED = "converged"
    ITERATIONS = "reached max_iterations"
    TIME = "reached max_runtime_secs"
    STALLED = "could not improve further"
    DIVERGING = "has coefficients that grow without bound"
    OUTER_SEARCH_FAILED = "did not settle its theta or its smoothness"
    WATCHED = "was stopped early by stopping_rounds"
    NOT_FITTED = "was not fitted"


@dataclass(frozen=True, eq=False)
class Fit:
    point: Point
    iterations: int
    outcome: Outcome
    hessian: Hessian | None = None  # the last one used, which is a good start for a neighbouring problem
    diverging: Array | None = None  # a mask of the coefficients that head for infinity

    @property
    def coefficients(self) -> Vector:
        return self.point.coefficients

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED

    def bare(self) -> "BareFit":
        positions = np.flatnonzero(self.coefficients)
        values = self.coefficients[positions]
        return BareFit(len(self.coefficients), positions, values, self.iterations, self.outcome)


@dataclass(frozen=True, eq=False)
class BareFit:
    """A fit without its derivatives and its zeros, of which a long path would hold too many."""

    size: int
    positions: Array
    values: Vector
    iterations: int
    outcome: Outcome

    @property
    def coefficients(self) -> Vector:
        coefficients = np.zeros(self.size)
        coefficients[self.positions] = self.values
        return coefficients


@dataclass(frozen=True)
class Stopping:
    unit: float = 1.0  # sqrt(2 * the null model's loss): what distances are measured against
    tolerance: float = TIGHT
    max_iterations: int | None = None  # None leaves it to the solver
    deadline: float = math.inf  # on the monotonic clock
    # These three are the user's further reasons to stop. Each is off at 0.
    objective_epsilon: float = 0.0
    beta_epsilon: float = 0.0
    gradient_epsilon: float = 0.0
    # If a coefficient means the same in any unit of the response, its own last change must be small too.
    is_scale_free: bool = False
    is_separating: StepTest | None = None  # if the best coefficients may be infinite
    crosses_pole: StepTest | None = None  # if the link has one
    watch: Callable[[Point, float], bool] | None = None  # sees each iterate and its objective; True stops the fit

    @property
    def noise(self) -> float:
        return NOISE * self.unit**2

    @property
    def has_epsilons(self) -> bool:
        return bool(self.objective_epsilon or self.beta_epsilon or self.gradient_epsilon)

    @property
    def has_rules_for_each_step(self) -> bool:
        """A solver may then take no step that it does not count."""
        return bool(self.max_iterations) or self.has_epsilons

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    def after(self, iteration: int, most: int, before: Point, point: Point, penalty: Penalty) -> Outcome | None:
        """Whether to stop after a step from `before` to `point`. `most` is the solver's own limit."""
        now = penalty.objective(point)
        if self.watch and self.watch(point, now):
            return Outcome.WATCHED
        if self.has_epsilons and (
            abs(penalty.objective(before) - now) < self.objective_epsilon * abs(now)
            or abs(point.coefficients - before.coefficients).max(initial=0.0) < self.beta_epsilon
            or abs(penalty.violation(point)).max(initial=0.0) < self.gradient_epsilon
        ):
            return Outcome.CONVERGED
        if iteration >= (self.max_iterations or most):
            return Outcome.ITERATIONS
        return Outcome.TIME if self.is_late else None
