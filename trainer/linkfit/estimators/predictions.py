"""Results with one row per row of a frame."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, ReadAs, is_missing
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.engine.executors.base import Executor
from linkfit.estimators.findings import Findings
from linkfit.families.base import ExponentialFamily
from linkfit.metrics.metrics import data_frame
from linkfit.postestimation.prediction_limits import PredictionLimits, check_kind
from linkfit.postestimation.predictive import residuals_by_chunk
from linkfit.results import scoring
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, require_fitted
from linkfit.results.sources import OpenRows, hold, hold_with_response, inputs_of, source_for, sparse_inputs
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.model.reasons import check_reasons
from linkfit_scorer.names import distinct, listing, quote

_UNSEEN = ("warn", "ignore", "error")
_RESIDUALS = ("deviance", "pearson", "response", "working", "quantile")


class PredictOptions(NamedTuple):
    offset: bool = True
    interval: float | None = None  # the confidence level of the limits, if there are to be any
    unseen: str = "warn"
    kind: str = "confidence"  # of those limits


def stream(
    record: Record, source: Source, executor: Executor, options: PredictOptions, keep: Sequence[str] = ()
) -> Iterator[dict[str, Cells]]:
    """The predictions chunk by chunk, after the `keep` columns as the source has them."""
    offset, interval, unseen, kind = options
    check_kind(kind, interval)
    if unseen not in _UNSEEN:
        raise ParameterError(f"unseen cannot be {quote(unseen)}. Choose from {listing(_UNSEEN)}.")
    if interval is not None:
        require_fitted(record, "An interval")
    limits = None if interval is None else PredictionLimits.of(record, interval, kind, source)
    inputs = inputs_of(record, offset)
    wanted = limits.wanted | inputs if limits else inputs
    sparse = () if interval else sparse_inputs(record)
    model = record.model
    _require_groups(record, source)
    frame = hold(source, wanted, executor, sparse, model)
    scorer = scoring.ChunkScorer(model, frame.sparse_names, offset, unseen == "error")

    def score(chunk: Chunk) -> tuple[dict[str, Any], Findings]:
        rows = scorer.rows(chunk)
        eta = scorer.eta(chunk, rows)
        scores = scorer.scores(rows, eta)
        may_have_empty_rows = len(scores.missing) == len(chunk.columns) > 1 and not frame.sparse_names
        empty = int(np.all(list(map(is_missing, chunk.columns.values())), axis=0).sum()) if may_have_empty_rows else 0
        outside = model.rows_out_of_range(eta)
        first_outside = chunk.number_of(outside[0]) if len(outside) else None
        findings = Findings(
            unseen=Counter(scores.unseen),
            empty=empty,
            out_of_range=len(outside),
            first_out_of_range=first_outside,
            invalid=Counter(rows.invalid),
            unmatched=Counter(rows.unmatched),
        )
        return scores.columns() | (limits(chunk, rows, eta[0]) if limits else {}), findings

    # Read apart, since a kept column may be a predictor too. Chunks do not depend on which columns are read.
    verbatim = dict.fromkeys(map(source.find, keep), ReadAs("verbatim"))
    kept = source.hold(verbatim, executor).chunks.each(lambda chunk: chunk.columns) if keep else None
    findings = Findings()
    for columns, found in frame.chunks.each(score):
        findings += found
        copied = next(kept) if kept else {}
        yield dict(zip(distinct(copied, columns), copied.values(), strict=True)) | columns
    findings.report(model, record.family, mention_unseen=unseen == "warn")


def _require_groups(record: Record, source: Source) -> None:
    """A column that only the random effects read has a way out of its own."""
    for column in record.model.inputs() if record.has_random_effects and not record.parts else ():
        if column.name in source.names:
            continue
        try:
            record.model.find_input(column.name, source.names)
        except DataError as error:
            if column.name not in inputs_of(fixed_part(record), offset=True):
                raise DataError(f"{error} With random=False, or --no-random, it is not needed.") from None


def predict(record: Record, frame: Any, how: PredictOptions, options: ReadOptions) -> Any:
    source = source_for(record, frame, options)
    executor = source.executor(len(record.model.columns))
    return by_row(stream(record, source, executor, how), frame)


def contributions(record: Record, frame: Any, offset: bool, options: ReadOptions) -> Any:
    source = source_for(record, frame, options)
    model = record.model
    held = hold(source, inputs_of(record, offset), source.executor(len(model.columns)), model=model)
    scorer = scoring.ChunkScorer(model, offset=offset)

    def shares(chunk: Chunk) -> tuple[dict[Any, Array], Findings]:
        rows = scorer.rows(chunk)
        found = Findings(invalid=Counter(rows.invalid), unmatched=Counter(rows.unmatched))
        by_column = model.contributions(rows)
        if len(model.intercept) == 1:
            return {name: share[:, 0] for name, share in by_column.items()}, found
        classes = enumerate(model.response.classes)
        return {(label, name): share[:, k] for k, label in classes for name, share in by_column.items()}, found

    parts, findings = zip(*held.chunks.each(shares), strict=True)
    sum(findings, start=Findings()).report(model, record.family, mention_unseen=False)
    return by_row(parts, frame)


def reasons(record: Record, rows: OpenRows, top: int) -> Iterator[dict[str, Array]]:
    """Yield them chunk by chunk."""
    model = record.model
    check_reasons(model, top)
    held = hold(rows.source, inputs_of(record, offset=False), rows.executor, model=model)
    scorer = scoring.ChunkScorer(model, offset=False)
    return held.chunks.each(lambda chunk: model.reasons(scorer.rows(chunk), top))


def residuals(record: Record, rows: OpenRows, kind: str, seed: int | None) -> Iterator[dict[str, Array]]:
    """Yield them chunk by chunk."""
    if kind not in _RESIDUALS:
        raise ParameterError(f"There are no {quote(kind)} residuals. Choose from {listing(_RESIDUALS)}.")
    if not isinstance(record.family, ExponentialFamily):
        raise UnsupportedError("Multinomial and ordinal models have no residuals.")
    if seed is not None and not (kind == "quantile" and isinstance(seed, Integral) and seed >= 0):
        raise ParameterError('seed is a whole number from 0, and only for kind="quantile".')
    held, roles = hold_with_response(record, *rows)
    scorer = scoring.ChunkScorer(record.model, held.sparse_names)
    of_chunk = residuals_by_chunk(record, scorer, roles, kind, seed or 0)
    return ({"residual": part} for part in held.chunks.each(of_chunk))


def by_row(parts: Iterable[dict[Any, Any]], frame: Any) -> Any:
    """Join the chunks' results into a DataFrame, which has the index of a pandas `frame`."""
    parts = list(parts)
    index = frame.index if hasattr(frame, "iloc") and not hasattr(frame, "to_delayed") else None
    return data_frame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, index)
