"""A fitted model beside the responses of some rows: its metrics and its residuals."""

import math
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, refuse, response_of, usable
from linkfit.data.chunk import Chunk
from linkfit.data.source import Source
from linkfit.engine.executors.base import Executor, Shards
from linkfit.families.base import ExponentialFamily
from linkfit.families.tweedie import Tweedie
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import MOST_SORTED, CustomMetric, MetricSums, Sums, deviance_of, likelihood_constant
from linkfit.results.record import Record, require_fitted
from linkfit.results.scoring import ChunkScorer
from linkfit.results.sources import hold_with_response, skipped_if_missing
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_SAME_DEVIANCE = 1e-7  # Nearly collinear columns cost a stored model some digits.
_DEVIANCE_ROUNDING = 1e-13  # of the null deviance


def evaluate(
    record: Record, source: Source, executor: Executor, offset: bool = True, custom: CustomMetric | None = None
) -> Metrics:
    require_fitted(record, "Evaluation")
    frame, roles = hold_with_response(record, source, executor, offset)
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=skipped_if_missing(record, roles)))
    metric_sums = MetricSums(record.family, record.response, frame.rows <= MOST_SORTED, custom)
    sums = held_out_sums(record, chunks, roles, frame.sparse_names, metric_sums)
    if sums is None:
        raise DataError(
            f"No row has a value of {quote(roles.y)} and a weight above 0, so there is nothing to evaluate."
        )
    return metric_sums.metrics(sums, record.complexity)


def are_training_rows(record: Record, count: int, deviance: float) -> bool:
    """A model holds no rows, so this goes by their number and by its deviance on them."""
    trained = record.metrics.get("train")
    if trained is None or count != trained["nobs"]:
        return False
    rounding = _DEVIANCE_ROUNDING * trained["null_deviance"]
    return math.isclose(deviance, trained["residual_deviance"], rel_tol=_SAME_DEVIANCE, abs_tol=rounding)


def held_out_sums(
    record: Record, chunks: Shards[Chunk], roles: Roles, sparse_names: tuple[str, ...], metric_sums: MetricSums
) -> Sums | None:
    """Score the rows as production would, and sum for their metrics. The null model is that of the training rows."""
    family = record.family
    scorer = ChunkScorer(record.model, sparse_names, roles.offset is not None)
    classes = record.design.classes
    null_intercepts = record.null_intercepts[:, None]

    def sums_of(chunk: Chunk) -> Sums | None:
        if not chunk.count:
            return None
        y = response_of(chunk, roles.y, classes)
        weights = roles.weights_of(chunk)
        offset = roles.offset_of(chunk)
        refuse(chunk, roles.y, ~family.support.holds(y), f"family {quote(family.name)} needs {family.support}")
        null_eta = null_intercepts + (np.zeros(chunk.count) if offset is None else offset)
        null_deviance = deviance_of(family, y, weights, null_eta)
        return metric_sums(y, weights, scorer.training_eta(chunk)) | {"null_deviance": null_deviance}

    sums = chunks.sum(sums_of)
    if sums and isinstance(family, Tweedie) and 0 < sums["deviance"] < np.inf:
        dispersion = float(sums["deviance"]) / sums["response"].weight
        sums["constant"] = chunks.sum(partial(_tweedie_constant, family, dispersion, roles))
    return sums


def _tweedie_constant(family: Tweedie, dispersion: float, roles: Roles, chunk: Chunk) -> float:
    no_eta = np.zeros(0)  # The constant does not depend on it.
    return likelihood_constant(family, dispersion, response_of(chunk, roles.y, ()), roles.weights_of(chunk), no_eta)


def responses(chunk: Chunk, name: str, classes: tuple[str, ...]) -> Array:
    """Return the response of every row, with NaN where it has none."""
    with_response = usable(chunk, Roles(name))
    y = np.full(chunk.count, np.nan)
    y[with_response.row_positions() - chunk.first_row] = response_of(with_response, name, classes)
    return y


def residuals(chunk: Chunk, scorer: ChunkScorer, family: ExponentialFamily, roles: Roles, kind: str) -> Array:
    """They are R's, with NaN for a row that has no response or no prediction."""
    y = responses(chunk, roles.y, scorer.model.response.classes)
    weights = roles.weights_of(chunk)
    return residuals_at(family, y, scorer.eta(chunk)[0], 1.0 if weights is None else weights, kind)


@np.errstate(all="ignore")
def residuals_at(family: ExponentialFamily, y: Array, eta: Array, weights: Array | float, kind: str) -> Array:
    mean: Any = family.link.mean(eta)
    difference = y - mean.mu
    match kind:
        case "deviance":
            return np.sign(difference) * np.sqrt(weights * np.maximum(2 * family.half_deviance(y, mean), 0.0))
        case "pearson":
            return difference * np.sqrt(weights / family.variance(mean))
        case "working":
            return difference / mean.slope
    return difference
