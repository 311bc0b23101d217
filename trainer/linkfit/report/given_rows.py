"""The rows that a report is given, and what its sections need to know of them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from linkfit.columns.ranges import ranges_of
from linkfit.data.source import Source
from linkfit.metrics.metrics import Metrics
from linkfit.postestimation.observed import Observed
from linkfit.results import evaluation
from linkfit.results.record import Record, Table
from linkfit.results.sources import OpenRows, hold, inputs_of, sparse_inputs
from linkfit_scorer.errors import DataError, StateError, UnsupportedError


@dataclass(frozen=True, eq=False)
class GivenRows:
    record: Record
    source: Source
    columns: list[str]  # by which actual and expected responses are compared

    @cached_property
    def opened(self) -> OpenRows:
        return OpenRows(self.source, self.source.executor(len(self.source.names)))

    @cached_property
    def metrics(self) -> Metrics:
        return evaluation.evaluate(self.record, *self.opened)

    @property
    def are_training_rows(self) -> bool:
        return evaluation.are_training_rows(self.record, int(self.metrics["nobs"]), self.metrics["residual_deviance"])

    @property
    def title(self) -> str:
        return "the training rows" if self.are_training_rows else "the given rows"

    @cached_property
    def observed(self) -> Observed:
        """Its residuals are quantile residuals wherever the family and the response allow."""
        with suppress(UnsupportedError, StateError, DataError):
            return Observed.of(self.record, self.source, self.columns, "quantile")
        return Observed.of(self.record, self.source, self.columns, "deviance")

    def ranges(self) -> Table:
        """They stand in for those of the training rows, which a model without standard errors does not hold."""
        record = self.record
        wanted = inputs_of(record, offset=True)
        frame = hold(self.source, wanted, self.opened.executor, sparse_inputs(record), record.model)
        return ranges_of(frame.chunks, record.design.raw_numbers)
