"""Which fold each row belongs to. The answer depends on the row's number, never on the sharding."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import FOLD, response_of, uniform
from linkfit.data.chunk import Chunk
from linkfit.engine.executors.base import Shards
from linkfit.fitting.training import Training
from linkfit.parameters import GLMParams
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import quote

_MOST_FOLDS = 1000


def with_folds(params: GLMParams, training: Training) -> tuple[Training, int]:
    """Return the training rows with their folds, and the number of folds, which is 0 without cross-validation."""
    rows = training.rows
    if rows.roles.fold is not None:
        column = rows.categorical(rows.roles.fold)
        count = len(column.levels)
        if not 2 <= count <= _MOST_FOLDS:
            raise DataError(
                f"fold_column {quote(column.name)} has {count:,} value(s), but needs from 2 to {_MOST_FOLDS:,}."
            )
        chunks = rows.chunks.map(lambda chunk: _having_folds(chunk, column.codes(chunk.columns[column.name])))
    elif params.nfolds:
        count = params.nfolds
        chunks = _assigned(training, count, params.fold_assignment)
    else:
        return training, 0
    return replace(training, rows=replace(rows, chunks=chunks)), count


def _assigned(training: Training, count: int, fold_assignment: str) -> Shards[Chunk]:
    most = min(training.rows.count, _MOST_FOLDS)
    if count > most:
        raise ParameterError(f"nfolds is {count:,}, but can be at most {most:,} here.")
    chunks = training.rows.chunks
    if fold_assignment == "Modulo":
        return chunks.map(lambda chunk: _having_folds(chunk, chunk.row_positions() % count))
    if fold_assignment == "Stratified" and not training.classes:
        raise ParameterError('fold_assignment="Stratified" needs a response with classes.')
    strata = training.classes if fold_assignment == "Stratified" else ()
    return _at_random(chunks, count, training.seed, training.roles.y, strata)


def _at_random(chunks: Shards[Chunk], count: int, seed: int, y: str, strata: tuple[str, ...]) -> Shards[Chunk]:
    """Deal each run of `count` rows of a class to the folds in a random order, so that folds are of even size."""

    def stratum_sizes(chunk: Chunk) -> Array:
        return np.bincount(_strata(chunk, y, strata), minlength=len(strata) or 1)

    sizes = np.array(list(chunks.each(stratum_sizes)))  # (chunks, strata)
    totals = sizes.sum(axis=0)
    # A chunk's first rank in each stratum, as if all rows were sorted by stratum.
    first_ranks = np.cumsum(sizes, axis=0) - sizes + (np.cumsum(totals) - totals)
    return chunks.map_with(partial(_dealt, count=count, seed=seed, y=y, strata=strata), list(first_ranks))


def _dealt(chunk: Chunk, first_ranks: Array, count: int, seed: int, y: str, strata: tuple[str, ...]) -> Chunk:
    stratum_of_row = _strata(chunk, y, strata)
    folds = np.zeros(chunk.count, np.int32)
    for stratum, first_rank in enumerate(first_ranks):
        rows = np.flatnonzero(stratum_of_row == stratum)
        # The runs at both ends are dealt whole, though other chunks hold some of their rows.
        into_first_run = first_rank % count
        runs = -(-(into_first_run + len(rows)) // count)
        ranks = first_rank - into_first_run + np.arange(runs * count)
        dealt = np.argsort(uniform(ranks, seed).reshape(-1, count), axis=1).ravel()
        folds[rows] = dealt[into_first_run : into_first_run + len(rows)]
    return _having_folds(chunk, folds)


def _strata(chunk: Chunk, y: str, strata: tuple[str, ...]) -> Array:
    return response_of(chunk, y, strata).astype(np.intp) if strata else np.zeros(chunk.count, np.intp)


def _having_folds(chunk: Chunk, folds: Array) -> Chunk:
    return chunk.having({FOLD: folds.astype(np.int32)})


def held_out(chunk: Chunk, fold: int) -> Chunk:
    return chunk.where(np.asarray(chunk.columns[FOLD]) == fold)


def held_in(chunk: Chunk, fold: int) -> Chunk:
    return chunk.where(np.asarray(chunk.columns[FOLD]) != fold)
