"""The losses of all the folds of a cross-validation, which share each pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Accuracy, Hessian, Point, ShardedLoss
from linkfit.engine.shard import Shard


@dataclass(frozen=True, eq=False)
class FoldLosses:
    """The rows, regrouped by fold. The loss that holds out one fold is the sum over the others."""

    parts: list[ShardedLoss]  # each with a factor of 1
    factors: Sequence[float]  # of the loss that holds out each fold

    @staticmethod
    def split(loss: ShardedLoss, factors: Sequence[float]) -> "FoldLosses":
        parts = [loss.shards.map(partial(_rows_of, fold=fold)) for fold in range(len(factors))]
        return FoldLosses([replace(loss, shards=part, multiplier=1.0, stride=1) for part in parts], factors)

    def at(self, requests: Sequence[tuple[int, Vector]], wanted: Array | None = None) -> list[Point]:
        """For each (held-out fold, coefficients). Folds that ask about the same array share the work as well."""
        values, gradients = np.zeros(len(requests)), np.zeros((len(requests), len(requests[0][1])))
        for fold, part in enumerate(self.parts):
            vectors = {id(vector): vector for held_out, vector in requests if held_out != fold}
            points = dict(zip(vectors, part.at(list(vectors.values()), wanted), strict=True)) if vectors else {}
            for index, (held_out, vector) in enumerate(requests):
                if held_out != fold:
                    values[index] += self.factors[held_out] * points[id(vector)].value
                    gradients[index] += self.factors[held_out] * points[id(vector)].gradient
        return list(map(Point, [vector for _, vector in requests], values.tolist(), gradients))

    def hessians(self, coefficients: Vector, grade: Accuracy, wanted: Array | None = None) -> list[Hessian]:
        """One per held-out fold, from a single pass."""
        parts = [part.hessian(coefficients, grade, wanted) for part in self.parts]
        return [self._without(fold, parts[:fold] + parts[fold + 1 :]) for fold in range(len(parts))]

    def holding_out(self, fold: int) -> "_FoldLoss":
        return _FoldLoss(self, fold)

    def _without(self, fold: int, others: list[Hessian]) -> Hessian:
        matrix = reduce(add, (other.matrix for other in others)) * self.factors[fold]
        return Hessian(matrix, min(other.grade for other in others), others[0].at)


@dataclass(frozen=True, eq=False)
class _FoldLoss:
    folds: FoldLosses
    fold: int

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return self.folds.at([(self.fold, vector) for vector in coefficients], wanted)

    def hessian(self, coefficients: Vector, grade: Accuracy = Accuracy.EXACT, wanted: Array | None = None) -> Hessian:
        others = self.folds.parts[: self.fold] + self.folds.parts[self.fold + 1 :]
        return self.folds._without(self.fold, [part.hessian(coefficients, grade, wanted) for part in others])


def _rows_of(shard: Shard, fold: int) -> Shard:
    return shard.take(np.flatnonzero(shard.folds == fold))
