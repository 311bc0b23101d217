"""The losses of all the folds of a cross-validation, which share each pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu.backend import rows_of
from linkfit.engine.loss import Accuracy, Hessian, Point, ShardedLoss
from linkfit.engine.shard import Shard


class Imputation(NamedTuple):
    """A fold's own fills for missing numbers. The shared rows have a further coefficient for each of `positions`."""

    positions: Array
    differences: Vector  # which turn the coefficients at those positions into the further ones

    def extended(self, coefficients: Vector) -> Vector:
        return np.append(coefficients, self.differences * coefficients[self.positions])

    def gradient(self, of_extended: Vector) -> Vector:
        gradient = of_extended[: len(of_extended) - len(self.positions)].copy()
        gradient[self.positions] += self.differences * of_extended[len(gradient) :]
        return gradient

    def matrix(self, size: int) -> Any:
        """Return `extended` as a sparse matrix."""
        from scipy import sparse

        columns = np.append(np.arange(size), self.positions)
        values = np.append(np.ones(size), self.differences)
        return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), (len(columns), size))


@dataclass(frozen=True, eq=False)
class FoldLosses:
    """The rows, regrouped by fold. The loss that holds out one fold is the sum over the others."""

    parts: list[ShardedLoss]  # the plain sum over each fold's rows
    multipliers: Sequence[float]  # of the loss that holds out each fold
    imputations: Sequence[Imputation]  # likewise

    @staticmethod
    def split(loss: ShardedLoss, multipliers: Sequence[float], imputations: Sequence[Imputation]) -> "FoldLosses":
        by_fold = [loss.shards.map(partial(_rows_of, fold=fold)) for fold in range(len(multipliers))]
        return FoldLosses([replace(loss.plain_sum(), shards=shards) for shards in by_fold], multipliers, imputations)

    @property
    def imputes(self) -> bool:
        return len(self.imputations[0].positions) > 0

    def at(self, requests: Sequence[tuple[int, Vector]], has_own_fills: bool = True) -> list[Point]:
        """Evaluate each (held-out fold, coefficients).

        Folds that ask about the same array share the work as well, unless each is to impute in its own way.
        """
        if self.imputes and has_own_fills:
            extended = [self.imputations[fold].extended(vector) for fold, vector in requests]
        else:
            shared = {id(vector): self._with_shared_fills(vector) for _, vector in requests}
            extended = [shared[id(vector)] for _, vector in requests]
        values = np.zeros(len(requests))
        gradients = np.zeros((len(requests), len(extended[0])))
        for fold, part in enumerate(self.parts):
            asking = [request for request, (held_out, _) in enumerate(requests) if held_out != fold]
            vectors = {id(extended[request]): extended[request] for request in asking}
            points = dict(zip(vectors, part.at(list(vectors.values())) if vectors else (), strict=True))
            for request in asking:
                values[request] += points[id(extended[request])].value
                gradients[request] += points[id(extended[request])].gradient
        return [
            Point(
                vector, self.multipliers[fold] * value, self.multipliers[fold] * self.imputations[fold].gradient(sums)
            )
            for (fold, vector), value, sums in zip(requests, values.tolist(), gradients, strict=True)
        ]

    def held_out_values(self, fold: int, coefficients: Sequence[Vector]) -> Array:
        return self.parts[fold].values(list(map(self.imputations[fold].extended, coefficients)))

    def hessians(self, coefficients: Vector, accuracy: Accuracy) -> list[Hessian]:
        """Return one for each held-out fold, from a single pass. They only steer."""
        parts = [part.hessian(self._with_shared_fills(coefficients), accuracy) for part in self.parts]
        summed = [self.summed(parts[:fold] + parts[fold + 1 :], fold, coefficients) for fold in range(len(parts))]
        return [one._replace(accuracy=min(one.accuracy, accuracy)) if self.imputes else one for one in summed]

    def summed(self, parts: list[Hessian], held_out: int, at: Vector) -> Hessian:
        matrix = reduce(add, (part.matrix for part in parts)) * self.multipliers[held_out]
        if self.imputes:
            matrix = matrix.with_last_merged(*self.imputations[held_out])
        return Hessian(matrix, min(part.accuracy for part in parts), at)

    def _with_shared_fills(self, coefficients: Vector) -> Vector:
        return np.append(coefficients, np.zeros(len(self.imputations[0].positions)))

    def holding_out(self, fold: int) -> "_FoldLoss":
        return _FoldLoss(self, fold)


@dataclass(frozen=True, eq=False)
class _FoldLoss:
    folds: FoldLosses
    held_out: int

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return self.folds.at([(self.held_out, vector) for vector in coefficients])

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        others = [part for fold, part in enumerate(self.folds.parts) if fold != self.held_out]
        extended = self.folds.imputations[self.held_out].extended(coefficients)
        return self.folds.summed([part.hessian(extended, accuracy) for part in others], self.held_out, coefficients)


def _rows_of(shard: Shard, fold: int) -> Shard:
    return rows_of([shard], [np.flatnonzero(shard.folds == fold)])
