"""Computes a model's derived columns with NumPy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.program import Program
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.model.columns import Array, Categorical, Column, Encoded, Numeric
from linkfit_scorer.model.derivation import Derivation, Derived, parts_of
from linkfit_scorer.model.imputation import imputed, recorded_parts

_FEWEST_WHOLE = 10  # steps of a curve that is tabulated at whole numbers
_MOST_WHOLE = 200


class Evaluated(NamedTuple):
    values: dict[str, Array]
    skipped: Array | None
    invalid: dict[str, int]  # rows by expression
    unseen: dict[str, Array]  # a mask of the rows, by each column that has any


class Evaluator:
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

    def __call__(self, raw: Mapping[str, Encoded], count: int) -> Evaluated:
        parts = parts_of(raw)
        if count == 1:
            results = self._program.on_one_row(parts)
            if not any(results[len(self._columns) :]):  # The usual row has nothing to report, and needs no masks.
                by_column = zip(self._columns, results, self._dtypes, strict=False)
                return Evaluated({name: np.array([value], dtype) for name, value, dtype in by_column}, None, {}, {})
        outputs = self._program.on_rows(parts, self._dtypes, count)
        values = dict(zip(self._columns, outputs, strict=False))
        is_skipped, *conditions = outputs[len(values) :]
        unseen_masks = zip(self._may_be_unseen, conditions[len(self._may_be_invalid) :], strict=True)
        unseen = {name: mask for name, mask in unseen_masks if np.count_nonzero(mask)}
        if not np.count_nonzero(is_skipped):
            return Evaluated(values, None, {}, unseen)
        counts = (int(np.count_nonzero(mask)) for mask in conditions)
        invalid = {name: count for name, count in zip(self._may_be_invalid, counts, strict=False) if count}
        return Evaluated(values, is_skipped, invalid, unseen)


def tabulated(derivation: Derivation, derived: Derived, points: int) -> tuple[Array, dict[str, Array]]:
    """Return raw values across the training range of an expression's one source, and its columns where it has any.

    They are the whole numbers, if the range runs between two of those and is of a middling length.
    """
    (source,) = derived.sources
    lowest, highest = derivation.ranges[source]
    is_whole = lowest.is_integer() and highest.is_integer() and _FEWEST_WHOLE <= highest - lowest <= _MOST_WHOLE
    grid = np.arange(lowest, highest + 1) if is_whole else np.linspace(lowest, highest, points)
    result = Evaluator(derivation, list(map(Numeric, derived.columns)))({source: Encoded(grid)}, len(grid))
    has_value = slice(None) if result.skipped is None else ~result.skipped
    return grid[has_value], {name: values[has_value] for name, values in result.values.items()}
