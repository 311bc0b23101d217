"""The training rows, as a transform learns from them. They stay in their shards."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.quantiles import Weighted
from linkfit.data.chunk import Chunk, as_floats
from linkfit.derived.chunks import raw_parts
from linkfit.derived.notation import in_r
from linkfit.derived.values import Gaps, Levels, Misuse, Number
from linkfit.engine.executors.base import Shards
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.program import Program
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Categorical, Column
from linkfit_scorer.names import quote, suggestion


@dataclass
class Notes:
    """What the functions of one expression find out, besides its value."""

    call: str = ""  # the text of the call that is being recorded
    learned: list[str] = field(default_factory=list)  # sentences for people
    has_read_rows: bool = False  # Each fold must then record the expression anew.
    absent_levels: dict[str, set[str]] = field(default_factory=dict)  # that it names, by raw column
    lumped: set[str] = field(default_factory=set)  # the raw columns whose unseen levels it gives a level

    def keep(self, **learned: float | str | Iterable[float | str]) -> None:
        """Note what the current call has learned."""
        values = (f"{name} = {in_r(value)}" for name, value in learned.items())
        self.learned.append(f"{self.call} has {', '.join(values)}")


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """One serves one expression."""

    chunks: Shards[Chunk]
    inputs: dict[str, Column]
    weights: str | None
    is_fold: bool  # A fold's rows may lack a level that the expression names.
    recorder: Recorder = field(default_factory=Recorder)
    notes: Notes = field(default_factory=Notes)

    def values_of(self, x: Number) -> Shards[Array]:
        """Return the values in the rows that have one."""
        return self.weighted_values_of(x, is_weighted=False).map(_values)

    def weighted_values_of(self, x: Number, is_weighted: bool = True) -> Shards[Weighted]:
        if x.is_constant:
            raise Misuse("needs a column, not a constant")
        shards = self.chunks.map(self._reader(x.value, x.gaps, np.float64, is_weighted))
        if not shards.sum(_count):
            raise Misuse("has no value in any training row")
        return shards

    def level_weights(self, factor: Levels) -> Array:
        read = self._reader(factor.code, factor.gaps, np.intp, is_weighted=True)
        return self.chunks.sum(partial(_level_weights, read, len(factor.levels)))

    def levels_named(self, factor: Levels, values: Iterable[Any]) -> list[str]:
        """Return the factor's own spelling of each value. One that a raw column lacks is noted, and left out."""
        known = factor.known
        spelled = list(map(level_name, values))
        found = []
        for name, code in zip(spelled, Categorical("", tuple(known)).codes(spelled).tolist(), strict=True):
            if code >= 0:
                found.append(known[code])
            elif factor.source is not None:
                self.notes.absent_levels.setdefault(factor.source, set()).add(name)
            elif not self.is_fold:
                raise Misuse(f"names {quote(name)}, which is not a level. {suggestion(name, known).rstrip('.')}")
        return found

    def _reader(self, value: Value, gaps: Gaps, dtype: type, is_weighted: bool) -> "partial[Weighted]":
        self.notes.has_read_rows = True
        graph = self.recorder.graph([value, gaps.has_no_value])
        columns = [self.inputs[name] for name in dict.fromkeys(name for name, _ in graph.input_keys)]
        return partial(_present, Program(graph), columns, dtype, self.weights if is_weighted else None)


def _present(
    program: Program, columns: Sequence[Column], dtype: type, weights_name: str | None, chunk: Chunk
) -> Weighted:
    values, is_absent = program.on_rows(raw_parts(columns, chunk), [dtype, np.bool_], chunk.count)
    weights = None if weights_name is None else as_floats(chunk.columns[weights_name])
    if not is_absent.any():
        return Weighted(values, weights)
    return Weighted(values[~is_absent], None if weights is None else weights[~is_absent])


def _values(shard: Weighted) -> Array:
    return shard.values


def _count(shard: Weighted) -> int:
    return len(shard.values)


def _level_weights(read: "partial[Weighted]", size: int, chunk: Chunk) -> Array:
    return np.bincount(*read(chunk), minlength=size).astype(float)
