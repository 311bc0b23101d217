"""The population stability index, which says how far some rows' mix has moved from that of training."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk
from linkfit.fitting.portfolio import MOST_PROFILED_COLUMNS
from linkfit.results.bins import bins_of, score_of
from linkfit.results.record import Record, Table
from linkfit.results.scoring import ChunkScorer
from linkfit.results.sources import OpenRows, hold, inputs_of
from linkfit_scorer.errors import DataError, StateError
from linkfit_scorer.names import distinct

_ROWS_IN_EMPTY_BIN = 0.5  # in the smaller of the two sets, so that the index stays finite


def stability(record: Record, rows: OpenRows) -> Table:
    trained = record.tables.get("training_shares")
    if trained is None:
        raise StateError(
            "stability needs the shares of the training rows, which this model does not hold. Train it again, "
            f"on at most {MOST_PROFILED_COLUMNS:,} dense columns."
        )
    model = record.model
    frame = hold(rows.source, inputs_of(record, offset=True), rows.executor, model=model)
    if not frame.rows:
        raise DataError("stability needs at least one row.")
    counts = frame.chunks.sum(partial(_counts, ChunkScorer(model), trained["edges"]))
    names = [column.name for column in model.inputs(offset=False)]
    return {
        "column": distinct([*names, "predict"]),
        "psi": [_index(counts[k], expected) for k, expected in enumerate(trained["counts"])],
    }


def _counts(scorer: ChunkScorer, edges: list[Array], chunk: Chunk) -> dict[int, Array]:
    columns = zip(scorer.model.inputs(offset=False), edges[:-1], strict=True)
    counts = [bins_of(column, chunk.columns[column.name], own, chunk.first_row) for column, own in columns]
    counts.append(bins_of(None, score_of(scorer.model, scorer.rows(chunk)), edges[-1]))
    return dict(enumerate(counts))


def _index(actual: Array, expected: Array) -> float:
    """sum((a - e) log(a / e)) over the bins' shares"""
    counts = np.array([actual, expected], float)
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts / totals
    stand_in = np.minimum(_ROWS_IN_EMPTY_BIN / totals.min(), shares.max(axis=0))
    a, e = np.where(counts > 0, shares, stand_in)[:, counts.any(axis=0)]
    return float((a - e) @ np.log(a / e))
