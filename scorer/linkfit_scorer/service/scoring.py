"""Scores decoded columns within the limits, and counts what it saw. Every protocol ends here."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from prometheus_client import Counter

from linkfit_scorer.errors import LimitError
from linkfit_scorer.model.columns import Values
from linkfit_scorer.model.model import Scores, unmatched_warning
from linkfit_scorer.model.reasons import MOST_REASONS
from linkfit_scorer.service.cache import ModelCache, Served
from linkfit_scorer.serving import logs

_ROWS = Counter("linkfit_rows", "Rows scored.", ["model"])
_CALLS = Counter("linkfit_model_requests", "Requests scored.", ["model", "version"])
_MISSING = Counter("linkfit_missing_values", "Missing values in scored rows.", ["model", "column"])
_UNSEEN = Counter("linkfit_unseen_levels", "Levels that the model has not seen, in scored rows.", ["model", "column"])
_INVALID = Counter("linkfit_invalid_values", "Rows in which an expression is invalid.", ["model", "expression"])
_UNMATCHED = Counter("linkfit_unmatched_numbers", "Numbers that came for levels of text.", ["model", "column"])
_OUT_OF_RANGE = Counter("linkfit_out_of_range", "Predictions outside the range of the model's family.", ["model"])
_MOST_VALUES_PER_ROW = 100  # A reply may hold this many numbers for each row that the limit on rows allows.


def row_count(data: Mapping[str, Values]) -> int:
    """Count the rows of the first column. The model checks that the others agree."""
    return len(next(iter(data.values()), ()))


class ScoreOptions(NamedTuple):
    offset: bool = True
    reject_unseen: bool = False
    contributions: bool = False
    reasons: int = 0


@dataclass(frozen=True)
class Scoring:
    cache: ModelCache
    max_rows: int

    def check_rows(self, count: int) -> None:
        if count > self.max_rows:
            raise LimitError(
                f"The request has {count:,} rows, but the limit is {self.max_rows:,}. Split it, or stream it."
            )

    def score(self, served: Served, data: Mapping[str, Values], count: int, options: ScoreOptions) -> Scores:
        offset, reject_unseen, contributions, reasons = options
        model = served.model
        self.check_rows(count)
        values_per_row = len(model.response.classes) + min(reasons, MOST_REASONS)
        if contributions:
            values_per_row += len(model.intercept) * len(model.inputs(offset=False))
        reply_size = count * values_per_row
        if reply_size > self.max_rows * _MOST_VALUES_PER_ROW:
            raise LimitError(f"The reply would hold {reply_size:,} numbers. Send fewer rows at a time.")
        rows = model.encode(data, offset=offset, reject_unseen=reject_unseen, count=count)
        scores = model.scores_of(rows, contributions, reasons)
        _update_metrics(served, scores, count)
        return scores


def _update_metrics(served: Served, scores: Scores, count: int) -> None:
    rows, calls = _series(served.name, served.version)
    rows.inc(count)
    calls.inc()
    for column, missing in scores.missing.items():
        _MISSING.labels(served.name, column).inc(missing)
    for column, unseen in scores.unseen.items():
        _UNSEEN.labels(served.name, column).inc(unseen)
    for expression, invalid in scores.invalid.items():
        _INVALID.labels(served.name, expression).inc(invalid)
    for column, unmatched in scores.unmatched.items():
        _UNMATCHED.labels(served.name, column).inc(unmatched)
        _log_unmatched(served.name, served.version, column)
    if scores.out_of_range:
        _OUT_OF_RANGE.labels(served.name).inc(scores.out_of_range)


@lru_cache(maxsize=1024)
def _series(name: str, version: int) -> tuple[Any, Any]:
    """Return a model's counters of rows and of calls. They are cached, since finding one by its labels is slow."""
    _OUT_OF_RANGE.labels(name)  # A series that starts at 0 lets an alert see its first increase.
    return _ROWS.labels(name), _CALLS.labels(name, str(version))


@lru_cache(maxsize=1024)
def _log_unmatched(name: str, version: int, column: str) -> None:
    """The cache keeps a caller who repeats the mistake from flooding the log."""
    logs.warning("unmatched numbers", model=name, version=version, detail=unmatched_warning(column))
