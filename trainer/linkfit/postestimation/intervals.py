"""The limits that `predict` adds: of each row's mean, or of a new response like that row's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.source import Source
from linkfit.derived.chunks import ColumnAdder
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.dense import matrix_root
from linkfit.postestimation.predictive import Predictive, random_variances, tail_probability
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.mean_limits import mean_limits
from linkfit.results.record import Record
from linkfit.results.sources import sparse_inputs, weight_columns, weights_of
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.model.model import Rows
from linkfit_scorer.names import fold, listing, quote

KINDS = ("confidence", "prediction")


def check_kind(kind: str, level: float | None, without_random: bool = False) -> None:
    if kind not in KINDS:
        raise ParameterError(f"kind cannot be {quote(kind)}. Choose from {listing(KINDS)}.")
    if kind == "prediction" and level is None:
        raise ParameterError('kind="prediction" needs a level, such as interval=0.95.')
    if kind == "prediction" and without_random:
        raise UnsupportedError(
            "A prediction interval must allow for the random effects, so it does not go with random=False. "
            "For a new group, give its column a level that the model has not seen."
        )


@dataclass(frozen=True, eq=False)
class Intervals:
    """Calling it on a chunk gives the columns "lower" and "upper"."""

    record: Record
    critical_value: float
    root: Array  # Its product with its transpose is beta's covariance.
    predictive: Predictive | None
    weights: str | None  # the column of them, if the limits use one

    @staticmethod
    def of(record: Record, level: float, kind: str, source: Source) -> "Intervals":
        is_of_response = kind == "prediction"
        if record.random and not is_of_response:
            raise UnsupportedError(
                'A mixed model offers an interval for its fixed effects, with random=False, or with kind="prediction".'
            )
        if not isinstance(record.family, ExponentialFamily) or sparse_inputs(record):
            raise UnsupportedError("interval is not offered for multinomial or ordinal models, or for sparse input.")
        if is_of_response and record.design.classes:
            raise UnsupportedError(
                'A response of two classes has no prediction interval. kind="confidence" gives its probability\'s.'
            )
        critical_value = tables.critical_value(record, level)
        root = matrix_root(np.nan_to_num(tables.covariance(record)))
        root = np.vstack([root, np.zeros(len(root))])  # The last row serves the columns that have no coefficient.
        predictive = Predictive(record, record.family) if is_of_response else None
        weights = _weights_in(source, record) if is_of_response else None
        return Intervals(record, critical_value, root[record.index.positions[:, 0]], predictive, weights)

    @property
    def wanted(self) -> dict[str, ReadAs]:
        """The columns that it reads besides the model's inputs."""
        return weight_columns(self.record) if self.weights else {}

    def __call__(self, chunk: Chunk, rows: Rows, eta: Array) -> dict[str, Array]:
        design = self.record.design
        derived = self._predictor_adder.marking_invalid(chunk) if design.derivation else chunk
        variances = np.concatenate(
            [np.zeros(0), *((block**2).sum(axis=0) for block in design.times(derived, self.root))]
        )
        if self.predictive is None:
            return mean_limits(self.record.model, eta, self.critical_value * np.sqrt(variances))
        weights = weights_of(self.record, chunk) if self.weights else None
        variances += random_variances(self.record, rows)
        return self.predictive.limits(eta, variances, weights, tail_probability(self.critical_value))

    @cached_property
    def _predictor_adder(self) -> ColumnAdder:
        design = self.record.design
        return ColumnAdder(design.derivation.only(design.inputs))


def _weights_in(source: Source, record: Record) -> str | None:
    name = record.design.roles.weights
    is_share = record.family.support.highest == 1
    if name is None or not record.weights_are_precisions:
        return None
    available = set(map(fold, source.names))
    if not (absent := [column for column in weight_columns(record) if fold(column) not in available]):
        return name
    if is_share:
        raise DataError(f"A share's prediction interval needs each row's trials, from {listing(absent)}.")
    warn(f"The rows lack the weights, {listing(absent)}, so the prediction intervals are for a weight of 1.")
    return None
