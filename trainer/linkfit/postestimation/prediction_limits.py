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
from linkfit.postestimation.predictive import Predictive, tail_probability
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.groups import groups_of
from linkfit.results.mean_limits import mean_limits
from linkfit.results.random_effects import RandomEffects
from linkfit.results.record import Record
from linkfit.results.sources import sparse_inputs, weight_columns, weights_of
from linkfit.terms.random import RandomColumn
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.model.model import Rows
from linkfit_scorer.names import fold, listing, quote

KINDS = ("confidence", "prediction")


def check_kind(kind: str, level: float | None) -> None:
    if kind not in KINDS:
        raise ParameterError(f"kind cannot be {quote(kind)}. Choose from {listing(KINDS)}.")
    if kind == "prediction" and level is None:
        raise ParameterError('kind="prediction" needs a level, such as interval=0.95.')


@dataclass(frozen=True, eq=False)
class PredictionLimits:
    """Calling it on a chunk gives the columns "lower" and "upper"."""

    record: Record
    critical_value: float
    root: Array  # Its product with its transpose is the covariance of the solver's vector.
    predictive: Predictive | None
    has_weights: bool  # whether the limits use the rows' weights

    @staticmethod
    def of(record: Record, level: float, kind: str, source: Source) -> "PredictionLimits":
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
        predictive = Predictive(record, record.family) if is_of_response else None
        return PredictionLimits(
            record, critical_value, root, predictive, is_of_response and _has_weights(source, record)
        )

    @property
    def wanted(self) -> dict[str, ReadAs]:
        """The columns that it reads besides the model's inputs."""
        return weight_columns(self.record) if self.has_weights else {}

    def __call__(self, chunk: Chunk, rows: Rows, eta: Array) -> dict[str, Array]:
        variances = self._variances_through_coefficients(chunk, rows)
        if self.predictive is None:
            return mean_limits(self.record.model, eta, self.critical_value * np.sqrt(variances))
        weights = weights_of(self.record, chunk) if self.has_weights else None
        variances += self._variances_of_random_effects(rows)
        return self.predictive.limits(eta, variances, weights, tail_probability(self.critical_value))

    def _variances_through_coefficients(self, chunk: Chunk, rows: Rows) -> Array:
        """Return |x'R|^2 for the root R. In a mixed model, a known level's effects take up part of that error."""
        design = self.record.design
        derived = self._predictor_adder.marking_invalid(chunk) if design.derivation else chunk
        of_beta = np.vstack([self.root, np.zeros(len(self.root))])[self.record.index.positions[:, 0]]
        compensations = [
            (_columns_of(group, rows), rows.data[group.factor.name], by_level) for group, by_level in self._shifts
        ]
        variances = np.empty(chunk.count)
        start = 0
        for errors in design.times(derived, of_beta):
            block = slice(start, start + errors.shape[1])
            for z, levels, by_level in compensations:
                errors += np.einsum("ar,rav->vr", z[:, block], by_level[levels[block]])
            variances[block] = (errors**2).sum(axis=0)
            start = block.stop
        return variances

    def _variances_of_random_effects(self, rows: Rows) -> Array:
        """A level that training did not see has its group's whole variance.

        A known one has what the data leave of that, unless it is a GAM's, whose covariance already holds it.
        """
        total = np.zeros(rows.count)
        for group in groups_of(self.record):
            z = _columns_of(group, rows)
            known = group.variances if self.record.random else np.zeros(group.variances.shape)
            by_level = np.concatenate([known, group.covariance[None]])
            total += np.einsum("ar,rab,br->r", z, by_level[rows.data[group.factor.name]], z)
        return total

    @cached_property
    def _shifts(self) -> list[tuple[RandomEffects, Array]]:
        """How each level's effects move along each column of the root. The last level stands for an unseen one."""
        return [
            (group, np.pad(group.mode_slopes @ self.root, [(0, 1), (0, 0), (0, 0)]))
            for group in self.record.random
            if group.mode_slopes is not None
        ]

    @cached_property
    def _predictor_adder(self) -> ColumnAdder:
        design = self.record.design
        return ColumnAdder(design.derivation.only(design.inputs))


def _columns_of(group: RandomEffects, rows: Rows) -> Array:
    """Return Z, as (effects, rows)."""
    return np.array([RandomColumn("", sources).values(rows.data) + np.zeros(rows.count) for sources in group.sources])


def _has_weights(source: Source, record: Record) -> bool:
    if record.design.roles.weights is None or not record.weights_are_precisions:
        return False
    available = set(map(fold, source.names))
    absent = [column for column in weight_columns(record) if fold(column) not in available]
    if absent and record.family.support.highest == 1:
        raise DataError(f"A share's prediction interval needs each row's trials, from {listing(absent)}.")
    if absent:
        warn(f"The rows lack the weights, {listing(absent)}, so the prediction intervals are for a weight of 1.")
    return not absent
