"""Finds the terms that `fused` and `monotone` name, and the order of their levels."""

import re
from collections.abc import Iterable

import numpy as np

from linkfit.arrays import Array
from linkfit.design.design import Design
from linkfit.fitting.training import Training
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit.terms.smooths.effects import CurveEffect
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.model.cells import is_number
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import fold, listing, quote, spaced_alike, suggestion

_INTERVAL = re.compile(r"[(\[].+,.+[)\]]")
_MISSING_LEVEL = "NA"


def named_effects(design: Design, names: Iterable[str], parameter: str, is_fold: bool) -> dict[str, Effect]:
    """A name is that of a term of one column, or of the raw column behind just one such term."""
    effects = [effect for effect in design.effects if len(effect.columns) == 1 or isinstance(effect, CurveEffect)]
    found = {}
    for name in names:
        matches = _matching(design, effects, name)
        if len(matches) > 1:
            raise UnsupportedError(
                f"{parameter} names {quote(name)}, which has the columns {listing(one.names[0] for one in matches)}. "
                "Name one term with levels or a single slope. For a monotone curve, use a smooth."
            )
        if matches:
            found[name] = matches[0]
        elif not is_fold:  # A fold's rows may leave a column constant.
            hint = suggestion(name, [effect.columns[0] for effect in effects])
            raise ParameterError(f"{parameter} names {quote(name)}, which is no term of one column. {hint}")
    return found


def _matching(design: Design, effects: list[Effect], name: str) -> list[Effect]:
    derived = design.derivation.by_column

    def spellings(effect: Effect) -> list[str]:
        column = effect.columns[0]
        variable = derived[column].name if column in derived else column
        return [fold(variable), *(fold(f"{call}({column})") for call in ("factor", "as.factor", "C", "s"))]

    as_written = [effect for effect in effects if spaced_alike(fold(name), spellings(effect))]
    return as_written or [one for one in effects if design.derivation.sources_of(one.columns[:1]) == [name]]


def require_factor(effect: Effect, name: str) -> FactorEffect:
    if not isinstance(effect, FactorEffect):
        way_out = f"Write band({name}, 50) for fine bands of it." if isinstance(effect, NumericEffect) else ""
        raise ParameterError(f"fused names {quote(name)}, which has no levels. {way_out}".rstrip())
    return effect


def levels_of(design: Design, effect: FactorEffect) -> list[str]:
    """Return the level of each of the effect's cells."""
    column = design.inputs[effect.factors[0]]
    assert isinstance(column, Categorical)
    return [column.levels[cell] for cell in effect.cells.tolist()]


def chained_cells(design: Design, effect: FactorEffect) -> Array:
    """Return the cells that have neighbours: all but that of missing values, and any special codes beside bands."""
    levels = levels_of(design, effect)
    is_interval = np.array([bool(_INTERVAL.fullmatch(level)) for level in levels])
    is_derived = effect.factors[0] in design.derivation.by_column
    if is_derived and is_interval.any():
        return np.flatnonzero(is_interval)
    return np.flatnonzero([not (is_derived and level == _MISSING_LEVEL) for level in levels])


def is_ordered(design: Design, effect: FactorEffect, training: Training) -> bool:
    """Levels have an order if they are bands or numbers, or if it was declared."""
    levels = levels_of(design, effect)
    if all(is_number(levels[cell]) for cell in chained_cells(design, effect)):
        return True
    readings = (training.rows.readings[name] for name in design.derivation.sources_of(effect.factors))
    return all(reading.kind != "categorical" or reading.order for reading in readings)
