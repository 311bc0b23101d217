"""The elastic net, which adds a lasso and a ridge to another penalty."""

from dataclasses import dataclass

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import Penalty, is_each_once


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """lambda sum(weights (alpha |c| + (1 - alpha) c^2 / 2)), where c = scales b"""

    weights: Vector
    scales: Vector

    def take(self, positions: Array) -> "ElasticNet":
        if is_each_once(positions, len(self.weights)):
            return self
        return ElasticNet(self.weights[positions], self.scales[positions])

    def added_to(self, penalty: Penalty, alpha: float, lambda_: float) -> Penalty:
        lasso = lambda_ * alpha * self.weights * self.scales
        ridge = lambda_ * (1 - alpha) * self.weights * self.scales**2
        return Penalty(penalty.quadratic.plus_ridge(ridge), penalty.nonsmooth.plus_lasso(lasso))
