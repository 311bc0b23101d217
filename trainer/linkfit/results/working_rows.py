"""The rows of a frame as the model's last step of weighted least squares sees them, for checks and plots of smooths."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, refuse, response_of, usable
from linkfit.data.chunk import Chunk, as_floats
from linkfit.data.source import Source
from linkfit.results.record import Record
from linkfit.results.scoring import ChunkScorer
from linkfit.results.sources import hold_with_response
from linkfit.terms.smooths.effects import Smooth
from linkfit.terms.smooths.varying import VaryingCurve
from linkfit_scorer.expressions.guards import TINY
from linkfit_scorer.names import quote

T = TypeVar("T")


class WorkingRows(NamedTuple):
    """Only those with a response, a weight above 0 and a prediction."""

    values: Mapping[str, Array]  # the columns as terms read them, and the raw numbers that expressions read
    residuals: Array  # (predictors, rows): the change of eta that would fit each row, to first order
    weights: Array  # (predictors, rows): the inverse of their variances, for a dispersion of 1

    def of_smooth(self, smooth: Smooth) -> "WorkingRows":
        """Keep the rows that it bears on. If a number multiplies it, their residuals become those per unit."""
        effect = smooth.effect
        if not isinstance(effect, VaryingCurve):
            return self
        by = self.values[effect.by]
        multipliers = by if smooth.level is None else 1.0 * (by == effect.levels.index(smooth.level))
        kept = multipliers != 0
        values = {name: column[kept] for name, column in self.values.items()}
        return WorkingRows(
            values, self.residuals[:, kept] / multipliers[kept], (self.weights * multipliers**2)[:, kept]
        )


def each_working_rows(record: Record, source: Source, function: Callable[[WorkingRows], T]) -> Iterator[T]:
    """Apply the function chunk by chunk, wherever the chunks are held."""
    frame, roles = hold_with_response(record, source, source.executor(len(source.names)))
    scorer = ChunkScorer(record.model, frame.sparse_names)
    working_rows = partial(_working_rows, record, scorer, roles)
    return frame.chunks.each(lambda chunk: function(working_rows(chunk)))


@np.errstate(all="ignore")
def _working_rows(record: Record, scorer: ChunkScorer, roles: Roles, chunk: Chunk) -> WorkingRows:
    family = record.family
    chunk = usable(chunk, roles)
    y = response_of(chunk, roles.y, record.design.classes)
    refuse(chunk, roles.y, ~family.support.holds(y), f"family {quote(family.name)} needs {family.support}")
    rows = scorer.rows(chunk)
    eta = scorer.training_eta(chunk, rows)
    scores = family.loss_and_score(y, eta[None])[1][0]
    curvatures = np.zeros(eta.shape)
    for (first, second), curvature in family.curvature(y, eta, expected=True):
        if family.has_thresholds:  # Its linear predictors move together, and curvatures between two are negative.
            curvatures[0] += curvature if first == second else -2 * curvature
        elif first == second:
            curvatures[first] = curvature
    if family.has_thresholds:
        scores = scores.sum(axis=0, keepdims=True)
        curvatures = curvatures[:1]

    prior_weights = roles.weights_of(chunk)
    weights = curvatures if prior_weights is None else curvatures * prior_weights
    residuals = -scores / np.maximum(curvatures, TINY)
    kept = np.isfinite(residuals + weights).all(axis=0) & (weights > 0).all(axis=0)
    raw = {name: as_floats(chunk.columns[name]) for name in record.design.derivation.ranges}
    return WorkingRows(
        {name: values[kept] for name, values in (raw | rows.data).items()}, residuals[:, kept], weights[:, kept]
    )
