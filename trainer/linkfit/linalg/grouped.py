"""Symmetric matrices such as Z'WZ, where Z holds the random effects' columns.

A group is a factor, each of whose levels has the same few effects. A vector of all effects holds one group after
another, each as (effects, levels). A matrix has a small block for every level, and one for every cell: a pair of levels
of two groups that share a row. All else is zero.

A root L has a row for each effect of each group, and no entry between groups. It stands for the large matrix that
applies a group's block to each of its levels.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array
from linkfit.linalg.sparse.cholesky import SparseCholesky
from linkfit.linalg.sparse.structure import Structure, structure_of
from linkfit.linalg.stacks import inverted, plus_identity, sandwiched

GroupPair = tuple[int, int]  # The first is not after the second. With itself, a group's cells are its levels.
Blocks = dict[GroupPair, Array]  # each as (effects of the first group, effects of the second, cells)


class GroupShape(NamedTuple):
    effects: int
    levels: int

    @property
    def size(self) -> int:
        return self.effects * self.levels


@dataclass(frozen=True, eq=False)
class GroupPattern:
    shapes: tuple[GroupShape, ...]
    cells: Mapping[GroupPair, Array]  # of two different groups: the level of each, as (2, cells)

    @cached_property
    def spans(self) -> list[slice]:
        """Each group's part of a vector."""
        return consecutive([shape.size for shape in self.shapes])

    @cached_property
    def root_spans(self) -> list[slice]:
        """Each group's rows of a root."""
        return consecutive([shape.effects for shape in self.shapes])

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def cell_counts(self) -> dict[GroupPair, int]:
        of_levels = {(k, k): shape.levels for k, shape in enumerate(self.shapes)}
        return of_levels | {pair: levels.shape[1] for pair, levels in self.cells.items()}

    def split(self, effects: Array) -> list[Array]:
        """Return a view (effects, levels, ...) of each group's part of an array (all effects, ...)."""
        parts = zip(self.spans, self.shapes, strict=True)
        return [effects[span].reshape(*shape, *effects.shape[1:]) for span, shape in parts]

    def by_group(self, root: Array) -> list[Array]:
        return [root[span, span] for span in self.root_spans]

    def transformed(self, root: Array, effects: Array) -> Array:
        """Return L times an array (all effects, ...)."""
        parts = zip(self.by_group(root), self.split(effects), strict=True)
        products = [block @ part.reshape(len(block), -1) for block, part in parts]
        return np.concatenate([product.ravel() for product in products]).reshape(effects.shape)

    def outer_sums(self, left: Array, right: Array) -> Array:
        """Return the derivative of trace(left' L right) by the root: each group's sum of outer products."""
        sums = np.zeros((self.root_spans[-1].stop,) * 2)
        for span, first, second in zip(self.root_spans, self.split(left), self.split(right), strict=True):
            sums[span, span] = first.reshape(len(first), -1) @ second.reshape(len(second), -1).T
        return sums

    @cached_property
    def structure(self) -> Structure:
        """How a matrix of several groups is factored. The group with the most effects in all is eliminated first."""
        largest_first = sorted(self.spans, key=lambda span: span.start - span.stop)
        order = np.concatenate([np.arange(span.start, span.stop) for span in largest_first])
        rows, columns = np.hstack([self.entries(pair) for pair in self.cell_counts])
        return structure_of(rows, columns, order, leading_count=largest_first[0].stop - largest_first[0].start)

    def entries(self, pair: GroupPair) -> Array:
        """Return the row and the column of every value of that pair's blocks, as (2, values)."""
        first, second = (self.split(np.arange(self.size, dtype=np.int32))[k] for k in pair)
        if pair in self.cells:
            first = first[:, self.cells[pair][0]]
            second = second[:, self.cells[pair][1]]
        return np.reshape(np.broadcast_arrays(first[:, None], second), (2, -1))


def consecutive(lengths: list[int]) -> list[slice]:
    ends = list(accumulate(lengths))
    return list(map(slice, [0, *ends], ends))


