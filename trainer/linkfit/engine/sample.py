"""An evenly spread sample of the rows, so that sorted data gives as good a one as any."""

from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.engine.allocator import return_freed_memory
from linkfit.engine.executors.base import Shards
from linkfit.engine.shard import Shard

_RUN = 64  # Rows are taken in runs, since single rows would each cost a whole cache line.


class Drawn(NamedTuple):
    shards: Shards[Shard]
    rows: int
    rows_in_all: int


class Sample:
    """About one row in `stride`. It is a copy of those rows, so it is drawn only when needed, and can be freed."""

    def __init__(self, shards: Shards[Shard], stride: int) -> None:
        self.stride = stride
        self._shards = shards
        self._drawn: Drawn | None = None

    def drawn(self) -> Drawn:
        if self._drawn is None:
            thinned = self._shards.map(partial(_thinned, stride=self.stride))
            self._drawn = Drawn(thinned, thinned.sum(len), self._shards.sum(len))
        return self._drawn

    def free(self) -> None:
        if self._drawn is not None:
            self._drawn = None
            return_freed_memory()


def _thinned(shard: Shard, stride: int) -> Shard:
    run_starts = np.arange(0, len(shard), _RUN * stride)
    rows = (run_starts[:, None] + np.arange(_RUN)).ravel()
    return shard.take(rows[rows < len(shard)])
