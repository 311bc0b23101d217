"""A Hessian kept as its square root, the weighted model matrix. It suits data with more columns than rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu.uncompiled import raw_matrix
from linkfit.engine.loss import Accuracy, Hessian, Point, ShardedLoss
from linkfit.engine.passes import linear_predictors, weighted
from linkfit.engine.shard import Pair, RowLoss, Shard
from linkfit.linalg.blocks import BlockMatrix
from linkfit.linalg.dense import matrix_root
from linkfit.linalg.symmetric import Solve, Submatrix

_MOST_FACTORED = 2500  # free coefficients; more are solved for by conjugate gradients
_DENSE_SHARE = 0.1  # of non-zero entries, from which a dense product is faster


@dataclass(frozen=True, eq=False)
class RootHessian:
    """root'root + diag(ridge)"""

    root: Any  # compressed by columns
    ridge: Vector

    def __matmul__(self, vectors: Array) -> Array:
        return self.root.T @ (self.root @ vectors) + self.ridge * vectors

    def diagonal(self) -> Vector:
        return self.root.power(2).sum(axis=0) + self.ridge

    def plus(self, diagonal: Vector, submatrices: tuple[Submatrix, ...] = ()) -> "RootHessian":
        root = self.root
        for positions, matrix in submatrices:
            rows = np.zeros((len(matrix), len(diagonal)))
            rows[:, positions] = matrix_root(matrix).T
            root = sparse.vstack([root, sparse.csc_array(rows)], format="csc")
        return RootHessian(root, self.ridge + diagonal)

    def secant(self, step: Vector, change: Vector, largest_correction: float) -> "RootHessian":
        return self

    def solver(self, keep: Array | None = None) -> Solve:
        kept = self if keep is None else RootHessian(self.root[:, np.flatnonzero(keep)], self.ridge[keep])
        rows, size = kept.root.shape
        if size <= _MOST_FACTORED:
            root = kept.root.toarray() if kept.root.nnz > _DENSE_SHARE * size * rows else kept.root
            return BlockMatrix.of(root.T @ root + np.diag(kept.ridge)).solver()
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((size, size), kept.__matmul__)
        preconditioner = sparse.diags_array(1 / kept.diagonal())
        return lambda right: cg(operator, right, rtol=1e-10, maxiter=500, M=preconditioner)[0]


@dataclass(frozen=True, eq=False)
class RootLoss:
    """A loss whose Hessians are of that kind. It gathers the model matrix in this process."""

    loss: ShardedLoss

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return self.loss.at(coefficients, wanted)

    def hessian(
        self, coefficients: Vector, accuracy: Accuracy = Accuracy.EXACT, wanted: Array | None = None
    ) -> Hessian:
        """A row's curvature is a sum of squares: of each linear predictor, and of the difference of each pair."""
        size = len(coefficients)
        curvatures = self._curvatures(coefficients)
        selection = sparse.diags_array(np.ones(size) if wanted is None else wanted.astype(float))
        matrices = [matrix @ selection for matrix in self._model_matrices]
        roots = []
        for (first, second), weights in curvatures.items():
            if first == second:  # The squared differences already hold some of this predictor's square.
                weights = weights - sum(others for pair, others in curvatures.items() if pair.count(first) == 1)
            matrix = matrices[first] if first == second else matrices[first] - matrices[second]
            roots.append(sparse.diags_array(np.sqrt(self.loss.multiplier * np.maximum(weights, 0.0))) @ matrix)
        return Hessian(RootHessian(sparse.vstack(roots, format="csc"), np.zeros(size)), Accuracy.EXACT, coefficients)

    def _curvatures(self, coefficients: Vector) -> dict[Pair, Array]:
        task = partial(_curvatures, self.loss.row_loss, self.loss.raw(coefficients))
        by_shard = [part for part in self.loss.shards.each(task) if part]
        return {pair: np.concatenate([part[pair] for part in by_shard]) for pair in by_shard[0]}

    @cached_property
    def _model_matrices(self) -> list[Any]:
        """One for each linear predictor."""
        raw = sparse.vstack(list(self.loss.shards.each(raw_matrix)), format="csr")
        coefficient_map = self.loss.coefficient_map
        width = coefficient_map.layout.width
        to_raw = sparse.csr_array(coefficient_map.matrix)
        return [(raw @ to_raw[k * width : (k + 1) * width]).tocsc() for k in range(coefficient_map.predictors)]


@np.errstate(all="ignore")
def _curvatures(loss: RowLoss, raw: Array, shard: Shard) -> dict[Pair, Array]:
    parts: dict[Pair, list[Array]] = {}
    for block, eta in linear_predictors(shard, raw[None]):
        for pair, weights in loss.curvature(shard.y[block.rows], eta[0], False):
            parts.setdefault(pair, []).append(weighted(weights, shard, block))
    return {pair: np.concatenate(pieces) for pair, pieces in parts.items()}
