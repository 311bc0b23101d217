"""Firth's correction: the likelihood times Jeffreys's prior, whose maximum is always finite (Firth, 1993)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Accuracy, Hessian, Point, ShardedLoss
from linkfit.linalg.blocks import Cholesky


@dataclass(frozen=True, eq=False)
class FirthLoss:
    """loss - log det(information) / 2, for a canonical link, whose information is the loss's Hessian"""

    plain: ShardedLoss

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return list(map(self._corrected, self.plain.at(coefficients)))

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        """It leaves out the penalty's curvature, and so only steers."""
        return Hessian(self.plain.information(coefficients), Accuracy.EXACT, coefficients)

    def _corrected(self, point: Point) -> Point:
        """With P the inverse of H, the derivative of log det H is that of tr(P H) with P held."""
        if not math.isfinite(point.value):
            return point
        cholesky = Cholesky(self.plain.information(point.coefficients))
        if not cholesky.least_pivot:  # The penalty is infinite where the information is singular.
            return point._replace(value=np.inf)
        directions = cholesky.inverse_in_blocks().directions()
        slopes = self.plain.curvature_gradient(point.coefficients, directions)
        half = self.plain.multiplier / 2
        return Point(
            point.coefficients, point.value - half * cholesky.log_determinant(), point.gradient - half * slopes
        )
