"""The products of a block of rows with Z, the columns of the random effects. They run on any back end."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Shard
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
    def __init__(self, layout: RandomLayout, shard: Shard, rows: slice) -> None:
        assert shard.slopes is not None and shard.cells is not None
        self._cells = dict(zip(layout.cell_counts, shard.cells[:, rows], strict=True))
        self.slopes = [shard.slopes[span, rows] for span in layout.spans]  # each group's, as (effects, rows)
        self.levels = [self._cells[k, k] for k in range(len(self.slopes))]

    def times(self, effects: Sequence[Array]) -> Any:
        """Return Z u, from each group's effects (effects, levels)."""
        return sum(
            z * by_level.take(levels)
            for slopes, levels, of_group in zip(self.slopes, self.levels, effects, strict=True)
            for z, by_level in zip(slopes, of_group, strict=True)
        )

    def add_transposed(self, values: Array, totals: Sequence[Array]) -> None:
        """totals += Z' values"""
        for slopes, levels, total in zip(self.slopes, self.levels, totals, strict=True):
            for i, z in enumerate(slopes):
                total[i] += np.bincount(levels, z * values, total.shape[1])

    def add_gram(self, weights: Array, totals: Blocks) -> None:
        """totals += Z' diag(weights) Z"""
        weighted = [slopes * weights for slopes in self.slopes]
        for (k, m), cells in self._cells.items():
            total = totals[k, m]
            for i, j in _distinct_entries(total, is_symmetric=k == m):
                total[i, j] += np.bincount(cells, weighted[k][i] * self.slopes[m][j], total.shape[2])
                if k == m:
                    total[j, i] = total[i, j]

    def quadratic_forms(self, matrix: Blocks) -> Any:
        """Return z'Kz for each row z of Z, where K is symmetric."""
        forms = 0.0
        for (k, m), cells in self._cells.items():
            for i, j in _distinct_entries(matrix[k, m], is_symmetric=k == m):
                product = matrix[k, m][i, j].take(cells) * self.slopes[k][i] * self.slopes[m][j]
                is_on_diagonal = k == m and i == j
                forms = forms + (product if is_on_diagonal else 2 * product)
        return forms


def _distinct_entries(blocks: Array, is_symmetric: bool) -> list[tuple[int, int]]:
    rows, columns, _ = blocks.shape
    return [(i, j) for i in range(rows) for j in range(i + 1 if is_symmetric else columns)]