@dataclass(frozen=True, eq=False)
class GroupedMatrix:
    pattern: GroupPattern
    blocks: Blocks

    def __matmul__(self, effects: Array) -> Array:
        """`effects` is a vector, or (all effects, vectors)."""
        product = np.empty(effects.shape)
        for k, (part, result) in enumerate(zip(self.pattern.split(effects), self.pattern.split(product), strict=True)):
            result[:] = np.einsum("ijg,jg...->ig...", self.blocks[k, k], part)
        if self.pattern.cells:
            matrix, transpose = self._between_groups
            product += matrix @ effects + transpose @ effects
        return product

    def sandwiched(self, root: Array) -> "GroupedMatrix":
        """Return L'AL."""
        roots = self.pattern.by_group(root)
        blocks = {(k, m): sandwiched(roots[k], values, roots[m]) for (k, m), values in self.blocks.items()}
        return GroupedMatrix(self.pattern, blocks)

    def times_blocks(self, factors: Array | float) -> "GroupedMatrix":
        """Multiply it by a number or, if there is one group, each level's block by its own."""
        return GroupedMatrix(self.pattern, {pair: factors * values for pair, values in self.blocks.items()})

    def level_blocks(self) -> list[Array]:
        """Return each group's blocks on the diagonal."""
        return [self.blocks[k, k] for k in range(len(self.pattern.shapes))]

    def total_block(self) -> Array:
        """Return the sum of each group's blocks on the diagonal, laid out as a root is."""
        return block_diag(*(blocks.sum(axis=-1) for blocks in self.level_blocks()))

    def mean_block(self) -> Array:
        """Return the block of an average level of each group, laid out likewise."""
        return block_diag(*(blocks.mean(axis=-1) for blocks in self.level_blocks()))

    def trace_gradient(self, root: Array, other: "GroupedMatrix") -> Array:
        """Return half the derivative of trace(L'AL S) by the root: each group's sum of the diagonal blocks of A L S."""
        roots = self.pattern.by_group(root)
        spans = self.pattern.root_spans
        gradient = np.zeros(root.shape)
        for (k, m), values in self.blocks.items():
            products = np.tensordot(values, other.blocks[k, m], (2, 2))  # summed over the cells
            gradient[spans[k], spans[k]] += np.einsum("abcd,bd->ac", products, roots[m])
            if k != m:
                gradient[spans[m], spans[m]] += np.einsum("abcd,ac->bd", products, roots[k])
        return gradient

    def factor_plus_identity(self) -> "Factorization | None":
        """Factor A + I. If that is not positive definite, return None."""
        if not self.pattern.cells:
            inverses, log_determinants = inverted(plus_identity(self.blocks[0, 0]))
            is_definite = np.isfinite(log_determinants).all()
            return _BlockDiagonalFactor(self.pattern, inverses, log_determinants.sum()) if is_definite else None
        blocks = self.blocks | {(k, k): plus_identity(values) for k, values in enumerate(self.level_blocks())}
        entries = np.concatenate([blocks[pair].ravel() for pair in self.pattern.cell_counts])
        cholesky = SparseCholesky.of(self.pattern.structure, entries)
        return None if cholesky is None else _SparseFactor(self.pattern, cholesky)

    @cached_property
    def _between_groups(self) -> tuple[Any, Any]:
        """The part above the diagonal blocks as a sparse matrix, with its transpose."""
        from scipy.sparse import coo_array

        pattern = self.pattern
        rows, columns = np.hstack([pattern.entries(pair) for pair in pattern.cells])
        values = np.concatenate([self.blocks[pair].ravel() for pair in pattern.cells])
        matrix = coo_array((values, (rows, columns)), shape=(pattern.size, pattern.size))
        return matrix, matrix.T


class Factorization(Protocol):
    @property
    def log_determinant(self) -> float: ...

    def solve(self, right: Array) -> Array:
        """`right` is a vector, or (all effects, vectors)."""

    def selected_inverse(self) -> GroupedMatrix:
        """Return the blocks of the inverse that lie in the pattern."""


@dataclass(frozen=True, eq=False)
class _BlockDiagonalFactor:
    """With one group, every level stands alone."""

    pattern: GroupPattern
    inverses: Array
    log_determinant: float

    def solve(self, right: Array) -> Array:
        return self.selected_inverse() @ right

    def selected_inverse(self) -> GroupedMatrix:
        return GroupedMatrix(self.pattern, {(0, 0): self.inverses})


@dataclass(frozen=True, eq=False)
class _SparseFactor:
    pattern: GroupPattern
    cholesky: SparseCholesky

    @property
    def log_determinant(self) -> float:
        return self.cholesky.log_determinant

    def solve(self, right: Array) -> Array:
        return self.cholesky.solve(right)

    def selected_inverse(self) -> GroupedMatrix:
        entries = self.cholesky.inverse_entries()
        blocks = {}
        start = 0
        for (k, m), count in self.pattern.cell_counts.items():
            shape = self.pattern.shapes[k].effects, self.pattern.shapes[m].effects, count
            blocks[k, m] = entries[start : start + np.prod(shape)].reshape(shape)
            start += blocks[k, m].size
        return GroupedMatrix(self.pattern, blocks)
