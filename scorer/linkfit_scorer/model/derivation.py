"""Derived columns: what a model computes from its raw inputs, before any term reads them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from linkfit_scorer.expressions.graph import Graph
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.model.columns import Categorical, Column, Encoded

# The two parts of a raw input. A graph's key for one is (column name, part).
VALUE = "value"  # a number, or 0 if it is missing; or a level's code, or one past the last if it is missing or unseen
IS_MISSING = "is_missing"
Parts = Mapping[tuple[str, str], Value]

UNSEEN_LEVEL = ""  # It stands among derived levels for a raw level that training did not see.
MOST_NODES = 100_000  # in the graph of one expression


@dataclass(frozen=True, eq=False)
class Derived:
    """One expression. Its graph gives whether the result is missing, whether it is invalid, and each column's value.

    No operation of the graph ever leaves its domain, so that every target computes the same without a NaN.
    """

    name: str
    definition: str  # as the user typed it
    columns: tuple[str, ...]  # Only a basis, such as a polynomial's, has several.
    graph: Graph
    levels: tuple[str, ...] = ()  # If there are any, the value is a position among them.
    learned: tuple[str, ...] = ()  # sentences that say what it took from the training rows

    @property
    def title(self) -> str:
        """Its name, with its definition where that says more."""
        is_named_as_typed = f"{self.definition},".startswith(f"{self.name},")
        return self.definition if is_named_as_typed else f"{self.name} = {self.definition}"

    @cached_property
    def sources(self) -> tuple[str, ...]:
        """The raw columns that it reads."""
        return tuple(dict.fromkeys(name for name, _ in self.graph.input_keys))


@dataclass(frozen=True, eq=False)
class Derivation:
    inputs: tuple[Column, ...] = ()  # These are raw, so nothing is imputed in them.
    derived: tuple[Derived, ...] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of each numeric input, in training
    lumped: frozenset[str] = frozenset()  # the inputs in which an unseen level is expected, and so is not reported

    def __bool__(self) -> bool:
        return bool(self.derived)

    @cached_property
    def by_column(self) -> dict[str, Derived]:
        return {name: one for one in self.derived for name in one.columns}

    @cached_property
    def inputs_by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.inputs}

    def sources_of(self, names: Iterable[str]) -> list[str]:
        """Return the raw columns behind these columns, each once."""
        sources = (self.by_column[name].sources if name in self.by_column else (name,) for name in names)
        return list(dict.fromkeys(source for of_column in sources for source in of_column))

    def of_one_raw_number(self, column: str) -> Derived | None:
        """Return the column's expression, if it is derived from just one raw column, which holds numbers."""
        derived = self.by_column.get(column)
        return derived if derived and len(derived.sources) == 1 and derived.sources[0] in self.ranges else None

    def only(self, names: Collection[str | None]) -> "Derivation":
        """Return the part that these columns need."""
        derived = tuple(one for one in self.derived if any(name in names for name in one.columns))
        sources = {name for one in derived for name in one.sources}
        inputs = tuple(column for column in self.inputs if column.name in sources)
        ranges = {name: ends for name, ends in self.ranges.items() if name in sources}
        return Derivation(inputs, derived, ranges, self.lumped & sources)

    def with_unchanged_inputs(self, names: Collection[str | None]) -> "Derivation":
        """Add, unchanged, those of its inputs that terms read too. Each raw column is then read in one way only."""
        unchanged = [_unchanged(column) for column in self.inputs if column.name in names]
        lumped = self.lumped.difference(one.name for one in unchanged)
        return replace(self, derived=(*self.derived, *unchanged), lumped=lumped)


def parts_of(encoded: Mapping[str, Encoded]) -> Parts:
    """Return the inputs of derived columns' graphs, from the raw columns as they were read."""
    parts: dict[tuple[str, str], Value] = {}
    for name, column in encoded.items():
        parts[name, VALUE] = column.values
        parts[name, IS_MISSING] = np.False_ if column.skipped is None else column.skipped
    return parts


def levels_with_unseen(column: Categorical) -> tuple[str, ...]:
    return (*column.levels, UNSEEN_LEVEL)


def _unchanged(column: Column) -> Derived:
    recorder = Recorder()
    name = column.name
    graph = recorder.graph([recorder.input((name, IS_MISSING)), False, recorder.input((name, VALUE))])
    levels = levels_with_unseen(column) if isinstance(column, Categorical) else ()
    return Derived(name, name, (name,), graph, levels)
