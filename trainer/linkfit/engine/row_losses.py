"""A loss that is no family's. It turns a pass over the rows into least squares on the model matrix alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Pair


@dataclass(frozen=True)
class SquaredDistance:
    """(eta - target)^2 / 2"""

    target: float
    predictors = 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return (eta[:, 0] - self.target) ** 2 / 2, eta - self.target

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        yield (0, 0), np.ones_like(y)
