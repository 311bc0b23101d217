"""From derived values to what terms read: numbers and codes, with the missing ones filled in."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.evaluation import evaluate
from linkfit_scorer.expressions.logic import both, choose, either, negated
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.expressions.tables import look_up
from linkfit_scorer.model.columns import Categorical, Column
from linkfit_scorer.model.derivation import IS_MISSING, VALUE, Derivation, Derived, Parts


class Imputed(NamedTuple):
    values: dict[str, Value]  # by column
    is_skipped: Value  # The row gets no prediction.
    is_invalid: dict[str, Value]  # by the name of each expression that can be
    is_unseen: dict[str, Value]  # by each column that can have a level which no training row had


def imputed(derivation: Derivation, columns: Sequence[Column], parts: Parts) -> Imputed:
    """Record these derived columns. An invalid value is never imputed: its row is skipped."""
    needed = dict.fromkeys(derivation.by_column[column.name] for column in columns)
    outputs = {derived: evaluate(derived.graph, parts) for derived in needed}
    values = {}
    unseen = {}
    reasons_to_skip = []
    for column in columns:
        derived = derivation.by_column[column.name]
        is_missing, is_invalid, *by_column = outputs[derived]
        value = by_column[derived.columns.index(column.name)]
        if isinstance(column, Categorical):
            value, is_unseen = _recoded(value, derived, column)
            unseen[column.name] = both(is_unseen, negated(either(is_missing, is_invalid)))
            values[column.name] = choose(is_missing, float(column.fallback), value)
            skips = column.skip_missing
        else:
            skips = math.isnan(column.fill)
            values[column.name] = choose(is_missing, 0.0 if skips else column.fill, value)
        reasons_to_skip.append(both(skips, is_missing))
    invalid = {derived.name: is_invalid for derived, (_, is_invalid, *_) in outputs.items()}
    is_skipped = either(*reasons_to_skip, *invalid.values())
    return Imputed(values, is_skipped, _possible(invalid), _possible(unseen))


def _recoded(code: Value, derived: Derived, column: Categorical) -> tuple[Value, Value]:
    """Return the code among the levels that training saw, and whether there is none."""
    if derived.levels == column.levels and _is_always_a_level(derived):
        return code, False
    seen = {level: position for position, level in enumerate(column.levels)}
    codes = np.array([seen.get(level, column.fallback) for level in derived.levels], float)
    is_unseen = np.array([level not in seen for level in derived.levels], float)
    return look_up(codes, code), look_up(is_unseen, code) > 0


def _is_always_a_level(derived: Derived) -> bool:
    """Whether its last operation shows that, so that no look-up need keep it within the tables of terms."""
    node = derived.graph.nodes[derived.graph.outputs[-1]]
    if node.operation is Operation.LOOK_UP:
        return bool(np.isin(node.attribute, np.arange(len(derived.levels))).all())
    return node.operation is Operation.INTERVAL and len(node.attribute) < len(derived.levels)


def _possible(conditions: dict[str, Value]) -> dict[str, Value]:
    return {name: condition for name, condition in conditions.items() if either(condition) is not False}


def recorded_parts(recorder: Recorder, derivation: Derivation) -> Parts:
    keys = [(column.name, part) for column in derivation.inputs for part in (VALUE, IS_MISSING)]
    return {key: recorder.input(key) for key in keys}
