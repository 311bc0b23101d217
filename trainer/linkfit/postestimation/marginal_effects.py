"""Average marginal effects: what each raw column does to the predicted mean, averaged over the rows of a frame.

For a raw number x, and the columns c that terms read, such as log(x), the chain rule gives

    d mu / dx = the sum over c of (d mu / dc) (dc / dx)

Each dc / dx is exact, from `derived/slopes.py`, since an expression may have steps and edges. Terms have neither,
so the sum is one central difference of mu along the direction dc / dx.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk, is_missing
from linkfit.derived.chunks import raw_parts
from linkfit.derived.slopes import slopes_of
from linkfit.postestimation.delta_method import Estimates
from linkfit.postestimation.model_matrix import ModelMatrix, means_and_slopes, of_solver_vector
from linkfit.postestimation.requirements import require_dense_columns, required_covariance, warn_if_separated
from linkfit.postestimation.variables import derived_factors
from linkfit.progress import report, warn
from linkfit.results import tables
from linkfit.results.baseline import reference_code
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit.results.scoring import ChunkScorer
from linkfit.results.sources import OpenRows, hold, inputs_of, warn_of_unmatched
from linkfit.terms.parametric.effects import FactorEffect
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Categorical, Coded, Column
from linkfit_scorer.model.model import Rows
from linkfit_scorer.names import listing

# The steps of a central difference, in standard deviations of the columns that terms read. A smooth's curvature asks
# for a short one. Other terms are linear in each column, and a long step keeps the digits of nearly collinear ones.
_SHORT_STEP = 1e-5
_LONG_STEP = 1e-3


class _Total(NamedTuple):
    """A sum over rows, of each outcome's mean or of its slope."""

    rows: int
    values: Array  # (outcomes,)
    gradients: Array  # (outcomes, predictors, columns)

    def less(self, other: "_Total") -> "_Total":
        return _Total(self.rows, self.values - other.values, self.gradients - other.gradients)


def marginal_effects(record: Record, rows: OpenRows, level: float, offset: bool) -> Table:
    """The means have the rows' random effects. The errors are the fixed effects', which allow for other groups."""
    tables.check_level(level)
    fixed = fixed_part(record)
    required_covariance(fixed, "marginal_effects")
    require_dense_columns(record, "marginal_effects")
    warn_if_separated(record, "marginal_effects")
    chunks = hold(rows.source, inputs_of(record, offset), rows.executor, model=record.model).chunks
    warn_of_unmatched(chunks, record.model.inputs(offset))
    report("Averaging effects")
    totals, infinite = chunks.sum(_Effects(record, fixed, offset))
    if totals and not any(total.rows for total in totals.values()):
        raise DataError("No row has a prediction, so there is nothing to average.")
    if with_infinite_slopes := [name for name, count in infinite.items() if count]:
        warn(
            f"Rows in which the slope of {listing(with_infinite_slopes)} is infinite, as sqrt's is at 0, are left out."
        )
    _warn_of_empty_cells(fixed)

    classes = record.design.classes if record.family.has_many_classes else ("",)
    counts = np.repeat([total.rows or np.nan for total in totals.values()], len(classes))
    values = np.ravel([total.values for total in totals.values()]) / counts
    sums = np.reshape([total.gradients for total in totals.values()], (len(values), *fixed.beta.T.shape))
    gradients = of_solver_vector(fixed, sums) / counts[:, None]
    terms = [name for name in totals for _ in classes]
    is_unknown = ~np.nan_to_num(gradients).any(axis=1)
    if is_unknown.any():
        names = listing(dict.fromkeys(compress(terms, is_unknown)))
        warn(
            f"The effect of {names} is left empty. It was dropped as collinear, or it enters only by steps, which have "
            "no slope. For the size of a step, write it as a condition such as I(x > 10), or with cut()."
        )
    values[is_unknown] = np.nan
    effects = Estimates(values, gradients, fixed.inference)
    margins = effects.margins(level)
    return {
        "term": terms,
        **({"class": list(classes) * len(totals)} if record.family.has_many_classes else {}),
        "estimate": values,
        "std_error": effects.std_errors,
        "lower": values - margins,
        "upper": values + margins,
        "p_value": effects.p_values,
    }


def _warn_of_empty_cells(record: Record) -> None:
    tables_of_factors = (effect for effect in record.design.effects if isinstance(effect, FactorEffect))
    incomplete = [":".join(one.factors) for one in tables_of_factors if len(one.cells) < np.prod(one.shape)]
    if incomplete:
        warn(
            f"Some combinations of {listing(dict.fromkeys(incomplete))} have no training rows, so their effects guess."
        )


