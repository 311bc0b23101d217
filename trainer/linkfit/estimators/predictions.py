"""Results with one row per row of a frame."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, Role, is_missing
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.engine.executors.base import Executor
from linkfit.evaluation.metrics import data_frame
from linkfit.families.base import ExponentialFamily
from linkfit.models import scoring, tables
from linkfit.models.record import Record
from linkfit.models.sources import source_for
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote

_UNSEEN = ("warn", "ignore", "error")
_RESIDUALS = ("deviance", "pearson", "response", "working")


def stream(
    record: Record, source: Source, executor: Executor, *, offset: bool = True, interval: float | None = None,
    unseen: str = "warn", keep: Sequence[str] = (),
) -> Iterator[dict[str, Cells]]:  # fmt: skip
    """The predictions chunk by chunk, after the `keep` columns as the source has them."""
    if unseen not in _UNSEEN:
        raise ParameterError(f"unseen cannot be {quote(unseen)}. Choose from {listing(_UNSEEN)}.")
    wanted, sparse = scoring.inputs_of(record, offset), () if interval else scoring.sparse_inputs(record)
    limits = partial(_limits, record, *_spread(record, interval)) if interval is not None else None
    frame = scoring.hold(source, wanted, executor, sparse, record.model)
    scorer = scoring.Scorer(record.model, frame.sparse_names, offset, unseen == "error")

    def score(chunk: Chunk) -> tuple[dict[str, Any], Mapping[str, int], int]:
        scores = scorer(chunk)
        is_patchy = len(scores.missing) == len(chunk.columns) > 1 and not frame.sparse_names
        empty = int(np.all(list(map(is_missing, chunk.columns.values())), axis=0).sum()) if is_patchy else 0
        return scores.columns() | (limits(chunk, scorer.eta(chunk)[0]) if limits else {}), scores.unseen, empty

    # Read apart, since a kept column may be a predictor too. Chunks do not depend on which columns are read.
    verbatim = dict.fromkeys(map(source.find, keep), Role("verbatim"))
    kept = source.hold(verbatim, executor).chunks.each(lambda chunk: chunk.columns) if keep else None
    counts, empty_rows = Counter[str](), 0
    for columns, strangers, empty in frame.chunks.each(score):
        empty_rows += empty
        counts.update(strangers)
        own = next(kept) if kept else {}
        yield dict(zip(distinct(own, columns), own.values(), strict=True)) | columns
    if empty_rows:
        warn(f"{empty_rows:,} row(s) have no value in any of the model's columns. Check for a row of units or totals.")
    if counts and unseen == "warn":
        shown = ", ".join(f"{count:,} in {quote(name)}" for name, count in counts.items())
        warn(f"Some rows have levels that the model has not seen: {shown}.")


def _spread(record: Record, level: float) -> tuple[float, Array]:
    """The critical value, and a matrix whose product with its transpose is theta's covariance."""
    if not isinstance(record.family, ExponentialFamily) or record.random or scoring.sparse_inputs(record):
        raise UnsupportedError(
            "interval is not offered for multinomial, ordinal or hierarchical models, or for sparse input."
        )
    width = tables.critical_value(record, level)
    sizes, directions = np.linalg.eigh(np.nan_to_num(tables.covariance(record)))
    root = np.vstack([directions * np.sqrt(np.maximum(sizes, 0.0)), np.zeros(len(sizes))])
    return width, root[record.slots.index[:, 0]]


def _limits(record: Record, width: float, root: Array, chunk: Chunk, eta: Array) -> dict[str, Array]:
    errors = np.sqrt(
        np.concatenate([np.zeros(0), *((block**2).sum(axis=0) for block in record.design.times(chunk, root))])
    )
    ends = [record.model.response.link.mean(eta + side * width * errors, np) for side in (-1, 1)]  # type: ignore[union-attr]
    return {"lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def predict(record: Record, frame: Any, offset: bool, interval: float | None, unseen: str, options: ReadOptions) -> Any:
    source = source_for(record, frame, options)
    parts = stream(
        record, source, source.executor(len(record.model.columns)), offset=offset, interval=interval, unseen=unseen
    )
    return _frame(parts, frame)


def contributions(record: Record, frame: Any, offset: bool, options: ReadOptions) -> Any:
    source, model = source_for(record, frame, options), record.model
    held = scoring.hold(source, scoring.inputs_of(record, offset), source.executor(len(model.columns)), model=model)
    scorer = scoring.Scorer(model, offset=offset)

    def shares(chunk: Chunk) -> dict[Any, Array]:
        own = model.contributions(scorer.rows(chunk))
        if len(model.intercept) == 1:
            return {name: share[:, 0] for name, share in own.items()}
        return {
            (label, name): share[:, k] for k, label in enumerate(model.response.classes) for name, share in own.items()
        }

    return _frame(held.chunks.each(shares), frame)


def residuals(record: Record, frame: Any, kind: str, options: ReadOptions) -> Any:
    if kind not in _RESIDUALS:
        raise ParameterError(f"There are no {quote(kind)} residuals. Choose from {listing(_RESIDUALS)}.")
    if not isinstance(record.family, ExponentialFamily):
        raise UnsupportedError("Multinomial and ordinal models have no residuals.")
    source = source_for(record, frame, options)
    held, roles = scoring.observed(record, source, source.executor(len(source.names)))
    own = partial(
        scoring.residuals,
        scorer=scoring.Scorer(record.model, held.sparse_names),
        family=record.family,
        roles=roles,
        kind=kind,
    )
    return _frame(({"residual": part} for part in held.chunks.each(own)), frame)["residual"]


def _frame(parts: Iterable[dict[Any, Any]], frame: Any) -> Any:
    parts = list(parts)
    index = frame.index if hasattr(frame, "iloc") and not hasattr(frame, "to_delayed") else None
    return data_frame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, index)
