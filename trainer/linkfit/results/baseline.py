"""The row at which a smooth is shown on the response scale."""

import math

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.results.record import Record
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect, SparseEffect
from linkfit.terms.smooths.effects import Smooth
from linkfit.terms.smooths.varying import VaryingCurve
from linkfit_scorer.model.columns import Column, Numeric


def baseline(record: Record, smooth: Smooth) -> Vector:
    """Return it as a combination of beta, in which every smooth is 0.

    Numeric columns are at their means, and factors at their reference levels. The curve of one level has that level.
    """
    design = record.design
    values = {column.name: np.array([_typical_value(record, column)]) for column in design.columns}
    if isinstance(smooth.effect, VaryingCurve) and smooth.level is not None:
        values[smooth.effect.by] = np.array([smooth.effect.levels.index(smooth.level)])
    row = np.eye(1, len(design.names))[0]
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, NumericEffect):
            row[span] = (effect.encode(values) - effect.center) / effect.scale
        elif isinstance(effect, FactorEffect):
            row[span] = effect.row_at(values)
        elif isinstance(effect, SparseEffect):
            row[span] = effect.means / effect.scales
    return design.combinations_of(row[None])[0]


def _typical_value(record: Record, column: Column) -> float | int:
    if isinstance(column, Numeric):
        data = record.tables.get("data", {"column": []})
        if column.name in data["column"]:
            return float(data["mean"][data["column"].index(column.name)])
        return 0.0 if math.isnan(column.fill) else column.fill
    return reference_code(record.design, column.name)


def reference_code(design: Design, factor: str) -> int:
    """Return the level that has no coefficient in the factor's own term, or else its first level."""
    main_effects = (one for one in design.effects if isinstance(one, FactorEffect) and one.columns == (factor,))
    references: list[Array] = [np.delete(effect.cells, effect.coding[0]) for effect in main_effects]
    return int(references[0][0]) if references and len(references[0]) else 0
