"""Results with one row per row of a frame."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, ReadAs, is_missing
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.derived.chunks import ColumnAdder
from linkfit.engine.executors.base import Executor
from linkfit.estimators.findings import Findings
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.dense import matrix_root
from linkfit.metrics.metrics import data_frame
from linkfit.results import evaluation, scoring, tables
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record
from linkfit.results.sources import hold, hold_with_response, inputs_of, source_for, sparse_inputs
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Binary, Regression
from linkfit_scorer.names import distinct, listing, quote

_UNSEEN = ("warn", "ignore", "error")
_RESIDUALS = ("deviance", "pearson", "response", "working")


class PredictOptions(NamedTuple):
    offset: bool = True
    interval: float | None = None  # the confidence level of the limits, if there are to be any
    unseen: str = "warn"


def stream(
    record: Record, source: Source, executor: Executor, options: PredictOptions, keep: Sequence[str] = ()
) -> Iterator[dict[str, Cells]]:
    """The predictions chunk by chunk, after the `keep` columns as the source has them."""
    offset, interval, unseen = options
    if unseen not in _UNSEEN:
        raise ParameterError(f"unseen cannot be {quote(unseen)}. Choose from {listing(_UNSEEN)}.")
    wanted = inputs_of(record, offset)
    sparse = () if interval else sparse_inputs(record)
    limits = partial(_limits, record, *_critical_value_and_root(record, interval)) if interval is not None else None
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
        return scores.columns() | (limits(model, chunk, eta[0]) if limits else {}), findings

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
    for column in record.model.inputs() if record.has_random_effects else ():
        if column.name in source.names:
            continue
        try:
            record.model.find_input(column.name, source.names)
        except DataError as error:
            if column.name not in inputs_of(fixed_part(record), offset=True):
                raise DataError(f"{error} With random=False, or --no-random, it is not needed.") from None


def _critical_value_and_root(record: Record, level: float) -> tuple[float, Array]:
    """The critical value, and a matrix whose product with its transpose is beta's covariance."""
    if record.random:
        raise UnsupportedError("A mixed model offers an interval only for its fixed effects, with random=False.")
    if not isinstance(record.family, ExponentialFamily) or sparse_inputs(record):
        raise UnsupportedError("interval is not offered for multinomial or ordinal models, or for sparse input.")
    critical_value = tables.critical_value(record, level)
    root = matrix_root(np.nan_to_num(tables.covariance(record)))
    root = np.vstack([root, np.zeros(len(root))])  # The last row serves the columns that have no coefficient.
    return critical_value, root[record.index.positions[:, 0]]


def _limits(
    record: Record, critical_value: float, root: Array, model: Model, chunk: Chunk, eta: Array
) -> dict[str, Array]:
    """Wald limits of the linear predictor, taken through the inverse link."""
    assert isinstance(model.response, Regression | Binary)
    link = model.response.link
    if derivation := record.design.derivation.only(record.design.inputs):
        chunk = ColumnAdder(derivation).marking_invalid(chunk)
    errors = np.sqrt(
        np.concatenate([np.zeros(0), *((block**2).sum(axis=0) for block in record.design.times(chunk, root))])
    )
    eta_lower = eta - critical_value * errors
    eta_upper = eta + critical_value * errors
    at_eta_lower = link.inverse.mean(eta_lower)
    at_eta_upper = link.inverse.mean(eta_upper)
    lower: Array = np.minimum(at_eta_lower, at_eta_upper)
    upper: Array = np.maximum(at_eta_lower, at_eta_upper)
    if link.traits.has_pole:
        # The mean is unbounded near eta = 0. Only a family without negative means rules the far side out.
        spans_pole = (eta_lower <= 0) & (eta_upper >= 0)
        stays_positive = link.traits.needs_positive_eta | ((eta > 0) & (model.mean_range.lowest >= 0))
        lower = np.where(spans_pole, np.where(stays_positive, at_eta_upper, -np.inf), lower)
        upper = np.where(spans_pole, np.inf, upper)
    # The limits of a possible mean stay possible. Those of an impossible one stay around it.
    mean = link.inverse.mean(eta)
    lowest, highest = model.mean_range
    is_possible = (mean >= lowest) & (mean <= highest)
    return {
        "lower": np.where(is_possible, np.maximum(lower, lowest), lower),
        "upper": np.where(is_possible, np.minimum(upper, highest), upper),
    }


def predict(record: Record, frame: Any, offset: bool, interval: float | None, unseen: str, options: ReadOptions) -> Any:
    source = source_for(record, frame, options)
    executor = source.executor(len(record.model.columns))
    return _frame(stream(record, source, executor, PredictOptions(offset, interval, unseen)), frame)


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
    return _frame(parts, frame)


def residuals(record: Record, frame: Any, kind: str, options: ReadOptions) -> Any:
    if kind not in _RESIDUALS:
        raise ParameterError(f"There are no {quote(kind)} residuals. Choose from {listing(_RESIDUALS)}.")
    if not isinstance(record.family, ExponentialFamily):
        raise UnsupportedError("Multinomial and ordinal models have no residuals.")
    source = source_for(record, frame, options)
    held, roles = hold_with_response(record, source, source.executor(len(source.names)))
    of_chunk = partial(
        evaluation.residuals,
        scorer=scoring.ChunkScorer(record.model, held.sparse_names),
        family=record.family,
        roles=roles,
        kind=kind,
    )
    return _frame(({"residual": part} for part in held.chunks.each(of_chunk)), frame)["residual"]


def _frame(parts: Iterable[dict[Any, Any]], frame: Any) -> Any:
    parts = list(parts)
    index = frame.index if hasattr(frame, "iloc") and not hasattr(frame, "to_delayed") else None
    return data_frame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, index)
