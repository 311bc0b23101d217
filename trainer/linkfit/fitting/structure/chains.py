"""Finds the terms that `fused` and `monotone` name, and the order of their levels."""

import re
from collections.abc import Iterable

import numpy as np

from linkfit.arrays import Array
from linkfit.derived.syntax import Call, Name
from linkfit.derived.values import FLAG_LEVELS
from linkfit.design.design import Design
from linkfit.fitting.training import Training
from linkfit.formula.grammar import parse_expression
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit.terms.smooths.effects import CurveEffect
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.model.cells import is_number
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import fold, listing, quote, spaced_alike, suggestion

_INTERVAL = re.compile(r"[(\[].+,.+[)\]]")
_MISSING_LEVEL = "NA"
_KEEP_ORDER = ("addNA", "factor", "as.factor", "C", "I")
_RISING = (
    *_KEEP_ORDER, "band", "cut", "relevel", "log", "log1p", "log2", "log10", "sqrt", "exp", "scale", "pmin", "pmax",
    "minimum", "maximum", "clip", "floor", "ceiling", "round",
)  # fmt: skip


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
    """Return the cells that have neighbours, in order. Missing values, and special codes beside bands, have none."""
    levels = levels_of(design, effect)
    is_derived = effect.factors[0] in design.derivation.by_column
    cells = [cell for cell, level in enumerate(levels) if not (is_derived and level == _MISSING_LEVEL)]
    bands = [cell for cell in cells if is_derived and _INTERVAL.fullmatch(levels[cell])]
    cells = bands or cells
    # relevel() moves a level to the front, but numbers and bands keep their places.
    values = [levels[cell][1:].partition(",")[0].replace("-Inf", "-1e308") if bands else levels[cell] for cell in cells]
    if is_derived and all(map(is_number, values)):
        cells = [cell for _, cell in sorted(zip(map(float, values), cells, strict=True))]
    return np.array(cells, np.intp)


def is_ordered(design: Design, effect: FactorEffect, training: Training) -> bool:
    """Levels have an order if they are bands, numbers or flags, or if it was declared."""
    levels = levels_of(design, effect)
    chained = [levels[cell] for cell in chained_cells(design, effect)]
    if set(chained) <= set(FLAG_LEVELS) or all(map(is_number, chained)):
        return True
    name = effect.factors[0]
    if derived := design.derivation.by_column.get(name):
        calls = _nested_calls(derived.definition)
        outermost = next((call for call in calls if call.function not in _KEEP_ORDER or _lists_levels(call)), None)
        if outermost is not None:
            has_intervals = all(map(_INTERVAL.fullmatch, chained))
            return outermost.function in ("cut", "band") or _lists_levels(outermost) or has_intervals
        if not calls or not isinstance(calls[-1].arguments[0].value, Name):
            return False
    readings = (training.rows.readings[source] for source in design.derivation.sources_of([name]))
    return all(reading.kind == "date" or reading.order for reading in readings)


def require_rising(design: Design, effect: Effect, name: str) -> None:
    """A raw column stands for its term only if that rises with it, as log(x) does and 1 / x does not."""
    derived = design.derivation.by_column.get(effect.columns[0])
    if derived is None or name not in derived.sources:
        return
    calls = _nested_calls(derived.definition)
    innermost = calls[-1].arguments[0].value if calls else parse_expression(derived.definition)
    is_the_column = isinstance(innermost, Name) and innermost.name == name
    if not is_the_column or any(call.function.removeprefix("np.") not in _RISING for call in calls):
        raise ParameterError(
            f"monotone names {quote(name)}, but its term {quote(derived.name)} may not rise with it. Name that term."
        )


def _nested_calls(definition: str) -> list[Call]:
    """Return the outermost call, the call that is its first argument, and so on."""
    calls = []
    node = parse_expression(definition)
    while isinstance(node, Call) and node.arguments:
        calls.append(node)
        node = node.arguments[0].value
    return calls


def _lists_levels(call: Call) -> bool:
    given = [argument.name for argument in call.arguments[1:]]
    return call.function == "factor" and ("levels" in given or given[:1] == [None])
