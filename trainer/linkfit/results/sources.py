"""Opens and holds the rows that a fitted model is given, to be read as its training data was."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from linkfit.arrays import Array
from linkfit.columns.roles import Roles
from linkfit.data.chunk import Chunk, ReadAs, as_floats
from linkfit.data.conventions import Conventions
from linkfit.data.options import ReadOptions
from linkfit.data.source import Frame, Source
from linkfit.derived.chunks import ColumnAdder, can_weigh, held_out_with_derived, readings_of, with_derived_roles
from linkfit.engine.executors.base import Executor, Shards
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.results.booleans import hold_with_booleans
from linkfit.results.record import Record
from linkfit.terms.parametric.effects import SparseEffect
from linkfit_scorer.model.columns import Categorical, Coded, Column, Numeric
from linkfit_scorer.model.model import Model, unmatched_warning

_OF_EXECUTORS = ("client", "threads", "memory_limit")


def source_for(record: Record, frame: Any, options: ReadOptions | None = None) -> Source:
    return Source.of(frame, options, expected_columns(record), Conventions.stored(record.conventions))


class OpenRows(NamedTuple):
    source: Source
    executor: Executor


def open_rows(record: Record, frame: Any, options: Mapping[str, Any]) -> OpenRows:
    """`options` are those of `linkfit.read`, and `client`, `threads` and `memory_limit` as a fit takes them."""
    reading = {name: value for name, value in options.items() if name not in _OF_EXECUTORS}
    source = source_for(record, frame, ReadOptions.of(reading))
    limits = GLMParams.of({name: options.get(name) for name in ("threads", "memory_limit")})
    columns = len(expected_columns(record))
    return OpenRows(source, source.executor(columns, limits.threads, limits.memory_limit, options.get("client")))


def expected_columns(record: Record) -> list[str]:
    design = record.design
    return [*(column.name for column in record.model.inputs()), *design.role_derivation.sources_of([design.roles.y])]


def inputs_of(record: Record, offset: bool) -> dict[str, ReadAs]:
    return {column.name: read_as(column) for column in record.model.inputs(offset)}


def skipped_if_missing(record: Record, roles: Roles) -> tuple[str, ...]:
    """Return the columns in which a missing value left a training row out."""
    if record.given.get("missing_values_handling") != "Skip":
        return ()
    groups = [group.factor.name for group in record.random if group.factor.skip_missing]
    return tuple(filter(None, [*record.design.inputs, *groups, roles.offset]))


def weight_columns(record: Record) -> dict[str, ReadAs]:
    """Return the raw columns behind the model's weights, for rows that have no response."""
    name = str(record.design.roles.weights)
    derivation = record.design.role_derivation.only([name])
    return {column.name: read_as(column) for column in derivation.inputs} or {name: ReadAs("numeric")}


def weights_of(record: Record, chunk: Chunk) -> Array:
    """The chunk holds the `weight_columns`."""
    name = str(record.design.roles.weights)
    with_weights = ColumnAdder(record.design.role_derivation.only([name])).refusing_invalid(chunk)
    return as_floats(with_weights.columns[name])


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
    has_weights = can_weigh(design.role_derivation, trained, lambda name: name.casefold() in folded_names)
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

    warn_of_unmatched(frame.chunks, record.model.inputs(offset))
    chunks = with_derived_roles(frame.chunks, of_roles, roles.weights)
    chunks = held_out_with_derived(chunks, of_predictors, "the rows")
    return replace(frame, chunks=chunks, readings=frame.readings | readings), roles


def warn_of_unmatched(chunks: Shards[Chunk], columns: Iterable[Column]) -> None:
    """Warn of each column of bands or other text in which the rows have numbers, and nothing that matches."""
    factors = [column for column in columns if isinstance(column, Categorical)]
    if factors:
        for name in dict.fromkeys(chain.from_iterable(chunks.each(partial(_unmatched, factors)))):
            warn(unmatched_warning(name))


def _unmatched(factors: list[Categorical], chunk: Chunk) -> list[str]:
    """A chunk's levels show that, so its rows are not read."""
    levels = {name: list(cells.levels) for name, cells in chunk.columns.items() if isinstance(cells, Coded)}
    return [column.name for column in factors if column.encode(levels.get(column.name, [])).unmatched]
