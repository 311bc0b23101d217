"""A fitted model applied to rows: predictions, metrics and residuals. All go through the production scorer."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, refuse, response_of, usable
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.source import Frame, Source
from linkfit.engine.executors.base import Executor, Shards
from linkfit.families.base import ExponentialFamily
from linkfit.families.tweedie import Tweedie
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import MOST_SORTED, CustomMetric, MetricSums, Sums, deviance_of, likelihood_constant
from linkfit.results.flags import hold_with_flags
from linkfit.results.record import Record
from linkfit.terms.parametric.effects import SparseEffect
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Categorical, Column, Numeric
from linkfit_scorer.model.model import Model, Rows, Scores
from linkfit_scorer.model.ranges import MeanRange
from linkfit_scorer.model.responses import Ordinal
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import quote


def production_model(record: Record) -> Model:
    """The record's model, with the range of its family's mean."""
    family = record.family
    bounds = family.mean_bounds if isinstance(family, ExponentialFamily) else ()
    return replace(record.model, mean_range=MeanRange(*map(float, bounds)))


def role_of(column: Column) -> ReadAs:
    if isinstance(column, Categorical):
        return ReadAs("categorical", frozenset(column.levels))
    return ReadAs("date" if column.is_date else "numeric")


def hold(
    source: Source,
    wanted: Mapping[str, ReadAs],
    executor: Executor,
    sparse: Collection[str] = (),
    model: Model | None = None,
) -> Frame:
    """The wanted columns under those names, however the source spells them."""
    available = set(source.names)
    own = {
        name: name if name in available else model.find_input(name, source.names) if model else source.find(name)
        for name in wanted
    }
    frame = hold_with_flags(source, {own[name]: role for name, role in wanted.items()}, executor, sparse)
    if all(name == theirs for name, theirs in own.items()):
        return frame
    chunks = frame.chunks.map(
        lambda chunk: replace(chunk, columns={n: chunk.columns[t] for n, t in own.items() if t in chunk.columns})
    )
    return replace(frame, chunks=chunks)


@dataclass(frozen=True, eq=False)
class ChunkScorer:
    """The model, for chunks that may hold some of its linear terms' columns as a sparse matrix."""

    model: Model
    sparse_names: tuple[str, ...] = ()
    offset: bool = True
    reject_unseen: bool = False

    def rows(self, chunk: Chunk) -> Rows:
        options = {"offset": self.offset, "reject_unseen": self.reject_unseen}
        return self._dense.encode(chunk.columns, count=chunk.count, first_row=chunk.first_row, **options)

    def eta(self, chunk: Chunk, rows: Rows | None = None) -> Array:
        eta = self._dense.linear_predictor(rows or self.rows(chunk))
        if self.sparse_names:
            from scipy.sparse import csr_array

            starts, columns, values = chunk.sparse
            eta += (csr_array((values, columns, starts), (chunk.count, len(self.sparse_names))) @ self._slopes).T
        return eta

    def __call__(self, chunk: Chunk) -> Scores:
        rows = self.rows(chunk)
        return self.scores(rows, self.eta(chunk, rows))

    def scores(self, rows: Rows, eta: Array) -> Scores:
        predict, probabilities = self.model.respond(eta)
        return Scores(predict, self.model.response.classes, probabilities, missing=rows.missing, unseen=rows.unseen)

    def training_eta(self, chunk: Chunk) -> Array:
        """As families take it: an ordinal model has one per threshold."""
        response, eta = self.model.response, self.eta(chunk)
        return eta + np.array(response.thresholds)[:, None] if isinstance(response, Ordinal) else eta

    @cached_property
    def _dense(self) -> Model:
        sparse = set(self.sparse_names)
        if not sparse:
            return self.model
        columns = tuple(column for column in self.model.columns if column.name not in sparse)
        return replace(
            self.model, columns=columns, terms=tuple(t for t in self.model.terms if t.columns[0] not in sparse)
        )

    @cached_property
    def _slopes(self) -> Array:
        position = {name: j for j, name in enumerate(self.sparse_names)}
        slopes = np.zeros((len(position), len(self.model.intercept)))
        for term in self.model.terms:
            if isinstance(term, Product) and term.columns[0] in position:
                slopes[position[term.columns[0]]] = term.table
        return slopes


