"""The CPU back end. Numba is imported only for data that needs it, since that takes longer than a small fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from linkfit import kernel_cache
from linkfit.arrays import Array
from linkfit.engine.cpu.matrix import MatrixBlock
from linkfit.engine.cpu.program import program_of
from linkfit.engine.cpu.written import WrittenBlock, write_out
from linkfit.engine.shard import Block, DenseRows, RowLoss, Shard

MOST_WRITTEN = 100_000  # values of a model matrix that is small enough to write out


class CpuBackend:
    def blocks(self, shard: Shard, stored: Array, vectors: int, rereads: bool) -> Iterator[Block]:
        if not len(shard):
            return iter(())
        if isinstance(shard.sparse, DenseRows):
            return iter([MatrixBlock(shard.sparse)])
        if _is_large(shard) and kernel_cache.are_ready(len(shard) * vectors):
            from linkfit.engine.cpu import compiled

            return compiled.blocks(shard, stored, vectors, rereads)
        if _is_large(shard):
            from linkfit.engine.cpu import uncompiled

            return uncompiled.blocks(shard, stored, vectors)
        if "matrix" not in shard.scratch:
            shard.scratch["matrix"] = write_out(shard)
        return iter([WrittenBlock(shard.scratch["matrix"], shard.layout, stored)])

    def single_pass(
        self, shard: Shard, loss: RowLoss, raw: Array, stored: Array, wants_gradient: bool
    ) -> tuple[Array, Array] | None:
        if isinstance(shard.sparse, DenseRows) or not (_is_large(shard) and kernel_cache.are_ready(0)):
            return None
        if shard.layout.computed or (program := program_of(loss)) is None:
            return None
        from linkfit.engine.cpu.single_pass import loss_and_gradient

        return loss_and_gradient(shard, program, raw, stored, wants_gradient)

    def to_device(self, array: Array) -> Array:
        return array

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape)


CPU = CpuBackend()


def _is_large(shard: Shard) -> bool:
    return len(shard) * shard.layout.width > MOST_WRITTEN


@np.errstate(all="ignore")
def shifted_sums(columns: Sequence[Array], weights: Array) -> Array:
    """Per column: its first value s, sum(w (x - s)) and sum(w (x - s)^2). The shift keeps the digits of the spread."""
    is_large = len(columns) * len(weights) > MOST_WRITTEN
    if is_large and kernel_cache.are_ready(len(weights)):
        from linkfit.engine.cpu import compiled

        return compiled.shifted_sums(columns, weights)
    if is_large and len(columns) > 1:  # A copy of them all would leave the cache.
        half = len(columns) // 2
        return np.vstack([shifted_sums(columns[:half], weights), shifted_sums(columns[half:], weights)])
    matrix = np.array(columns)
    gaps = matrix - matrix[:, :1]
    return np.column_stack([matrix[:, 0], gaps @ weights, (gaps * gaps) @ weights])


def rows_of(shards: Sequence[Shard], rows: Sequence[Array]) -> Shard:
    """Return some rows of each shard as one shard. Several shards must have no sparse input."""
    stored = np.empty((len(shards[0].stored), sum(map(len, rows))))
    first = 0
    for shard, of_shard in zip(shards, rows, strict=True):
        if _is_large(shard) and kernel_cache.are_ready.uses_kernels:
            from linkfit.engine.cpu import compiled

            compiled.copy_stored(shard, of_shard, stored, first)
        else:
            for column, source in zip(stored, shard.stored, strict=True):
                column[first : first + len(of_shard)] = source[of_shard]
        first += len(of_shard)
    others = [replace(shard, stored=()).take(of_shard) for shard, of_shard in zip(shards, rows, strict=True)]
    return replace(Shard.joined(others) if len(others) > 1 else others[0], stored=tuple(stored))
