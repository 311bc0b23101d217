"""Actual and expected values of a frame's rows, for the plots and tables that need rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, response_of, usable
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.evidence import Reading
from linkfit.data.read import joined
from linkfit.data.source import Source
from linkfit.engine.executors.base import Executor, Shards
from linkfit.families.base import ExponentialFamily
from linkfit.postestimation.predictive import residuals_by_chunk
from linkfit.results import scoring
from linkfit.results.record import Record
from linkfit.results.sources import hold_with_response
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

# Equal rates come out this far apart, relatively, once an offset has been added and divided out again.
_TIED = 1e-12
_RESIDUALS = ("deviance", "quantile")


@dataclass(frozen=True)
class Observed:
    """With over two classes, `actual` is whether the likeliest one was right, and `expected` is its probability."""

    actual: Array
    expected: Array
    weights: Array
    exposure: Array  # It is the weight, times exp(offset) under a log link.
    residuals: Array | None  # Only exponential families have them.
    residual_kind: str
    positions: Array  # in the frame
    _parts: Shards[tuple[Array, Chunk]]  # as `_observe` gives them
    _readings: dict[str, Reading]

    @staticmethod
    def of(
        record: Record,
        source: Source,
        columns: list[str],
        residual_kind: str = "deviance",
        executor: Executor | None = None,
    ) -> "Observed":
        """Score every row, since a sample would lose outliers and depend on the order of the rows."""
        if residual_kind not in _RESIDUALS:
            raise ParameterError(
                f"A plot's residuals cannot be {quote(residual_kind)}. Choose from {listing(_RESIDUALS)}."
            )
        executor = executor or source.executor(len(source.names))
        frame, roles = hold_with_response(record, source, executor, also=dict.fromkeys(columns, ReadAs()))
        scorer = scoring.ChunkScorer(record.model, frame.sparse_names)
        has_residuals = isinstance(record.family, ExponentialFamily) and not record.parts
        residuals_of = residuals_by_chunk(record, scorer, roles, residual_kind) if has_residuals else None
        chunks = frame.chunks.map(partial(_observe, record, scorer, roles, residuals_of))
        actual, expected, weights, exposure, residuals, positions = np.hstack(list(chunks.each(itemgetter(0))))
        if not len(actual):
            raise DataError("No row has both a response and a prediction, so there is nothing to compare.")
        readings = {name: frame.readings.get(name) or frame.readings[source.find(name)] for name in columns}
        return Observed(
            actual,
            expected,
            weights,
            exposure,
            residuals if has_residuals else None,
            residual_kind,
            positions,
            chunks,
            readings,
        )

    def column(self, name: str) -> Any:
        """Fetch one of the columns that were asked for. Only one at a time need be in memory."""
        return joined(list(self._parts.each(lambda part: part[1].columns[name])), self._readings[name])

    def by(self, groups: Array) -> tuple[Array, Array, Array]:
        """Return each group's exposure, and its actual and expected response per unit of exposure."""
        exposure = np.bincount(groups, self.exposure)
        with np.errstate(invalid="ignore"):
            actual = np.bincount(groups, self.weights * self.actual) / exposure
            expected = np.bincount(groups, self.weights * self.expected) / exposure
        return exposure, actual, expected

    @property
    def rates(self) -> Array:
        """The expected response per unit of exposure."""
        return self.weights * self.expected / self.exposure

    def cumulative(self) -> list[Array]:
        """Return running totals of exposure and of the actual and expected response, by rising expected rate."""
        return running_totals(self.rates, [self.exposure, self.weights * self.actual, self.weights * self.expected])

    def deciles(self) -> list[Array]:
        """Return the actual and expected response per unit of exposure, in tenths of the exposure by expected rate."""
        return in_equal_groups(self.cumulative(), 10)

    def lorenz_curve(self) -> tuple[Array, Array]:
        """Return the shares of the exposure and of the response, from the lowest expected rate up."""
        if self.actual.min() < 0 or not self.actual.any():
            raise UnsupportedError("A Lorenz curve or a Gini index needs a response that is not negative, nor all 0.")
        exposure, actual, _ = self.cumulative()
        return exposure / exposure[-1], actual / actual[-1]

    def gini(self) -> float:
        of_exposure, of_response = self.lorenz_curve()
        return float(1 - 2 * np.trapezoid(of_response, of_exposure))


def running_totals(keys: Array, amounts: list[Array]) -> list[Array]:
    """They go from 0 by rising key. Rows with one key make one step, since only their order could rank them."""
    order = np.argsort(keys)
    keys = keys[order]
    is_last_of_tie = np.append(np.diff(keys) > _TIED * abs(keys[1:]), True)
    return [np.append(0.0, np.cumsum(values[order])[is_last_of_tie]) for values in amounts]


def in_equal_groups(totals: list[Array], groups: int) -> list[Array]:
    """The first running total is the exposure's. Return the others per unit of it, in groups of equal exposure.

    Tied rows that span several groups are shared among them.
    """
    exposure, *others = totals
    edges = np.linspace(0.0, exposure[-1], groups + 1)
    return [np.diff(np.interp(edges, exposure, total)) / (exposure[-1] / groups) for total in others]


def _observe(
    record: Record,
    scorer: scoring.ChunkScorer,
    roles: Roles,
    residuals_of: Callable[[Chunk], Array] | None,
    chunk: Chunk,
) -> tuple[Array, Chunk]:
    """Stack the six arrays of `Observed` for the rows with a response and a prediction, and return those rows too."""
    scores = scorer(chunk)
    expected = scores.predict if scores.probabilities is None else scores.probabilities
    residuals = residuals_of(chunk) if residuals_of else np.zeros(chunk.count)
    is_scored = ~np.isnan(expected if expected.ndim == 1 else expected[:, 0])
    kept = usable(chunk.where(is_scored), roles)
    positions = kept.row_positions() - chunk.first_row
    actual = response_of(kept, roles.y, record.design.classes)
    actual, expected = _one_number_per_row(actual, expected[positions])
    weights = roles.weights_of(kept)
    if weights is None:
        weights = np.ones(kept.count)
    offset = roles.offset_of(kept)
    exposure = weights * np.exp(offset) if offset is not None and record.has_log_link else weights
    numbers = np.stack([actual, expected, weights, exposure, residuals[positions], kept.row_positions()])
    return numbers, kept


def _one_number_per_row(actual: Array, expected: Array) -> tuple[Array, Array]:
    """Reduce the probabilities of classes to that of the second of two, or else to that of the likeliest."""
    if expected.ndim == 1:
        return actual, expected
    if expected.shape[1] == 2:
        return actual, expected[:, 1]
    is_right = actual == expected.argmax(axis=1)
    return is_right, expected.max(axis=1)
