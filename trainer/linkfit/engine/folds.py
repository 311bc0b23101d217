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

    parts: list[ShardedLoss]  # the plain sum over each fold's rows
    multipliers: Sequence[float]  # of the loss that holds out each fold

    @staticmethod
    def split(loss: ShardedLoss, multipliers: Sequence[float]) -> "FoldLosses":
        by_fold = [loss.shards.map(partial(_rows_of, fold=fold)) for fold in range(len(multipliers))]
        return FoldLosses([replace(loss.plain_sum(), shards=shards) for shards in by_fold], multipliers)

    def at(self, requests: Sequence[tuple[int, Vector]], wanted: Array | None = None) -> list[Point]:
        """Evaluate each (held-out fold, coefficients). Folds that ask about the same array share the work as well."""
        all_vectors = [vector for _, vector in requests]
        values = np.zeros(len(requests))
        gradients = np.zeros((len(requests), len(all_vectors[0])))
        for fold, part in enumerate(self.parts):
            vectors = {id(vector): vector for held_out, vector in requests if held_out != fold}
            if not vectors:
                continue
            points = dict(zip(vectors, part.at(list(vectors.values()), wanted), strict=True))
            for request, (held_out, vector) in enumerate(requests):
                if held_out != fold:
                    values[request] += self.multipliers[held_out] * points[id(vector)].value
                    gradients[request] += self.multipliers[held_out] * points[id(vector)].gradient
        return list(map(Point, all_vectors, values.tolist(), gradients))

    def hessians(self, coefficients: Vector, accuracy: Accuracy, wanted: Array | None = None) -> list[Hessian]:
        """Return one for each held-out fold, from a single pass."""
        parts = [part.hessian(coefficients, accuracy, wanted) for part in self.parts]
        return [
            _summed(parts[:fold] + parts[fold + 1 :], multiplier) for fold, multiplier in enumerate(self.multipliers)
        ]

    def holding_out(self, fold: int) -> "_FoldLoss":
        return _FoldLoss(self, fold)


@dataclass(frozen=True, eq=False)
class _FoldLoss:
    folds: FoldLosses
    held_out: int

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return self.folds.at([(self.held_out, vector) for vector in coefficients], wanted)

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        others = [part for fold, part in enumerate(self.folds.parts) if fold != self.held_out]
        parts = [part.hessian(coefficients, accuracy, wanted) for part in others]
        return _summed(parts, self.folds.multipliers[self.held_out])


def _summed(parts: list[Hessian], multiplier: float) -> Hessian:
    matrix = reduce(add, (part.matrix for part in parts)) * multiplier
    return Hessian(matrix, min(part.accuracy for part in parts), parts[0].at)


def _rows_of(shard: Shard, fold: int) -> Shard:
    return shard.take(np.flatnonzero(shard.folds == fold))
