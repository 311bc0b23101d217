"""Which fold each row belongs to. The answer depends on the row's number, never on the sharding."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import FOLD, response_of, uniform
from linkfit.data.chunk import Chunk
from linkfit.engine.executors.base import Shards
from linkfit_scorer.model.columns import Categorical


def by_column(chunks: Shards[Chunk], column: Categorical) -> Shards[Chunk]:
    return chunks.map(lambda chunk: _with_folds(chunk, column.codes(chunk.columns[column.name])))


def by_modulo(chunks: Shards[Chunk], count: int) -> Shards[Chunk]:
    return chunks.map(lambda chunk: _with_folds(chunk, chunk.numbers() % count))


def at_random(chunks: Shards[Chunk], count: int, seed: int, y: str, strata: tuple[str, ...] = ()) -> Shards[Chunk]:
    """Each run of `count` rows of a class is dealt to the folds in a random order, so that folds are of even size."""
    sizes = np.array(
        list(chunks.each(lambda chunk: np.bincount(_strata(chunk, y, strata), minlength=len(strata) or 1)))
    )
    totals = sizes.sum(axis=0)
    starts = np.cumsum(sizes, axis=0) - sizes + (np.cumsum(totals) - totals)  # as if sorted by class
    return chunks.map_with(partial(_dealt, count=count, seed=seed, y=y, strata=strata), list(starts))


def _dealt(chunk: Chunk, starts: Array, count: int, seed: int, y: str, strata: tuple[str, ...]) -> Chunk:
    classes, folds = _strata(chunk, y, strata), np.zeros(chunk.count, np.int32)
    for stratum, start in enumerate(starts):
        rows = np.flatnonzero(classes == stratum)
        ranks = np.arange(start - start % count, -(-(start + len(rows)) // count) * count)
        dealt = np.argsort(uniform(ranks, seed).reshape(-1, count), axis=1).ravel()
        folds[rows] = dealt[start % count :][: len(rows)]
    return _with_folds(chunk, folds)


def _strata(chunk: Chunk, y: str, strata: tuple[str, ...]) -> Array:
    return response_of(chunk, y, strata).astype(np.intp) if strata else np.zeros(chunk.count, np.intp)


def _with_folds(chunk: Chunk, folds: Array) -> Chunk:
    return chunk.having({FOLD: folds.astype(np.int32)})


def held_out(chunk: Chunk, fold: int) -> Chunk:
    return chunk.where(np.asarray(chunk.columns[FOLD]) == fold)


def held_in(chunk: Chunk, fold: int) -> Chunk:
    return chunk.where(np.asarray(chunk.columns[FOLD]) != fold)
