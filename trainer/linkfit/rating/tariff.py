"""A model as a tariff: its base, and a table of levels for each term, on the scale of the link."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.postestimation.requirements import require_dense_columns
from linkfit.postestimation.terms import terms_of
from linkfit.results.fixed_part import fixed_part
from linkfit.results.groups import groups_of
from linkfit.results.record import Record
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import listing

BASE = "base"
PER_UNIT = "per unit"


@dataclass(frozen=True, eq=False)
class TariffTerm:
    name: str
    levels: tuple[str, ...]
    values: Vector
    combinations: Array | None  # (levels, solver's vector), where the values' covariance is known
    totals: Array  # (exposure, and weight of the second class; levels), or NaN where the model does not hold them
    is_lookup: bool  # Otherwise a value is per unit of a number.
    numbers: tuple[str, ...] = ()  # the columns of which it is per unit

    @property
    def exposure(self) -> Vector:
        return self.totals[0]

    def plus(self, other: "TariffTerm", times: float = 1.0) -> "TariffTerm":
        """The other term has one level, or these levels."""
        values = self.values + times * other.values
        if self.combinations is None or other.combinations is None:
            return replace(self, values=values, combinations=None)
        return replace(self, values=values, combinations=self.combinations + times * other.combinations)

    def at(self, level: int) -> "TariffTerm":
        combinations = None if self.combinations is None else self.combinations[[level]]
        return replace(self, values=self.values[[level]], combinations=combinations)


def tariff_of(record: Record, question: str) -> list[TariffTerm]:
    """The first term is the base. The combinations are of the vector of the model's fixed part."""
    if curves := record.design.curves:
        raise UnsupportedError(
            f"{question} lists levels and slopes, but {listing(curve.name for curve in curves)} is smooth. "
            "Band that column. Or use smooth_curve, or an export to .csv or .xlsx, which tabulate the curve."
        )
    require_dense_columns(record, question)
    fixed = fixed_part(record)
    design = fixed.design
    coefficients = design.original(fixed.beta)[:, 0]

    def combinations(columns: Array) -> Array | None:
        return fixed.index.combinations(design.coefficient_rows(columns)) if fixed.has_covariance else None

    tariff = [TariffTerm(BASE, ("",), coefficients[:1], combinations(np.zeros(1, int)), _totals(record, (), 1), False)]
    term_names = {column: term.name for term in terms_of(fixed) for column in term.columns.tolist()}
    for effect, span in zip(design.effects, design.spans, strict=True):
        of_coefficients = combinations(np.arange(span.start, span.stop))
        if isinstance(effect, FactorEffect):
            levels = _cell_names(record, effect)
            values = effect.by_cell(coefficients[span])
            of_cells = None if of_coefficients is None else effect.by_cell(of_coefficients)
            totals = _totals(record, effect.factors, len(levels))
            # A basis has several columns in one term, so a slope goes by its own columns.
            name = ":".join(effect.columns) if effect.numerics else term_names[span.start]
            tariff.append(TariffTerm(name, levels, values, of_cells, totals, not effect.numerics, effect.numerics))
        else:
            assert isinstance(effect, NumericEffect)
            name = effect.names[0]
            totals = tariff[0].totals
            tariff.append(
                TariffTerm(name, (PER_UNIT,), coefficients[span], of_coefficients, totals, False, effect.columns)
            )
    return tariff + list(_random_terms(record))


def _cell_names(record: Record, effect: FactorEffect) -> tuple[str, ...]:
    columns = [record.design.inputs[name] for name in effect.factors]
    cells = product(*(column.levels for column in columns if isinstance(column, Categorical)))
    return tuple(":".join(cell) + (f", {PER_UNIT}" if effect.numerics else "") for cell in cells)


def _random_terms(record: Record) -> Iterator[TariffTerm]:
    for group in groups_of(record):
        levels = group.factor.levels
        totals = _totals(record, (group.factor.name,), len(levels))
        for name, sources, effects in zip(group.names, group.sources, group.effects.T, strict=True):
            if sources:
                per_unit = tuple(f"{level}, {PER_UNIT}" for level in levels)
                yield TariffTerm(f"{group.name}:{name}", per_unit, effects, None, totals, is_lookup=False)
            else:
                yield TariffTerm(group.name, levels, effects, None, totals, is_lookup=True)


def _totals(record: Record, factors: tuple[str, ...], count: int) -> Array:
    stored = record.tables.get("level_totals", {"factors": []})
    if factors not in stored["factors"]:  # Release 0.1.0 did not store them.
        return np.full((2, count), np.nan)
    return stored["totals"][stored["factors"].index(factors)].reshape(-1, count)
