"""Losses that are no family's. They turn the usual passes over the rows to other uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Pair


@dataclass(frozen=True)
class SquaredDistance:
    """(eta - target)^2 / 2, which is least squares on the model matrix alone."""

    target: float
    predictors = 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return (eta[:, 0] - self.target) ** 2 / 2, eta - self.target

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        yield (0, 0), np.ones_like(y)


@dataclass(frozen=True)
class OwnCurvatures:
    """Its scores are the family's second derivative by each linear predictor, so a gradient pass adds those up."""

    family: Any

    @property
    def predictors(self) -> int:
        return int(self.family.predictors)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        curvatures = self.family.own_curvatures(y, eta)
        return curvatures.sum(axis=1), curvatures

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        raise NotImplementedError("only its scores have a meaning")
