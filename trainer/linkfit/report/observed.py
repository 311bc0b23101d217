"""Actual and expected values of a frame's rows, for the plots that need rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk, Role
from linkfit.data.read import joined
from linkfit.data.source import Source
from linkfit.design.rows import response_of, uniform, usable
from linkfit.families.base import ExponentialFamily
from linkfit.models import scoring
from linkfit.models.record import Record
from linkfit_scorer.errors import DataError

_MOST_ROWS = 1_000_000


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
        """All rows or, beyond a million, a seeded sample of that many."""
        frame, roles = scoring.observed(
            record, source, source.executor(len(source.names)), also=dict.fromkeys(columns, Role())
        )
        scorer, family = scoring.Scorer(record.model, frame.sparse_names), record.family

        def rows_of(chunk: Chunk) -> tuple[Array, dict[str, Any]]:
            scores = scorer(chunk)
            expected = scores.predict if scores.probabilities is None else scores.probabilities
            residuals = (
                scoring.residuals(chunk, scorer, family, roles, "deviance")
                if isinstance(family, ExponentialFamily)
                else np.zeros(chunk.count)
            )
            is_scored = ~np.isnan(expected if expected.ndim == 1 else expected[:, 0])
            kept = usable(chunk.where(is_scored & (uniform(chunk.numbers(), 0) * frame.rows < _MOST_ROWS)), roles)
            own, actual = kept.numbers() - chunk.first_row, response_of(kept, roles.y, record.design.classes)
            expected, weights, offset = expected[own], roles.weights_of(kept), roles.offset_of(kept)
            if expected.ndim > 1:
                actual, expected = (
                    (actual, expected[:, 1])
                    if expected.shape[1] == 2
                    else (actual == expected.argmax(axis=1), expected.max(axis=1))
                )
            weights = np.ones(kept.count) if weights is None else weights
            is_rate = offset is not None and record.model.response.link.name == "log"  # type: ignore[union-attr]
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

    @property
    def order(self) -> Array:
        """From the lowest expected rate to the highest."""
        return np.argsort(self.weights * self.expected / self.exposure, kind="stable")

    def deciles(self) -> Array:
        """Of equal exposure, by expected rate."""
        groups, shares = np.empty(len(self.actual), np.intp), np.cumsum(self.exposure[self.order]) / self.exposure.sum()
        groups[self.order] = np.minimum(shares * (10 - 1e-9), 9).astype(np.intp)
        return groups
