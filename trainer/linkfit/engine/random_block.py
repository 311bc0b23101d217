"""The products of a block of rows with Z, the columns of the random effects. They run on any back end."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Block, Shard
from linkfit.linalg.grouped import Blocks, GroupPair


class RandomLayout(NamedTuple):
    """What a pass must know of the groups. `linalg/grouped.py` explains the words."""

    spans: Sequence[slice]  # each group's rows of `Shard.slopes`
    cell_counts: Mapping[GroupPair, int]  # in the order of the rows of `Shard.cells`

    def empty_sums(self, shard: Shard) -> list[Array]:
        """Return zeros (effects, levels) for each group."""
        return [shard.backend.zeros((self._effects(k), self.cell_counts[k, k])) for k in self._groups]

    def empty_blocks(self, shard: Shard) -> Blocks:
        shapes = {(k, m): (self._effects(k), self._effects(m), count) for (k, m), count in self.cell_counts.items()}
        return {pair: shard.backend.zeros(shape) for pair, shape in shapes.items()}

    @property
    def _groups(self) -> range:
        return range(len(self.spans))

    def _effects(self, group: int) -> int:
        return self.spans[group].stop - self.spans[group].start


class RandomBlock:
    def __init__(self, layout: RandomLayout, shard: Shard, block: Block) -> None:
        assert shard.slopes is not None and shard.cells is not None
        self._block = block
        self._cells = dict(zip(layout.cell_counts, shard.cells[:, block.rows], strict=True))
        self.slopes = [shard.slopes[span, block.rows] for span in layout.spans]  # each group's, as (effects, rows)
        self.levels = [self._cells[k, k] for k in range(len(self.slopes))]

    def add_times(self, effects: Sequence[Array], eta: Array) -> None:
        """eta += Z u, from each group's effects (effects, levels)."""
        for slopes, levels, of_group in zip(self.slopes, self.levels, effects, strict=True):
            for z, by_level in zip(slopes, of_group, strict=True):
                self._block.add_looked_up(levels, by_level, z, eta)

    def add_transposed(self, values: Array, totals: Sequence[Array]) -> None:
        """totals += Z' values"""
        for slopes, levels, of_group in zip(self.slopes, self.levels, totals, strict=True):
            for z, total in zip(slopes, of_group, strict=True):
                self._block.add_by_code(levels, z, values, total)

    def add_gram(self, weights: Array, totals: Blocks) -> None:
        """totals += Z' diag(weights) Z"""
        weighted = [slopes * weights for slopes in self.slopes]
        for (k, m), cells in self._cells.items():
            total = totals[k, m]
            for i, j in _distinct_entries(total, is_symmetric=k == m):
                self._block.add_by_code(cells, weighted[k][i], self.slopes[m][j], total[i, j])
                if k == m:
                    total[j, i] = total[i, j]

    def half_quadratic_forms(self, matrix: Blocks) -> Array:
        """Return z'Kz / 2 for each row z of Z, where K is symmetric."""
        forms = np.zeros_like(self.slopes[0][0])
        for (k, m), cells in self._cells.items():
            for i, j in _distinct_entries(matrix[k, m], is_symmetric=k == m):
                product = self.slopes[k][i] * self.slopes[m][j]
                if k == m and i == j:  # Every other entry stands for its mirror image too.
                    product /= 2
                self._block.add_looked_up(cells, matrix[k, m][i, j], product, forms)
        return forms


def _distinct_entries(blocks: Array, is_symmetric: bool) -> list[tuple[int, int]]:
    rows, columns, _ = blocks.shape
    return [(i, j) for i in range(rows) for j in range(i + 1 if is_symmetric else columns)]
