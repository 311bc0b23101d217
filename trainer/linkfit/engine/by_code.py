"""The two products of a block with a column of codes, in NumPy's array operations."""

import numpy as np

from linkfit.arrays import Array


class ByCode:
    """`engine.shard.Block` says what the methods do."""

    def add_by_code(self, codes: Array, first: Array, second: Array, total: Array) -> None:
        total += np.bincount(codes, first * second, len(total))

    def add_looked_up(self, codes: Array, table: Array, factors: Array, total: Array) -> None:
        total += table.take(codes) * factors