def sparse_inputs(record: Record) -> tuple[str, ...]:
    return next((effect.columns for effect in record.design.effects if isinstance(effect, SparseEffect)), ())


def inputs_of(record: Record, offset: bool) -> dict[str, ReadAs]:
    return {column.name: role_of(column) for column in record.model.inputs(offset)}


def observed(
    record: Record, source: Source, executor: Executor, offset: bool = True, also: Mapping[str, ReadAs] = {}
) -> tuple[Frame, Roles]:
    """The source with its response, and its weights if it has that column."""
    design, known = record.design, record.design.roles
    has_weights = known.weights is not None and known.weights.casefold() in {name.casefold() for name in source.names}
    roles = Roles(known.y, known.weights if has_weights else None, known.offset if offset else None)
    response = Categorical(roles.y, design.classes) if design.classes else Numeric(roles.y)
    wanted = (
        dict(also)
        | dict.fromkeys(roles.names, ReadAs("numeric"))
        | inputs_of(record, offset)
        | {roles.y: role_of(response)}
    )
    return hold(source, wanted, executor, sparse_inputs(record), record.model), roles


def evaluate(
    record: Record, source: Source, executor: Executor, offset: bool = True, custom: CustomMetric | None = None
) -> Metrics:
    frame, roles = observed(record, source, executor, offset)
    skips = tuple(record.design.inputs) if record.given.get("missing_values_handling") == "Skip" else ()
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=skips))
    metric_sums = MetricSums(record.family, record.response, frame.rows <= MOST_SORTED, custom)
    sums = held_out_sums(record, chunks, roles, frame.sparse_names, metric_sums)
    if sums is None:
        raise DataError(
            f"No row has a value of {quote(roles.y)} and a weight above 0, so there is nothing to evaluate."
        )
    return metric_sums.metrics(sums, record.complexity)


def held_out_sums(
    record: Record, chunks: Shards[Chunk], roles: Roles, sparse_names: tuple[str, ...], metric_sums: MetricSums
) -> Sums | None:
    """For rows that the model was not fitted to. The null model is the one of the training rows."""
    scorer, family = ChunkScorer(record.model, sparse_names, roles.offset is not None), record.family
    classes, null_intercepts = record.design.classes, record.null_intercepts[:, None]

    def sums_of(chunk: Chunk) -> Sums | None:
        if not chunk.count:
            return None
        y, weights, offset = response_of(chunk, roles.y, classes), roles.weights_of(chunk), roles.offset_of(chunk)
        refuse(chunk, roles.y, ~family.support.holds(y), f"family {quote(family.name)} needs {family.support}")
        null_deviance = deviance_of(
            family, y, weights, null_intercepts + (np.zeros(chunk.count) if offset is None else offset)
        )
        return metric_sums(y, weights, scorer.training_eta(chunk)) | {"null_deviance": null_deviance}

    sums = chunks.sum(sums_of)
    if sums and isinstance(family, Tweedie) and 0 < sums["deviance"] < np.inf:
        constant = partial(likelihood_constant, family, float(sums["deviance"]) / sums["response"].weight)
        sums["constant"] = chunks.sum(lambda c: constant(response_of(c, roles.y, ()), roles.weights_of(c), np.zeros(0)))
    return sums


@np.errstate(all="ignore")
def residuals(chunk: Chunk, scorer: ChunkScorer, family: ExponentialFamily, roles: Roles, kind: str) -> Array:
    """As R's, with NaN for a row that has no response or no prediction."""
    present, weights = usable(chunk, Roles(roles.y)), roles.weights_of(chunk)
    y = np.full(chunk.count, np.nan)
    y[present.numbers() - chunk.first_row] = response_of(present, roles.y, scorer.model.response.classes)
    mean: Any = family.link.mean(scorer.eta(chunk)[0])
    gap, root = y - mean.mu, 1.0 if weights is None else np.sqrt(weights)
    match kind:
        case "deviance":
            return root * np.sign(gap) * np.sqrt(np.maximum(2 * family.half_deviance(y, mean), 0.0))
        case "pearson":
            return root * gap / np.sqrt(family.variance(mean))
    return gap / mean.slope if kind == "working" else gap
