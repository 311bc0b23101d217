"""What solvers ask of a Hessian, however it is stored."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from linkfit.arrays import Array, Vector

Solve = Callable[[Array], Array]  # from one right-hand side, or one per column, to the solution


class Submatrix(NamedTuple):
    """A small square matrix, and the coefficients whose rows and columns it fills."""

    positions: Array
    matrix: Array


class SymmetricMatrix(Protocol):
    def __matmul__(self, vectors: Array) -> Array: ...

    def diagonal(self) -> Vector: ...

    def plus(self, diagonal: Vector, submatrices: tuple[Submatrix, ...] = ()) -> Self: ...

    def secant(self, step: Vector, change: Vector, largest_correction: float) -> Self:
        """Return the BFGS update for a step that changed the gradient by `change`, or itself if that is not cheap."""

    def solver(self, keep: Array | None = None) -> Solve:
        """Factor the rows and columns where the mask `keep` is set, or else the whole."""