@dataclass(frozen=True, eq=False)
class _Effects:
    """Calling it on a chunk gives each effect's total there, and each number's count of infinite slopes."""

    record: Record
    fixed: Record  # the same without random effects
    offset: bool

    def __call__(self, chunk: Chunk) -> tuple[dict[str, _Total], dict[str, int]]:
        rows = self._scorer.rows(chunk)
        has_prediction = np.isfinite(self._scorer.eta(chunk, rows).sum(axis=0))
        totals: dict[str, _Total] = {}
        infinite = {}
        for column in self._raw_columns:
            if isinstance(column, Categorical):
                totals |= dict(self._differences(column, chunk, rows, has_prediction))
                continue
            slopes = self._column_derivatives(column.name, chunk)
            if slopes.keys() & self.fixed.design.inputs.keys():
                has_value = has_prediction & ~is_missing(chunk.columns[column.name])
                is_finite = np.isfinite(sum(slopes.values()))
                infinite[column.name] = int(np.count_nonzero(has_value & ~is_finite))
                totals[column.name] = self._total_slope(slopes, rows, has_value & is_finite)
            elif not self._is_banded(column.name):
                totals[column.name] = self._total(rows, 0.0 * has_prediction)._replace(rows=int(has_prediction.sum()))
            for factor in self._bands.get(column.name, ()):
                totals |= dict(self._differences(factor, chunk, rows, has_prediction))
        return totals, infinite

    def _differences(self, factor: Categorical, chunk: Chunk, rows: Rows, used: Array) -> Iterator[tuple[str, _Total]]:
        """Give every row each level in turn."""

        def total_at(code: int) -> _Total:
            codes = np.full(chunk.count, code)
            if factor.name in self.record.model.derivation.inputs_by_name:
                changed = self._scorer.rows(chunk.having({factor.name: Coded(codes, factor.levels)}))
            else:
                changed = replace(rows, data=rows.data | {factor.name: codes})
            return self._total(changed, 1.0 * used)

        reference = reference_code(self.fixed.design, factor.name)
        at_reference = total_at(reference)
        for code, level in enumerate(factor.levels):
            if code != reference:
                yield f"{factor.name}.{level}", total_at(code).less(at_reference)

    def _column_derivatives(self, name: str, chunk: Chunk) -> dict[str, Array]:
        """Return the derivative by a raw number of each column that terms or the offset read, if it moves with it."""
        derivation = self.record.design.derivation
        read = {column.name for column in self.record.model.term_columns(self.offset)}
        slopes = {name: np.ones(chunk.count)} if name in read else {}
        for derived in derivation.only(read).derived:
            if name in derived.sources and not derived.levels:
                parts = raw_parts(map(derivation.inputs_by_name.__getitem__, derived.sources), chunk)
                slopes |= slopes_of(derived, parts, name)
        return {column: slope + np.zeros(chunk.count) for column, slope in slopes.items() if column in read}

    def _total_slope(self, slopes: Mapping[str, Array], rows: Rows, used: Array) -> _Total:
        """Return the total of d mu / dx, from each column's dc / dx."""
        slopes = {name: np.where(used, slope, 0.0) for name, slope in slopes.items()}
        speeds = np.max([abs(slope) / self._deviations[name] for name, slope in slopes.items()], axis=0)
        moves_a_curve = any(slopes.keys() & set(smooth.effect.columns) for smooth in self.record.design.curves)
        steps = (_SHORT_STEP if moves_a_curve else _LONG_STEP) / np.where(speeds > 0, speeds, 1.0)

        def total_at(sign: int) -> _Total:
            data = rows.data | {name: rows.data[name] + sign * steps * slope for name, slope in slopes.items()}
            offset = None if rows.offset is None else data[str(self.record.design.roles.offset)]
            return self._total(replace(rows, data=data, offset=offset), used / (2 * steps))

        return total_at(1).less(total_at(-1))

    def _total(self, rows: Rows, multipliers: Array) -> _Total:
        """Return the sum of multiplier * mean. The gradient of a mean by beta is its slope times the row of X."""
        eta = self._scorer.training_eta(Chunk({}, rows.count), rows)
        means, slopes = means_and_slopes(self.record.family, eta, len(self.record.design.classes))
        is_used = multipliers > 0
        weighted_slopes = np.where(is_used, slopes * multipliers, 0.0)
        gradients = self._matrix.sums(rows.data, weighted_slopes.reshape(len(means) * len(eta), rows.count))
        values = np.where(is_used, means, 0.0) @ multipliers
        return _Total(int(np.count_nonzero(is_used)), values, gradients.reshape(len(means), len(eta), -1))

    def _is_banded(self, name: str) -> bool:
        return name in self.fixed.design.derivation.sources_of(derived_factors(self.fixed))

    @cached_property
    def _raw_columns(self) -> Sequence[Column]:
        return self.fixed.model.inputs(offset=False)

    @cached_property
    def _bands(self) -> dict[str, list[Categorical]]:
        """A factor that is derived from numbers alone has no slope. It is listed under the first of them."""
        derivation = self.fixed.design.derivation
        bands: dict[str, list[Categorical]] = {}
        for name, factor in derived_factors(self.fixed).items():
            sources = derivation.sources_of([name])
            if not any(isinstance(derivation.inputs_by_name[source], Categorical) for source in sources):
                bands.setdefault(sources[0], []).append(factor)
        return bands

    @cached_property
    def _deviations(self) -> Mapping[str, float]:
        data = self.record.tables.get("data", {"column": [], "sd": []})
        known = {name: sd for name, sd in zip(data["column"], data["sd"], strict=True) if sd > 0}
        return {column.name: known.get(column.name, 1.0) for column in self.record.model.term_columns()}

    @cached_property
    def _scorer(self) -> ChunkScorer:
        return ChunkScorer(self.record.model, offset=self.offset)

    @cached_property
    def _matrix(self) -> ModelMatrix:
        return ModelMatrix.of(self.fixed)
