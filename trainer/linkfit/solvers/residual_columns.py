"""The residual of a column's regression on the others, found from the rows and not from a Gram matrix.

A Gram matrix cannot tell a residual below 1e-7 of its column from none. A pass over the rows can, down to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Loss, Point

# A residual is rounding noise if it is below this share of the terms that cancel in it. R's glm draws the line at
# 1e-11 of the column alone, which comes to about the same.
_ROUNDING = 1e-13
_SWEEPS = 2  # of Gram-Schmidt; the second removes the rounding errors of the first
_BATCH = 64  # columns that share a pass


@dataclass
class ResidualColumns:
    """Runs Gram-Schmidt on combinations b of the columns."""

    squares: Loss  # the mean of (X b)^2 / 2, whose gradient is X'X b
    is_strong: Array  # the columns that every residual is orthogonal to
    solve_strong: Callable[[Array], Array]  # a system in their Gram matrix
    sizes: Vector  # the root mean square of each column before centring, which is what its rounding depends on
    found: dict[int, Vector] = field(default_factory=dict)  # by position; each has a mean square of 1

    def of(self, weak: Array) -> dict[int, Vector]:
        """For each position in `weak` that has a residual, the combination of columns that gives it.

        Each residual is orthogonal to those before it.
        """
        for start in range(0, len(weak), _BATCH):
            positions = weak[start : start + _BATCH].tolist()
            units = [np.eye(1, len(self.sizes), position)[0] for position in positions]
            for position, point in zip(positions, self._swept(self.squares.at(units)), strict=True):
                if self.found and self._is_real(point):
                    (point,) = self._swept([point])
                if self._is_real(point):
                    self.found[position] = point.coefficients / np.sqrt(2 * point.value)
        return self.found

    def _swept(self, points: list[Point]) -> list[Point]:
        for _ in range(_SWEEPS):
            points = self.squares.at([self._unexplained(point) for point in points])
        return points

    def _unexplained(self, point: Point) -> Vector:
        combination = point.coefficients.copy()
        combination[self.is_strong] -= self.solve_strong(point.gradient[self.is_strong])
        for earlier in self.found.values():
            combination -= (earlier @ point.gradient) * earlier
        return combination

    def _is_real(self, point: Point) -> bool:
        return bool(np.sqrt(2 * point.value) > _ROUNDING * (self.sizes @ abs(point.coefficients)))
