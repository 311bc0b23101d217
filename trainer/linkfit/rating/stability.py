"""The population stability index, which says how far some rows' mix has moved from that of training."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk
from linkfit.fitting.portfolio import MOST_PROFILED_COLUMNS
from linkfit.progress import warn
from linkfit.results.bins import bins_of, score_of
from linkfit.results.record import Record, Table
from linkfit.results.scoring import ChunkScorer
from linkfit.results.sources import OpenRows, hold, inputs_of, weight_columns, weights_of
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
    wanted = inputs_of(record, offset=True)
    of_weights = weight_columns(record) if record.design.roles.weights else {}
    has_weights = bool(of_weights) and of_weights.keys() <= set(rows.source.names)
    frame = hold(rows.source, of_weights | wanted if has_weights else wanted, rows.executor, model=model)
    chunks = frame.chunks.map(partial(_with_weight, record)) if has_weights else frame.chunks
    counts = chunks.sum(partial(_counts, ChunkScorer(model), trained["edges"]))
    if not counts[0].any():
        raise DataError("stability needs at least one row with a prediction and a weight above 0.")
    if left_out := frame.rows - int(counts[0].sum()):
        warn(f"stability leaves out {left_out:,} of {frame.rows:,} rows, which have no prediction or no weight.")
    names = [column.name for column in model.inputs(offset=False)]
    return {
        "column": distinct([*names, "predict"]),
        "psi": [_index(counts[k], expected) for k, expected in enumerate(trained["counts"])],
    }


def _with_weight(record: Record, chunk: Chunk) -> Chunk:
    return chunk.where(weights_of(record, chunk) > 0)


def _counts(scorer: ChunkScorer, edges: list[Array], chunk: Chunk) -> dict[int, Array]:
    """A row without a prediction is left out, as it was in training."""
    scores = score_of(scorer.model, scorer.rows(chunk))
    has_score = ~np.isnan(scores)
    chunk = chunk.where(has_score)
    columns = zip(scorer.model.inputs(offset=False), edges[:-1], strict=True)
    counts = [bins_of(column, chunk.columns[column.name], own, chunk.first_row) for column, own in columns]
    counts.append(bins_of(None, scores[has_score], edges[-1]))
    return dict(enumerate(counts))


def _index(actual: Array, expected: Array) -> float:
    """sum((a - e) log(a / e)) over the bins' shares"""
    counts = np.array([actual, expected], float)
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts / totals
    stand_in = np.minimum(_ROWS_IN_EMPTY_BIN / totals.min(), shares.max(axis=0))
    a, e = np.where(counts > 0, shares, stand_in)[:, counts.any(axis=0)]
    return float((a - e) @ np.log(a / e))
