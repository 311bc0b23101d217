"""The CPU back end. Numba is imported only for data that needs it, since that takes longer than a small fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.written import WrittenBlock, write_out
from linkfit.engine.shard import Block, Shard

MOST_WRITTEN = 100_000  # values of a model matrix that is small enough to write out


class CpuBackend:
    def blocks(self, shard: Shard, stored: Array, vectors: int) -> Iterator[Block]:
        if not len(shard):
            return iter(())
        if len(shard) * shard.layout.width > MOST_WRITTEN:
            from linkfit.engine.cpu import compiled

            return compiled.blocks(shard, stored, vectors)
        if "matrix" not in shard.scratch:
            shard.scratch["matrix"] = write_out(shard)
        return iter([WrittenBlock(shard.scratch["matrix"], shard.layout, stored)])

    def to_device(self, array: Array) -> Array:
        return array

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape)


CPU = CpuBackend()


@np.errstate(all="ignore")
def shifted_sums(columns: Sequence[Array], weights: Array) -> Array:
    """Per column: its first value s, sum(w (x - s)) and sum(w (x - s)^2). The shift keeps the digits of the spread."""
    if len(columns) * len(weights) > MOST_WRITTEN:
        from linkfit.engine.cpu import compiled

        return compiled.shifted_sums(columns, weights)
    matrix = np.array(columns)
    gaps = matrix - matrix[:, :1]
    return np.column_stack([matrix[:, 0], gaps @ weights, (gaps * gaps) @ weights])
