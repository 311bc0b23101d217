"""Opens and holds the rows that a fitted model is given, to be read as its training data was."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from linkfit.columns.roles import Roles
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.options import ReadOptions
from linkfit.data.source import Frame, Source
from linkfit.derived.chunks import WithDerived, held_out_with_derived, readings_of
from linkfit.engine.executors.base import Executor
from linkfit.results.booleans import hold_with_booleans
from linkfit.results.record import Record
from linkfit.terms.parametric.effects import SparseEffect
from linkfit_scorer.model.columns import Categorical, Column, Numeric
from linkfit_scorer.model.model import Model


def source_for(record: Record, frame: Any, options: ReadOptions | None = None) -> Source:
    return Source.of(frame, options, expected_columns(record), Conventions.stored(record.conventions))


def expected_columns(record: Record) -> list[str]:
    design = record.design
    return [*(column.name for column in record.model.inputs()), *design.role_derivation.sources_of([design.roles.y])]


def inputs_of(record: Record, offset: bool) -> dict[str, ReadAs]:
    return {column.name: read_as(column) for column in record.model.inputs(offset)}


def sparse_inputs(record: Record) -> tuple[str, ...]:
    return next((effect.columns for effect in record.design.effects if isinstance(effect, SparseEffect)), ())


def read_as(column: Column) -> ReadAs:
    if isinstance(column, Categorical):
        return ReadAs("categorical", frozenset(column.levels))
    return ReadAs("date" if column.is_date else "numeric")


def hold(
    source: Source,
    wanted: Mapping[str, ReadAs],
    executor: Executor,
    sparse: Collection[str] = (),
    model: Model | None = None,
) -> Frame:
    """Hold the wanted columns under those names, however the source spells them."""
    available = set(source.names)

    def spelling(name: str) -> str:
        if name in available:
            return name
        return model.find_input(name, source.names) if model else source.find(name)

    spellings = {name: spelling(name) for name in wanted}
    frame = hold_with_booleans(source, {spellings[name]: how for name, how in wanted.items()}, executor, sparse)
    if all(name == spelled for name, spelled in spellings.items()):
        return frame
    return replace(frame, chunks=frame.chunks.map(partial(_renamed, spellings)))


def _renamed(spellings: Mapping[str, str], chunk: Chunk) -> Chunk:
    """A column that stays sparse is not among the chunk's columns."""
    columns = {name: chunk.columns[spelled] for name, spelled in spellings.items() if spelled in chunk.columns}
    return replace(chunk, columns=columns)


def hold_with_response(
    record: Record, source: Source, executor: Executor, offset: bool = True, also: Mapping[str, ReadAs] = {}
) -> tuple[Frame, Roles]:
    """Hold the model's inputs and its response, and its weights if the source has them. Derived columns are added."""
    design = record.design
    trained = design.roles
    folded_names = {name.casefold() for name in source.names}
    weight_sources = design.role_derivation.sources_of([trained.weights] if trained.weights else [])
    has_weights = all(name.casefold() in folded_names for name in weight_sources)
    roles = Roles(trained.y, trained.weights if has_weights else None, trained.offset if offset else None)
    of_roles = design.role_derivation.only(roles.names)
    of_predictors = design.derivation.only({column.name for column in record.model.term_columns(offset)})

    response = Categorical(roles.y, design.classes) if design.classes else Numeric(roles.y)
    wanted = dict(also) | dict.fromkeys(roles.names, ReadAs("numeric"))
    wanted |= {column.name: read_as(column) for column in of_roles.inputs} | inputs_of(record, offset)
    wanted[roles.y] = read_as(response)
    readings = readings_of(of_roles) | readings_of(of_predictors)
    raw = {name: how for name, how in wanted.items() if name not in readings}
    frame = hold(source, raw, executor, sparse_inputs(record), record.model)

    chunks = frame.chunks
    if of_roles:
        chunks = chunks.map(partial(WithDerived(of_roles).refusing_invalid, weights=roles.weights))
    chunks = held_out_with_derived(chunks, of_predictors, "the rows")
    return replace(frame, chunks=chunks, readings=frame.readings | readings), roles
