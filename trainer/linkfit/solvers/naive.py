"""A Hessian kept as its square root, the weighted model matrix. It suits data with more columns than rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu.compiled import raw_matrix
from linkfit.engine.loss import Accuracy, Hessian, Point, ShardedLoss
from linkfit.engine.passes import linear_predictors, weighted
from linkfit.engine.shard import Pair, RowLoss, Shard
from linkfit.linalg.blocks import Gram, matrix_root
from linkfit.solvers import sweeps

_MOST_FACTORED = 2500  # free coefficients; more are solved for by conjugate gradients


@dataclass(frozen=True, eq=False)
class RootHessian:
    """root'root + diag(ridge)"""

    root: Any  # compressed by columns
    ridge: Vector

    def __matmul__(self, v: Vector) -> Vector:
        return self.root.T @ (self.root @ v) + self.ridge * v

    def diagonal(self) -> Vector:
        return self.root.power(2).sum(axis=0) + self.ridge

    def plus(self, diagonal: Vector, blocks: tuple[tuple[Array, Array], ...] = ()) -> "RootHessian":
        root = self.root
        for positions, block in blocks:
            rows = np.zeros((len(block), len(diagonal)))
            rows[:, positions] = matrix_root(block).T
            root = sparse.vstack([root, sparse.csc_array(rows)], format="csc")
        return RootHessian(root, self.ridge + diagonal)

    def secant(self, step: Vector, change: Vector, credible: float) -> "RootHessian":
        return self

    def solver(self, keep: Array | None = None) -> Callable[[Array], Array]:
        part = self if keep is None else RootHessian(self.root[:, np.flatnonzero(keep)], self.ridge[keep])
        size = len(part.ridge)
        if size <= _MOST_FACTORED:
            root = part.root.toarray() if part.root.nnz > 0.1 * size * part.root.shape[0] else part.root
            return Gram.of(root.T @ root + np.diag(part.ridge)).solver()
        from scipy.sparse.linalg import LinearOperator, cg

        operator, scaling = LinearOperator((size, size), part.__matmul__), sparse.diags_array(1 / part.diagonal())
        return lambda right: cg(operator, right, rtol=1e-10, maxiter=500, M=scaling)[0]

    def sweep(self, gradient: Vector, limits: tuple[Array, Array, Array], b: Vector, count: int) -> None:
        columns = self.root.indptr.astype(np.int64), self.root.indices.astype(np.int64), self.root.data
        sweeps.naive(*columns, self.root.shape[0], self.ridge, self.diagonal(), gradient, *limits, b, count)


@dataclass(frozen=True, eq=False)
class RootLoss:
    """A loss whose Hessians are of that kind. It gathers the model matrix in this process."""

    loss: ShardedLoss

    def at(self, coefficients: Sequence[Vector], wanted: Array | None = None) -> list[Point]:
        return self.loss.at(coefficients, wanted)

    def hessian(self, coefficients: Vector, grade: Accuracy = Accuracy.EXACT, wanted: Array | None = None) -> Hessian:
        """A row's curvature is a sum of squares: of each predictor, and of the difference of each pair."""
        parts = list(self.loss.shards.each(partial(_curvatures, self.loss.row_loss, self.loss.raw(coefficients))))
        weights = {pair: np.concatenate([part[pair] for part in parts if part]) for pair in max(parts, key=len)}
        chosen = sparse.diags_array(np.ones(len(coefficients)) if wanted is None else wanted.astype(float))
        matrices, roots = [matrix @ chosen for matrix in self._matrices], []
        for (first, second), weight in weights.items():
            if first == second:
                weight = weight - sum(other for pair, other in weights.items() if pair.count(first) == 1)
            matrix = matrices[first] if first == second else matrices[first] - matrices[second]
            roots.append(sparse.diags_array(np.sqrt(self.loss.multiplier * np.maximum(weight, 0.0))) @ matrix)
        root = RootHessian(sparse.vstack(roots, format="csc"), np.zeros(len(coefficients)))
        return Hessian(root, Accuracy.EXACT, coefficients)

    @cached_property
    def _matrices(self) -> list[Any]:
        """The model matrix of each linear predictor."""
        raw, basis = sparse.vstack(list(self.loss.shards.each(raw_matrix)), format="csr"), self.loss.coefficient_map
        width, to_raw = basis.layout.width, sparse.csr_array(basis.matrix)
        return [(raw @ to_raw[k * width : (k + 1) * width]).tocsc() for k in range(basis.predictors)]


@np.errstate(all="ignore")
def _curvatures(loss: RowLoss, raw: Array, shard: Shard) -> dict[Pair, Array]:
    parts: dict[Pair, list[Array]] = {}
    for block, eta in linear_predictors(shard, raw[None]):
        for pair, weights in loss.curvature(shard.y[block.rows], eta[0], False):
            parts.setdefault(pair, []).append(weighted(weights, shard, block))
    return {pair: np.concatenate(pieces) for pair, pieces in parts.items()}
