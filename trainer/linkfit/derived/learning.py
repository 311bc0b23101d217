"""Learns a derivation from the training rows: first its raw inputs, and then each expression."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkfit.columns.inputs import raw_input
from linkfit.columns.roles import refuse
from linkfit.data.chunk import Chunk, as_floats
from linkfit.data.convert import in_level_order
from linkfit.data.evidence import Reading
from linkfit.derived.compiler import Compiler, Use
from linkfit.derived.functions.catalog import bound_arguments
from linkfit.derived.syntax import Call, Expression, Name, children, names_in
from linkfit.derived.training import Notes, TrainingRows
from linkfit.derived.values import FLAG_LEVELS, Levels
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.columns import Categorical, Coded, Column
from linkfit_scorer.model.derivation import Derivation, Derived
from linkfit_scorer.names import listing, quote, suggestion

Definitions = Mapping[str, Expression]  # of derived columns, by name; one may read another


def columns_needed(definitions: Definitions, names: Iterable[str]) -> list[str]:
    """Return these columns, and all that they read in turn."""
    found: dict[str, None] = {}
    waiting = list(names)[::-1]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found[name] = None
            waiting += reversed(names_in(definitions[name])) if name in definitions else []
    return list(found)


def raw_columns(definitions: Definitions, names: Iterable[str]) -> list[str]:
    return [name for name in columns_needed(definitions, names) if name not in definitions]


def tied_to(definitions: Definitions, response: Iterable[str], candidates: Iterable[str]) -> set[str]:
    """Return the candidates that share a raw column with the response. As predictors they would give it away."""
    behind = set(raw_columns(definitions, response))
    derived = (name for name in candidates if name in definitions)
    return behind | {name for name in derived if not behind.isdisjoint(raw_columns(definitions, [name]))}


def read_as_values(expressions: Iterable[Expression]) -> set[str]:
    """Return the columns that are read anywhere but as the factor that a function, such as lump(), asks for."""
    names = set()
    for expression in expressions:
        if isinstance(expression, Name):
            names.add(expression.name)
        elif isinstance(expression, Call):
            arguments = bound_arguments(expression)
            others = [one.value for one in arguments if not (one.annotation is Levels and isinstance(one.value, Name))]
            names |= read_as_values(others)
        else:
            names |= read_as_values(children(expression))
    return names


class Learned(NamedTuple):
    derivation: Derivation
    references: dict[str, str]  # the reference levels that expressions chose, by column
    has_read_rows: bool  # Other rows may then give another derivation.


@dataclass(frozen=True, eq=False)
class Learner:
    definitions: Definitions
    uses: Mapping[str, Use]  # the columns to derive
    readings: Mapping[str, Reading]
    weights: str | None = None

    def learn(self, chunks: Shards[Chunk]) -> Learned:
        if not self.uses:
            return Learned(Derivation(), {}, False)
        raw = self._survey(chunks)
        learned, absent_levels = self._compiled(chunks, raw, is_fold=False)
        if not absent_levels:
            return learned
        # Scoring may meet a level that an expression names and training lacks, so the inputs must know it.
        for name, levels in absent_levels.items():
            known = raw.inputs_by_name[name].levels  # type: ignore[union-attr]
            hint = suggestion(min(levels), known)
            warn(f"An expression names {listing(sorted(levels))}, which no training row has in {quote(name)}. {hint}")
        inputs = tuple(_with_levels(column, absent_levels.get(column.name, set())) for column in raw.inputs)
        return self._compiled(chunks, replace(raw, inputs=inputs), is_fold=False)[0]

    def learn_for_fold(self, chunks: Shards[Chunk], of_all_rows: Derivation) -> Derivation:
        """The fold reads the raw columns as all rows do. What its transforms learn is its own."""
        return self._compiled(chunks, of_all_rows, is_fold=True)[0].derivation

    def _compiled(self, chunks: Shards[Chunk], raw: Derivation, is_fold: bool) -> tuple[Learned, dict[str, set[str]]]:
        derived: list[Derived] = []
        references = {}
        absent_levels: dict[str, set[str]] = {}
        lumped = set[str]()
        otherwise_read = set[str]()
        has_read_rows = False
        for name, use in self.uses.items():
            notes = Notes(absent_levels=absent_levels)
            rows = TrainingRows(chunks, raw.inputs_by_name, self.weights, is_fold, notes=notes)
            one, reference = Compiler(rows, self.definitions).compiled(name, use)
            self._check_names(one, derived)
            derived.append(one)
            if reference is not None:
                references[name] = reference
            lumped |= notes.lumped
            otherwise_read |= set(one.sources) - notes.lumped
            has_read_rows |= notes.has_read_rows
        derivation = replace(raw, derived=tuple(derived), lumped=frozenset(lumped - otherwise_read))
        return Learned(derivation, references, has_read_rows), absent_levels

    def _check_names(self, new: Derived, earlier: list[Derived]) -> None:
        """The columns of a basis are named by number, so those of p are p1, p2 and so on."""
        if len(new.columns) == 1:
            return
        taken = {*self.definitions, *self.readings, *(name for one in earlier for name in one.columns)}
        if clashing := [name for name in new.columns if name in taken]:
            raise ParameterError(f"{quote(new.name)} makes the column {listing(clashing)}, which exists. Rename one.")

    def _survey(self, chunks: Shards[Chunk]) -> Derivation:
        """Return a derivation of just the raw inputs, with the levels and the ranges that the rows have."""
        names = raw_columns(self.definitions, list(self.uses))
        by_chunk = list(chunks.each(partial(_values_met, names=names)))
        inputs = []
        ranges = {}
        for name in names:
            reading = self.readings[name]
            met = set().union(*(of_chunk[name] for of_chunk in by_chunk))
            if not met:
                raise DataError(f"An expression reads {quote(name)}, but no usable training row has a value in it.")
            if reading.kind == "categorical":
                levels = FLAG_LEVELS if met <= set(FLAG_LEVELS) else in_level_order(met, reading.order)
                inputs.append(raw_input(name, reading, tuple(levels)))
            else:
                inputs.append(raw_input(name, reading))
                ranges[name] = (min(met), max(met))
        return Derivation(tuple(inputs), ranges=ranges)


def _values_met(chunk: Chunk, names: list[str]) -> dict[str, set[Any]]:
    """Return each factor's levels that some row has, and the least and the greatest of each column of numbers."""
    met = {}
    for name in names:
        cells = chunk.columns[name]
        if isinstance(cells, Coded):
            is_met = np.zeros(len(cells.levels) + 1, bool)  # The last entry takes the missing values.
            is_met[cells.codes] = True
            met[name] = {cells.levels[code] for code in np.flatnonzero(is_met[:-1]).tolist()}
        else:
            values = as_floats(cells)
            ends = {float(end.reduce(values, initial=math.nan)) for end in (np.fmin, np.fmax)}
            if any(map(math.isinf, ends)):
                refuse(chunk, name, np.isinf(values), "values must be finite. Correct it or make it missing")
            met[name] = set(filter(math.isfinite, ends))
    return met


def _with_levels(column: Column, more: set[str]) -> Column:
    return replace(column, levels=(*column.levels, *sorted(more))) if isinstance(column, Categorical) else column
