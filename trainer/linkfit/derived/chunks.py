"""Adds derived columns to chunks of rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import INVALID, Roles
from linkfit.data.chunk import Cells, Chunk, Factor, is_missing, small_codes
from linkfit.data.evidence import Reading
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.expressions.program import Program
from linkfit_scorer.model.columns import MISSING, Coded, Column
from linkfit_scorer.model.derivation import Derivation, Derived, Parts, parts_of
from linkfit_scorer.names import quote


class Derivations(NamedTuple):
    of_predictors: Derivation = Derivation()  # and of the offset and the groups, which scoring needs too
    of_roles: Derivation = Derivation()  # of the response, the weights, the folds and the clusters


def with_derived_roles(chunks: Shards[Chunk], derivation: Derivation, weights: str | None) -> Shards[Chunk]:
    """Add a derived response, weights, folds or clusters. They must be valid in every row that has a weight."""
    return chunks.map(partial(ColumnAdder(derivation).refusing_invalid, weights=weights)) if derivation else chunks


def can_weigh(derivation: Derivation, roles: Roles, is_present: Callable[[str], bool]) -> bool:
    """Whether other rows are to be weighted. They may lack the weights, unless those hold the trials of cbind()."""
    sources = derivation.sources_of([roles.weights] if roles.weights else [])
    hold_trials = not set(sources).isdisjoint(derivation.sources_of([roles.y]))
    return hold_trials or all(map(is_present, sources))


def held_out_with_derived(chunks: Shards[Chunk], derivation: Derivation, what: str) -> Shards[Chunk]:
    """Add derived predictors to rows that a model is measured on. A row in which one is invalid will be left out."""
    if not derivation:
        return chunks
    chunks = chunks.map(ColumnAdder(derivation).marking_invalid)
    if count := chunks.sum(_invalid_count):
        warn(f"{count:,} of {what} are left out, since a derived column is invalid in them, as log(0) is.")
    return chunks


def _invalid_count(chunk: Chunk) -> int:
    return int(np.count_nonzero(np.asarray(chunk.columns[INVALID])))


def raw_parts(columns: Iterable[Column], chunk: Chunk) -> Parts:
    return parts_of({column.name: column.encode(chunk.columns[column.name], chunk.first_row) for column in columns})


def readings_of(derivation: Derivation) -> dict[str, Reading]:
    return {
        name: Reading("categorical", order=derived.levels) if derived.levels else Reading("numeric")
        for name, derived in derivation.by_column.items()
    }


@dataclass(frozen=True, eq=False)
class ColumnAdder:
    """A function of a chunk. A missing result is held as a raw column's would be."""

    derivation: Derivation

    def marking_invalid(self, chunk: Chunk) -> Chunk:
        """Mark the rows with an invalid result, so that `usable` leaves them out."""
        columns, invalid = self._computed(chunk)
        columns[INVALID] = np.any([np.zeros(chunk.count, bool), *invalid.values()], axis=0)
        return chunk.having(columns)

    def refusing_invalid(self, chunk: Chunk, complete: tuple[str, ...] = (), weights: str | None = None) -> Chunk:
        """Raise an error for an invalid result, unless its row lacks a `complete` column or a weight above 0."""
        columns, invalid = self._computed(chunk)
        chunk = chunk.having(columns)
        for derived, is_at_fault in invalid.items():
            for name in filter(chunk.columns.__contains__, complete):
                is_at_fault &= ~is_missing(chunk.columns[name])
            if weights is not None and weights not in derived.columns:
                is_at_fault &= np.asarray(chunk.columns[weights]) > 0
            if is_at_fault.any():
                raise _invalid_error(derived, chunk, int(is_at_fault.argmax()))
        return chunk

    def _computed(self, chunk: Chunk) -> tuple[dict[str, Cells], dict[Derived, Array]]:
        parts = raw_parts(self.derivation.inputs, chunk)
        columns: dict[str, Cells] = {}
        invalid = {}
        for derived, program in zip(self.derivation.derived, self._programs, strict=True):
            dtype = small_codes(np.zeros(0), derived.levels).dtype if derived.levels else np.float64
            dtypes = [np.bool_, np.bool_, *[dtype] * len(derived.columns)]
            is_absent, is_invalid, *by_column = program.on_rows(parts, dtypes, chunk.count)
            if is_invalid.any():
                invalid[derived] = is_invalid
                is_absent &= ~is_invalid
            for name, values in zip(derived.columns, by_column, strict=True):
                if is_absent.any():
                    values[is_absent] = MISSING if derived.levels else np.nan
                columns[name] = Factor(values, derived.levels) if derived.levels else values
        return columns, invalid

    @cached_property
    def _programs(self) -> list[Program]:
        return [Program(derived.graph) for derived in self.derivation.derived]


def _invalid_error(derived: Derived, chunk: Chunk, row: int) -> DataError:
    values = " and ".join(f"{quote(name)} is {_shown(chunk.columns[name], row)}" for name in derived.sources[:4])
    if derived.definition.startswith("cbind("):
        reason = "A count cannot be negative. Correct the row, or leave it out."
    elif derived.levels:
        reason = "That may be outside its breaks or its listed levels. Widen those, or leave such rows out."
    else:
        reason = "It has no finite value there. Leave such rows out, or guard it with ifelse() or pmax()."
    return DataError(f"{quote(derived.title)} is invalid in row {chunk.number_of(row)}, where {values}. {reason}")


def _shown(cells: Cells, row: int) -> str:
    if is_missing(cells)[row]:
        return "missing"
    return quote(cells.levels[cells.codes[row]]) if isinstance(cells, Coded) else str(cells[row])
