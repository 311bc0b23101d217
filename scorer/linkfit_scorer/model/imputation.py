"""From derived values to what terms read: numbers and codes, with the missing ones filled in."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.evaluation import evaluate
from linkfit_scorer.expressions.logic import both, choose, either, negated
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.program import Program
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.expressions.tables import look_up
from linkfit_scorer.model.columns import Array, Categorical, Column, Encoded
from linkfit_scorer.model.derivation import IS_MISSING, VALUE, Derivation, Derived, Parts, parts_of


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


class DerivedRows(NamedTuple):
    values: dict[str, Array]
    skipped: Array | None
    invalid: dict[str, int]  # rows by expression
    unseen: dict[str, Array]  # a mask of the rows, by each column that has any


class Deriver:
    """Computes some derived columns of a model with NumPy."""

    def __init__(self, derivation: Derivation, columns: Sequence[Column]) -> None:
        recorder = Recorder()
        result = imputed(derivation, columns, recorded_parts(recorder, derivation))
        conditions = [result.is_skipped, *result.is_invalid.values(), *result.is_unseen.values()]
        self._program = Program(recorder.graph([*result.values.values(), *conditions]))
        self._dtypes: list[type] = [np.intp if isinstance(column, Categorical) else np.float64 for column in columns]
        self._dtypes += [np.bool_] * len(conditions)
        self._columns = list(result.values)
        self._may_be_invalid = list(result.is_invalid)
        self._may_be_unseen = list(result.is_unseen)

    def __call__(self, raw: Mapping[str, Encoded], count: int) -> DerivedRows:
        parts = parts_of(raw)
        if count == 1:
            results = self._program.on_one_row(parts)
            if not any(results[len(self._columns) :]):  # The usual row has nothing to report, and needs no masks.
                by_column = zip(self._columns, results, self._dtypes, strict=False)
                return DerivedRows({name: np.array([value], dtype) for name, value, dtype in by_column}, None, {}, {})
        outputs = self._program.on_rows(parts, self._dtypes, count)
        values = dict(zip(self._columns, outputs, strict=False))
        is_skipped, *conditions = outputs[len(values) :]
        unseen_masks = zip(self._may_be_unseen, conditions[len(self._may_be_invalid) :], strict=True)
        unseen = {name: mask for name, mask in unseen_masks if np.count_nonzero(mask)}
        if not np.count_nonzero(is_skipped):
            return DerivedRows(values, None, {}, unseen)
        counts = (int(np.count_nonzero(mask)) for mask in conditions)
        invalid = {name: count for name, count in zip(self._may_be_invalid, counts, strict=False) if count}
        return DerivedRows(values, is_skipped, invalid, unseen)
