"""Actual and expected values of a frame's rows, for the plots that need rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import response_of, usable
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.read import joined
from linkfit.data.source import Source
from linkfit.families.base import ExponentialFamily
from linkfit.results import scoring
from linkfit.results.record import Record
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.responses import Multinomial

# Equal rates come out this far apart, relatively, once an offset has been added and divided out again.
_TIED = 1e-12


@dataclass(frozen=True)
class Observed:
    """With over two classes, `actual` is whether the likeliest one was right, and `expected` is its probability."""

    actual: Array
    expected: Array
    weights: Array
    exposure: Array  # the weight, times exp(offset) under a log link
    residuals: Array | None
    columns: dict[str, Any]

    @staticmethod
    def of(record: Record, source: Source, columns: list[str]) -> "Observed":
        """Every row, since a sample would lose outliers and depend on the order of the rows."""
        frame, roles = scoring.observed(
            record, source, source.executor(len(source.names)), also=dict.fromkeys(columns, ReadAs())
        )
        scorer, family = scoring.ChunkScorer(record.model, frame.sparse_names), record.family

        response = record.model.response
        is_rate = not isinstance(response, Multinomial) and response.link.traits.is_logarithm

        def rows_of(chunk: Chunk) -> tuple[Array, dict[str, Any]]:
            scores = scorer(chunk)
            expected = scores.predict if scores.probabilities is None else scores.probabilities
            residuals = (
                scoring.residuals(chunk, scorer, family, roles, "deviance")
                if isinstance(family, ExponentialFamily)
                else np.zeros(chunk.count)
            )
            is_scored = ~np.isnan(expected if expected.ndim == 1 else expected[:, 0])
            kept = usable(chunk.where(is_scored), roles)
            own, actual = kept.numbers() - chunk.first_row, response_of(kept, roles.y, record.design.classes)
            expected, weights, offset = expected[own], roles.weights_of(kept), roles.offset_of(kept)
            if expected.ndim > 1:
                actual, expected = (
                    (actual, expected[:, 1])
                    if expected.shape[1] == 2
                    else (actual == expected.argmax(axis=1), expected.max(axis=1))
                )
            weights = np.ones(kept.count) if weights is None else weights
            exposure = weights * np.exp(offset) if is_rate and offset is not None else weights
            return np.stack([actual, expected, weights, exposure, residuals[own]]), {
                name: kept.columns[name] for name in columns
            }

        parts = list(frame.chunks.each(rows_of))
        actual, expected, weights, exposure, residuals = np.hstack([part[0] for part in parts])
        if not len(actual):
            raise DataError("No row has both a response and a prediction, so there is nothing to plot.")
        values = {
            name: joined([part[1][name] for part in parts], frame.readings[source.find(name)]) for name in columns
        }
        return Observed(
            actual, expected, weights, exposure, residuals if isinstance(family, ExponentialFamily) else None, values
        )

    def by(self, groups: Array) -> tuple[Array, Array, Array]:
        """Each group's exposure, and its actual and expected response per unit of it."""
        exposure = np.bincount(groups, self.exposure)
        with np.errstate(invalid="ignore"):
            return (
                exposure,
                np.bincount(groups, self.weights * self.actual) / exposure,
                np.bincount(groups, self.weights * self.expected) / exposure,
            )

    def cumulative(self) -> tuple[Array, Array, Array]:
        """Running totals of exposure, and of the actual and expected response, from the lowest expected rate up.

        They start at 0. Rows with one rate make one step, since nothing but their order could rank them.
        """
        rates = self.weights * self.expected / self.exposure
        order = np.argsort(rates)
        rates = rates[order]
        is_last_of_tie = np.append(np.diff(rates) > _TIED * abs(rates[1:]), True)
        exposure, actual, expected = (
            np.append(0.0, np.cumsum(values[order])[is_last_of_tie])
            for values in (self.exposure, self.weights * self.actual, self.weights * self.expected)
        )
        return exposure, actual, expected

    def deciles(self) -> tuple[Array, Array]:
        """The actual and expected response per unit of exposure, in tenths of the exposure by expected rate.

        Tied rows that span several tenths are shared among them.
        """
        exposure, actual, expected = self.cumulative()
        edges = np.linspace(0.0, exposure[-1], 11)
        tenth = exposure[-1] / 10
        actual_by_tenth = np.diff(np.interp(edges, exposure, actual))
        expected_by_tenth = np.diff(np.interp(edges, exposure, expected))
        return actual_by_tenth / tenth, expected_by_tenth / tenth
