"""`monotone`, `fixed` and `linear_constraints` as rows of linear constraints on beta."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.fitting.structure.chains import chained_cells, named_effects, require_rising
from linkfit.fitting.structure.names import located
from linkfit.parameters import GLMParams
from linkfit.penalties.linear import LinearConstraints
from linkfit.progress import warn
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

_FRAME_COLUMNS = ("names", "values", "types", "constraint_numbers")
_CONSTANT = "constant"
_LOWEST_BY_TYPE = {"equal": 0.0, "lessthanequal": -math.inf}  # The highest is 0 for both.


def structure_rows(design: Design, params: GLMParams, specification: Specification) -> LinearConstraints:
    parts = [
        *_monotone(design, params, specification),
        *_fixed(design, params, specification),
        *_from_frame(design, params.linear_constraints, specification),
    ]
    return sum(parts, start=LinearConstraints.none(len(design.names)))


def coefficient_rows(design: Design, columns: Array) -> Array:
    """Return the user's coefficients as combinations of beta, in which a level is the sum of its steps."""
    rows = design.coefficient_rows(columns)
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, SteppedFactor):
            rows[:, span] = rows[:, span] @ effect.to_levels
    return rows


def constraints_of(matrix: Array, lower: Vector | float, upper: Vector | float, name: str) -> LinearConstraints:
    zeros = np.zeros(len(matrix))
    return LinearConstraints(matrix, lower + zeros, upper + zeros, np.full(len(matrix), name, object))


def _monotone(design: Design, params: GLMParams, specification: Specification) -> Iterator[LinearConstraints]:
    """A smooth needs no rows, since it was given a monotone basis."""
    for name, effect in named_effects(design, params.monotone, "monotone", specification.is_fold).items():
        require_rising(design, effect, name)
        is_rising = params.monotone[name] == "up"
        if isinstance(effect, NumericEffect | FactorEffect):
            rises = _rises(design, effect)
            yield constraints_of(rises if is_rising else -rises, 0.0, math.inf, f"monotone {name}")
        elif getattr(effect, "bound_side", 0) != (1 if is_rising else -1):
            raise UnsupportedError(f"monotone names {quote(name)}, but only a smooth of one column can be monotone.")


def _rises(design: Design, effect: Effect) -> Array:
    """Return a number's slope, or each level's coefficient less that of the level before it."""
    span = design.spans[design.effects.index(effect)]
    coefficients = coefficient_rows(design, np.arange(span.start, span.stop))
    if not isinstance(effect, FactorEffect):
        return coefficients
    by_level = effect.by_level if isinstance(effect, SteppedFactor) else effect
    of_cells = np.zeros((len(effect.cells), len(design.names)))
    of_cells[by_level.coding[0]] = coefficients
    return np.diff(of_cells[chained_cells(design, effect)], axis=0)


def _fixed(design: Design, params: GLMParams, specification: Specification) -> Iterator[LinearConstraints]:
    """A coefficient's own name overrules its term's."""
    values: dict[int, float] = {}
    for columns, value in located(design, params.fixed.items(), "fixed", specification):
        values |= dict.fromkeys(columns.tolist(), value)
    for column, value in values.items():
        name = design.names[column]
        if design.is_smooth[column] or (column == 0 and not design.has_intercept):
            raise ParameterError(f"fixed names {quote(name)}, which is a smooth's, or is not in the model.")
        yield constraints_of(coefficient_rows(design, np.array([column])), value, value, f"fixed {name}")


class _Entry(NamedTuple):
    name: str
    value: float
    kind: str


def _from_frame(
    design: Design, frame: dict[str, list[Any]] | None, specification: Specification
) -> Iterator[LinearConstraints]:
    """For each number, sum(value * coefficient) + constant is 0, or at most 0."""
    for number, entries in _entries_by_number(frame).items() if frame else ():
        name = f"linear constraint {number}"
        kinds = {entry.kind for entry in entries}
        if len(kinds) > 1 or not kinds <= _LOWEST_BY_TYPE.keys():
            raise ParameterError(f'The rows of {name} need one type, "Equal" or "LessThanEqual".')
        constant = sum(entry.value for entry in entries if entry.name.lower() == _CONSTANT)
        named = [(entry.name, entry.value) for entry in entries if entry.name.lower() != _CONSTANT]
        found = located(design, named, "linear_constraints", specification)
        if len(found) < len(named):
            warn(f"A fold is fitted without {name}, since its rows lack a level that the constraint names.")
            continue
        if any(len(columns) > 1 for columns, _ in found):
            raise ParameterError(f"{name} names a term with several coefficients. Name each of those.")
        row = np.zeros((1, len(design.names)))
        for columns, value in found:
            row += value * coefficient_rows(design, columns)
        yield constraints_of(row, _LOWEST_BY_TYPE[kinds.pop()] - constant, -constant, name)


def _entries_by_number(frame: dict[str, list[Any]]) -> dict[str, list[_Entry]]:
    form = f"linear_constraints needs the columns {listing(_FRAME_COLUMNS)}, of one length, with finite values."
    if frame.keys() != set(_FRAME_COLUMNS):
        raise ParameterError(form)
    by_number: dict[str, list[_Entry]] = {}
    try:
        for name, value, kind, number in zip(*(frame[column] for column in _FRAME_COLUMNS), strict=True):
            if not math.isfinite(float(value) + float(number)):
                raise ValueError
            by_number.setdefault(f"{float(number):g}", []).append(_Entry(str(name), float(value), str(kind).lower()))
    except (TypeError, ValueError):
        raise ParameterError(form) from None
    return by_number
