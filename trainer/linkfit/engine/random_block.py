"""The products of a block of rows with Z, the columns of the random effects. They run on any back end."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Block, Shard
from linkfit.linalg.grouped import Blocks, GroupPair, GroupShape


class RandomLayout(NamedTuple):
    """What a pass must know of the groups. `linalg/grouped.py` explains the words."""

    spans: Sequence[slice]  # each group's rows of `Shard.random_columns`
    cell_counts: Mapping[GroupPair, int]  # in the order of the rows of `Shard.cells`

    @property
    def shapes(self) -> list[GroupShape]:
        return [GroupShape(span.stop - span.start, self.cell_counts[k, k]) for k, span in enumerate(self.spans)]

    def empty_sums(self, shard: Shard) -> list[Array]:
        """Return zeros (effects, levels) for each group."""
        return [shard.backend.zeros(tuple(shape)) for shape in self.shapes]

    def empty_blocks(self, shard: Shard) -> Blocks:
        effects = [shape.effects for shape in self.shapes]
        zeros = shard.backend.zeros
        return {(k, m): zeros((effects[k], effects[m], count)) for (k, m), count in self.cell_counts.items()}


class RandomBlock:
    def __init__(self, layout: RandomLayout, shard: Shard, block: Block) -> None:
        assert shard.random_columns is not None and shard.cells is not None
        self._block = block
        self._to_device = shard.backend.to_device
        self._cells = dict(zip(layout.cell_counts, shard.cells[:, block.rows], strict=True))
        # Each group has its columns, as (effects, rows), and each row's level.
        self.columns = [shard.random_columns[span, block.rows] for span in layout.spans]
        self.levels = [self._cells[k, k] for k in range(len(self.columns))]

    def add_times(self, effects: Sequence[Array], eta: Array) -> None:
        """eta += Z u, from each group's effects (effects, levels)."""
        for columns, levels, of_group in zip(self.columns, self.levels, effects, strict=True):
            for z, by_level in zip(columns, of_group, strict=True):
                self._block.add_looked_up(levels, by_level, z, eta)

    def add_transposed(self, values: Array, totals: Sequence[Array]) -> None:
        """totals += Z' values"""
        for columns, levels, of_group in zip(self.columns, self.levels, totals, strict=True):
            for z, total in zip(columns, of_group, strict=True):
                self._block.add_by_code(levels, z, values, total)

    def add_gram(self, weights: Array, totals: Blocks) -> None:
        """totals += Z' diag(weights) Z"""
        weighted = [columns * weights for columns in self.columns]
        for (k, m), cells in self._cells.items():
            total = totals[k, m]
            for i, j in _distinct_entries(total, is_symmetric=k == m):
                self._block.add_by_code(cells, weighted[k][i], self.columns[m][j], total[i, j])
                if k == m:
                    total[j, i] = total[i, j]

    def half_quadratic_forms(self, matrix: Blocks) -> Array:
        """Return z'Kz / 2 for each row z of Z, where K is symmetric. Unless it is on the device, it is uploaded."""
        forms = np.zeros_like(self.columns[0][0])
        for (k, m), cells in self._cells.items():
            blocks = self._to_device(matrix[k, m])
            for i, j in _distinct_entries(blocks, is_symmetric=k == m):
                product = self.columns[k][i] * self.columns[m][j]
                if k == m and i == j:  # Every other entry stands for its mirror image too.
                    product /= 2
                self._block.add_looked_up(cells, blocks[i, j], product, forms)
        return forms


def _distinct_entries(blocks: Array, is_symmetric: bool) -> list[tuple[int, int]]:
    rows, columns, _ = blocks.shape
    return [(i, j) for i in range(rows) for j in range(i + 1 if is_symmetric else columns)]
