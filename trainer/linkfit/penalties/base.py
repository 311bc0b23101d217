"""A penalty as solvers see it: a quadratic part, and a part with corners or bounds that is known by its interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Point
from linkfit.linalg.symmetric import SymmetricMatrix
from linkfit.penalties.linear import LinearConstraints
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit_scorer.errors import UnsupportedError

Matrix = TypeVar("Matrix", bound=SymmetricMatrix)


class Face(NamedTuple):
    """A box around some coefficients, within which a penalty is smooth in the free ones."""

    is_free: Array
    gradient: Vector
    lower: Vector
    upper: Vector
    curvature: Callable[[], Array] | None = None  # It gives the penalty's Hessian, unless that is 0 there.


class Coordinatewise(NamedTuple):
    """A penalty that is a sum over the coefficients: sum(l1 |b|), with lower <= b <= upper."""

    l1: Vector
    lower: Vector
    upper: Vector


class NonsmoothPenalty(ABC):
    """A convex function h(b), which may be infinite outside some constraints.

    The abstract members are all that Newton's method with ADMM, and gradient descent, need. The rest add speed, or
    let it combine with other features, which are refused without them.
    """

    @abstractmethod
    def value(self, b: Vector) -> float:
        """`b` meets the constraints."""

    @abstractmethod
    def proximal(self, b: Vector, steps: Vector | float) -> Vector:
        """Return the x that minimizes h(x) + sum((x - b)^2 / steps) / 2. With steps of 0, that is a projection."""

    @abstractmethod
    def least_subgradient(self, b: Vector, gradient: Vector) -> Vector:
        """Return the shortest of `gradient` plus a subgradient of h at b. It is 0 at an optimum."""

    @property
    @abstractmethod
    def shrinks(self) -> Array:
        """A mask of the coefficients that it pulls towards 0, and so keeps finite."""

    @property
    def is_absent(self) -> bool:
        """Whether it is 0 everywhere."""
        return False

    @property
    def only_fixes(self) -> bool:
        """Whether all it does is to fix some coefficients."""
        return False

    def face(self, b: Vector) -> Face | None:
        """With a face, an inner solver can finish by solving for the free coefficients directly."""
        return None

    @property
    def coordinatewise(self) -> Coordinatewise | None:
        """Coordinate descent, L-BFGS-B and the strong rule work only on a penalty of this form."""
        return None

    def take(self, positions: Array) -> "NonsmoothPenalty":
        """Return the penalty on these coefficients, which may repeat."""
        raise UnsupportedError("This penalty does not work with several classes, or when columns are dropped.")

    def restricted_to(self, wanted: Array) -> "NonsmoothPenalty":
        """Return the penalty with the coefficients outside the mask fixed at 0."""
        raise UnsupportedError("This penalty does not work in a fit that leaves some terms out.")

    def plus_lasso(self, l1: Vector) -> "NonsmoothPenalty":
        """Return h(b) + sum(l1 |b|)."""
        raise UnsupportedError("This penalty does not work with the elastic net. Set lambda_ to 0.")

    def with_slacks(self, lower: Vector, upper: Vector) -> "NonsmoothPenalty":
        """Return the penalty for a longer vector, whose further entries only have these bounds."""
        raise UnsupportedError("This penalty does not work with linear constraints.")


@dataclass(frozen=True, eq=False)
class Penalty:
    quadratic: QuadraticPenalty
    nonsmooth: NonsmoothPenalty
    linear: LinearConstraints | None = None  # Only Newton's inner solver meets them; `project` and `violation` do not.

    @property
    def is_quadratic(self) -> bool:
        return self.nonsmooth.is_absent and self.linear is None

    @property
    def is_coordinatewise(self) -> bool:
        return self.nonsmooth.coordinatewise is not None and self.linear is None

    @cached_property
    def is_unpenalized(self) -> Array:
        """A mask of the coefficients that nothing but the data keeps finite."""
        return ~self.nonsmooth.shrinks & (self.quadratic.diagonal == 0)

    @cached_property
    def is_zero(self) -> bool:
        """Whether it is 0 wherever the constraints are met."""
        return bool(self.is_unpenalized.all())

    @property
    def coordinatewise(self) -> Coordinatewise:
        if self.nonsmooth.coordinatewise is None or self.linear is not None:
            raise UnsupportedError('This penalty ties coefficients together, so it needs solver="IRLSM".')
        return self.nonsmooth.coordinatewise

    def take(self, positions: Array) -> "Penalty":
        """Return the penalty on these coefficients, which may repeat."""
        if is_each_once(positions, len(self.quadratic.ridge)):
            return self
        assert self.linear is None
        return Penalty(self.quadratic.take(positions), self.nonsmooth.take(positions))

    def restricted_to(self, wanted: Array | None) -> "Penalty":
        """Return the penalty with the coefficients outside the mask fixed at 0."""
        return self if wanted is None else replace(self, nonsmooth=self.nonsmooth.restricted_to(wanted))

    def value(self, b: Vector) -> float:
        return 0.0 if self.is_zero else self.nonsmooth.value(b) + self.quadratic.value(b)

    def objective(self, point: Point) -> float:
        """Return the loss plus the penalty."""
        return point.value + self.value(point.coefficients)

    def smooth_gradient(self, point: Point) -> Vector:
        """Return the gradient of the loss plus the quadratic part."""
        return point.gradient + self.quadratic.gradient(point.coefficients)

    def violation(self, point: Point) -> Vector:
        """Return how far each coefficient is from its optimality condition."""
        return self.nonsmooth.least_subgradient(point.coefficients, self.smooth_gradient(point))

    def project(self, b: Vector) -> Vector:
        """Return the nearest coefficients that meet the constraints."""
        return self.nonsmooth.proximal(b, 0.0)

    def added_to(self, hessian: Matrix) -> Matrix:
        """Return the Hessian of the loss plus the quadratic part."""
        quadratic = self.quadratic
        if not np.any(quadratic.diagonal):
            return hessian
        return hessian.plus(quadratic.ridge + quadratic.prior_weights, quadratic.submatrices)


def is_each_once(positions: Array, size: int) -> bool:
    """Whether the positions are 0, 1, ..., size - 1, so that taking them would only make a copy."""
    return len(positions) == size and bool((positions[1:] > positions[:-1]).all())
