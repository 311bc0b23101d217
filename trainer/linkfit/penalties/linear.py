"""Linear constraints, which tie several coefficients together."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector

_ROUNDING = 1e-9  # by which a constraint may be missed, or be called active


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """lower <= matrix @ b <= upper. A row whose two ends agree is an equality."""

    matrix: Array
    lower: Vector
    upper: Vector
    names: Array  # of what asked for each row, for messages

    @staticmethod
    def none(size: int) -> "LinearConstraints":
        return LinearConstraints(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0, object))

    def __len__(self) -> int:
        return len(self.matrix)

    def __add__(self, other: "LinearConstraints") -> "LinearConstraints":
        return LinearConstraints(
            matrix=np.vstack([self.matrix, other.matrix]),
            lower=np.append(self.lower, other.lower),
            upper=np.append(self.upper, other.upper),
            names=np.append(self.names, other.names),
        )

    def rows(self, keep: Array) -> "LinearConstraints":
        return LinearConstraints(self.matrix[keep], self.lower[keep], self.upper[keep], self.names[keep])

    def hold_at(self, b: Vector) -> bool:
        values = self.matrix @ b
        return bool(((values >= self.lower - _ROUNDING) & (values <= self.upper + _ROUNDING)).all())

    def active_at(self, b: Vector) -> Array:
        """Return the rows of the matrix whose constraint is met exactly."""
        values = self.matrix @ b
        return self.matrix[np.minimum(values - self.lower, self.upper - values) <= _ROUNDING]

    def as_bounds(self) -> tuple[Vector, Vector, "LinearConstraints"]:
        """Return the bounds that rows with one entry set, and the other rows. Solvers take bounds far faster."""
        size = self.matrix.shape[1]
        entries = np.count_nonzero(self.matrix, axis=1)
        single = self.rows(entries == 1)
        rows, positions = single.matrix.nonzero()
        ends = np.array([single.lower, single.upper]) / single.matrix[rows, positions]
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        np.maximum.at(lower, positions, ends.min(axis=0))
        np.minimum.at(upper, positions, ends.max(axis=0))
        return lower, upper, self.rows(entries > 1)

    def conflict(self) -> list[str]:
        """Return the names of some constraints that cannot all hold, none of which could be spared. Or else none."""
        if self.hold_at(np.zeros(self.matrix.shape[1])) or self._is_feasible():
            return []
        needed = self
        for name in dict.fromkeys(self.names.tolist()):
            without = needed.rows(needed.names != name)
            needed = needed if without._is_feasible() else without
        return list(dict.fromkeys(needed.names.tolist()))

    def _is_feasible(self) -> bool:
        from scipy.optimize import Bounds, LinearConstraint, milp

        if not len(self):
            return True
        if (self.lower > self.upper).any():
            return False
        constraint = LinearConstraint(self.matrix, self.lower, self.upper)
        return bool(milp(np.zeros(self.matrix.shape[1]), constraints=constraint, bounds=Bounds()).success)
