"""Which of a source's rows a fit has left out, and why."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.columns.roles import uniform
from linkfit.columns.rows import UsableRows
from linkfit.data.chunk import Chunk, as_floats, is_missing
from linkfit.engine.executors.base import Shards

_HASH_VALUES = 2**30


class LeftOut(NamedTuple):
    reasons: dict[str, Any]  # a table; a row counts under the first reason that holds for it
    checksum: int  # of the positions of the rows that were kept


def left_out(raw_chunks: Shards[Chunk], rows: UsableRows, needed: Sequence[str]) -> LeftOut | None:
    """`needed` lists the raw columns in which a missing value may leave its row out."""
    if rows.count == rows.source_count:
        return None
    # An expression such as is.na(x) keeps the rows in which x is missing, so that is then no reason.
    among_kept = rows.chunks.sum(partial(_missing_counts, needed))
    needed = [name for name, count in among_kept.items() if not count]
    counts = raw_chunks.sum(partial(_reasons, needed, rows.roles.weights))
    counts = {reason: count for reason, count in counts.items() if count}
    unexplained = rows.source_count - rows.count - sum(counts.values())
    if unexplained:
        counts["a derived column is missing, or a derived weight is 0"] = unexplained
    table = {"reason": list(counts), "rows": list(counts.values())}
    return LeftOut(table, rows.chunks.sum(_checksum))


def _missing_counts(names: Sequence[str], chunk: Chunk) -> dict[str, int]:
    return {name: int(np.count_nonzero(is_missing(chunk.columns[name]))) for name in names if name in chunk.columns}


def _reasons(needed: Sequence[str], weights: str | None, chunk: Chunk) -> dict[str, int]:
    is_kept = np.ones(chunk.count, bool)
    counts = {}
    faults = {f"{name} is missing": is_missing(chunk.columns[name]) for name in needed}
    if weights in chunk.columns:
        faults[f"the weight {weights} is 0 or missing"] = ~(as_floats(chunk.columns[weights]) > 0)
    for reason, is_at_fault in faults.items():
        counts[reason] = int(np.count_nonzero(is_at_fault & is_kept))
        is_kept &= ~is_at_fault
    return counts


def _checksum(chunk: Chunk) -> int:
    return int((uniform(chunk.row_positions(), seed=0) * _HASH_VALUES).astype(np.int64).sum())
