"""What an expression can stand for while it is recorded: numbers, conditions, levels, a basis, or constants.

Each holds symbols, or plain numbers if it is the same in every row. A row that is missing or invalid still holds a
harmless value, and its `Gaps` say that this is so.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.logic import both, choose, either, negated
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.recording import Symbol
from linkfit_scorer.expressions.tables import look_up
from linkfit_scorer.model.derivation import UNSEEN_LEVEL

LARGEST = 1e300  # A result of this size or more counts as infinite.
FLAG_LEVELS = ("False", "True")


class Misuse(Exception):
    """A function or an operator was given what it cannot take. The compiler adds where that was."""


class Gaps(NamedTuple):
    """The rows that have no value."""

    is_missing: Value = False
    is_invalid: Value = False  # as is log(0)

    @property
    def has_no_value(self) -> Value:
        """Missing or invalid."""
        return either(self.is_missing, self.is_invalid)

    def invalid_where(self, condition: Value) -> "Gaps":
        """What a missing row holds is only a stand-in, so it is never at fault."""
        return Gaps(self.is_missing, either(self.is_invalid, both(condition, negated(self.is_missing))))

    def only_where(self, condition: Value) -> "Gaps":
        return Gaps(both(self.is_missing, condition), both(self.is_invalid, condition))


def joined(*gaps: Gaps) -> Gaps:
    return Gaps(either(*(one.is_missing for one in gaps)), either(*(one.is_invalid for one in gaps)))


@dataclass(frozen=True, eq=False)
class Number:
    value: Value
    gaps: Gaps = field(default_factory=Gaps)
    may_overflow: bool = False  # Arithmetic leaves the check to whatever reads its result.
    is_date: bool = False  # It then counts days since 1970.

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.value, Symbol)

    def finite(self) -> "Number":
        """Return it with the rows that overflowed marked invalid."""
        if not self.may_overflow:
            return self
        is_finite = abs(self.value) < LARGEST
        return Number(choose(is_finite, self.value, 0.0), self.gaps.invalid_where(negated(is_finite)))


NA = Number(0.0, Gaps(is_missing=True))


@dataclass(frozen=True, eq=False)
class Condition:
    holds: Value
    gaps: Gaps = field(default_factory=Gaps)

    @property
    def indicator(self) -> Value:
        return choose(self.holds, 1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Levels:
    code: Value  # a position in `levels`
    levels: tuple[str, ...]  # The last may be UNSEEN_LEVEL.
    gaps: Gaps = field(default_factory=Gaps)
    source: str | None = None  # the raw column, if this is just that
    reference: str | None = None  # the level that is to get no coefficient, if the user chose one

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.code, Symbol)

    @property
    def known(self) -> list[str]:
        return [level for level in self.levels if level != UNSEEN_LEVEL]

    @property
    def is_flag(self) -> bool:
        return bool(self.known) and set(self.known) <= set(FLAG_LEVELS)

    def looked_up(self, by_level: Sequence[float]) -> Value:
        return look_up(np.array(by_level, float), self.code)

    def code_among(self, levels: Sequence[str], renamed: Mapping[str, str] | None = None) -> Value:
        """Return the code in another list, which holds each of its levels, or the new name of that level."""
        position = {level: code for code, level in enumerate(levels)}
        codes = [position[(renamed or {}).get(level, level)] for level in self.levels]
        return self.code if codes == list(range(len(codes))) else self.looked_up(codes)

    def regrouped(self, levels: Sequence[str], renamed: Mapping[str, str] | None = None) -> "Levels":
        return Levels(self.code_among(levels, renamed), tuple(levels), self.gaps)


def unseen_last(levels: Sequence[str]) -> tuple[str, ...]:
    """Return the distinct levels in their order, except that the unseen one comes last."""
    return tuple(sorted(dict.fromkeys(levels), key=lambda level: level == UNSEEN_LEVEL))


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns of numbers, which enter a model together."""

    columns: list[Value]
    gaps: Gaps


@dataclass(frozen=True, eq=False)
class Constants:
    """R's c(...). None is NA."""

    values: tuple[float | str | bool | None, ...]


Result = Number | Condition | Levels | Basis | Constants
