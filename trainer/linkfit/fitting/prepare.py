"""Reads the columns that a specification names, and keeps the rows that a fit can use."""

import secrets
import time
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from linkfit.columns.left_out import left_out
from linkfit.columns.roles import Roles, usable
from linkfit.columns.rows import UsableRows
from linkfit.columns.summaries import summarize
from linkfit.data.chunk import ReadAs
from linkfit.data.source import Frame, Source
from linkfit.derived.chunks import Derivations, can_weigh, held_out_with_derived, with_derived_roles
from linkfit.derived.learning import columns_needed, raw_columns, read_as_values
from linkfit.design.specification import MOST_FREQUENT, Specification
from linkfit.engine.executors.base import Executor
from linkfit.fitting.deriving import with_derived_columns
from linkfit.fitting.family.response import choose_family, needs_classes
from linkfit.fitting.training import HeldOut, Training
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.results.sources import hold, read_as, warn_of_unmatched
from linkfit.terms.kinds import ParametricTerm, SparseTerm
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import quote


class Sources(NamedTuple):
    training: Source
    validation: Source | None = None
    client: Any = None  # of a Dask cluster that is to hold the rows


def prepare(params: GLMParams, sources: Sources, specification: Specification, allows_sparse: bool = True) -> Training:
    started = time.monotonic()
    report("Reading")
    _refuse_factor_as_weights(sources.training, specification)
    wanted = _wanted(specification, params.family)
    executor = sources.training.executor(len(wanted), params.threads, params.memory_limit, sources.client)
    frame = sources.training.hold(wanted, executor, _may_stay_sparse(specification) if allows_sparse else set())

    raw_chunks = frame.chunks
    specification = _with_sparse_term(specification, frame.sparse_names)
    frame, specification, derivations, learner = with_derived_columns(frame, specification, params.family)
    if params.reference_levels == MOST_FREQUENT:
        factors = [name for name in specification.columns if frame.readings[name].kind == "categorical"]
        coding = replace(specification.coding, references=dict.fromkeys(factors, MOST_FREQUENT))
        specification = replace(specification, coding=coding)
    rows = _usable_rows(frame, specification)
    family_settings, classes = choose_family(params, rows)
    validation = None
    if sources.validation:
        validation = _validation_rows(sources.validation, specification, rows, derivations, executor)
    seed = secrets.randbelow(2**31) if params.seed is None else params.seed
    needed = [*derivations.of_roles.sources_of([specification.roles.y]), *specification.complete]
    unused = left_out(raw_chunks, rows, list(dict.fromkeys(derivations.of_predictors.sources_of(needed))))
    return Training(
        specification, rows, classes, family_settings, validation, seed, started, derivations, learner, unused
    )


def _refuse_factor_as_weights(source: Source, specification: Specification) -> None:
    """A column has one type in a fit, even if it is both a term and the weights or the offset."""
    declared = {name.casefold() for name in source.options.categorical}
    for name in filter(None, (specification.roles.weights, specification.roles.offset)):
        if name.casefold() in declared and name in specification.columns:
            raise ParameterError(
                f"Column {quote(name)} is the weights or the offset, so it cannot also be a categorical term. "
                "Give the term a copy of the column."
            )


def _wanted(specification: Specification, family: str) -> dict[str, ReadAs]:
    roles = specification.roles
    wanted = dict.fromkeys((*specification.columns, *specification.sparse_columns), ReadAs())
    wanted |= dict.fromkeys(roles.names, ReadAs("numeric"))
    factors = filter(None, [roles.fold, roles.cluster, *specification.group_columns])
    wanted |= dict.fromkeys(factors, ReadAs("categorical"))
    wanted[roles.y] = ReadAs("categorical" if needs_classes(family) else "auto")
    return _with_raw_columns(wanted, specification) if specification.definitions else wanted


def _with_raw_columns(wanted: dict[str, ReadAs], specification: Specification) -> dict[str, ReadAs]:
    """A column that only ever stands for a factor is read as one, so that a code such as 007 keeps its spelling."""
    definitions = specification.definitions
    needed = columns_needed(definitions, wanted)
    as_values = read_as_values(definitions[name] for name in needed if name in definitions)
    raw = {name: ReadAs("auto" if name in as_values else "categorical") for name in needed if name not in definitions}
    # Folds and clusters that an expression reads too may be numbers there.
    left_open = as_values & {specification.roles.fold, specification.roles.cluster}
    return raw | {name: wanted[name] for name in raw if name in wanted and name not in left_open}


def _may_stay_sparse(specification: Specification) -> Collection[str]:
    """Return the columns whose only use is a term of their own."""
    if specification.sparse_term:
        return specification.sparse_columns
    alone: set[str] = set()
    otherwise_used = set(specification.roles.names)
    for term in specification.terms:
        is_single = isinstance(term, ParametricTerm) and len(term.columns) == 1
        (alone if is_single else otherwise_used).update(term.columns)
    derived = [name for name in alone | otherwise_used if name in specification.definitions]
    return alone - otherwise_used - {*derived, *raw_columns(specification.definitions, derived)}


def _with_sparse_term(specification: Specification, names: tuple[str, ...]) -> Specification:
    """`names` are the columns that stayed sparse. A marker of missing values may have made some others dense."""
    if names == specification.sparse_columns:
        return specification
    if matrix := specification.sparse_term:
        others = [term for term in specification.terms if term is not matrix]
        specification = replace(specification, terms=(*others, *(ParametricTerm((name,)) for name in matrix.columns)))
    if not names:
        return specification
    sparse = set(names)
    dense_terms = [term for term in specification.terms if sparse.isdisjoint(term.columns)]
    return replace(specification, terms=(*dense_terms, SparseTerm(names)))


def _usable_rows(frame: Frame, specification: Specification) -> UsableRows:
    roles = specification.roles
    complete = specification.complete
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=complete))
    names = dict.fromkeys([*specification.columns, *specification.described_groups, *roles.names])
    summarize_chunk = partial(summarize, names=names, roles=roles, sparse_width=len(specification.sparse_columns))
    rows = UsableRows(chunks, roles, frame.readings, frame.rows, summarize_chunk, chunks.sum(summarize_chunk))
    if not rows.count:
        needs = f"a value of {quote(roles.y)}, a weight above 0" + (" and no missing predictor" if complete else "")
        raise DataError(f"None of the {frame.rows:,} rows can be used. A row needs {needs}.")
    return rows


def _validation_rows(
    source: Source, specification: Specification, training: UsableRows, derivations: Derivations, executor: Executor
) -> HeldOut:
    """They are read with the training rows' types. Folds and clusters are not needed, and weights may be absent."""
    trained = training.roles
    has_weights = can_weigh(derivations.of_roles, trained, source.names.__contains__)
    roles = Roles(trained.y, trained.weights if has_weights else None, trained.offset)
    of_roles = derivations.of_roles.only(roles.names)
    of_predictors = derivations.of_predictors
    names = [*specification.columns, *specification.group_columns, *roles.names]
    names = of_roles.sources_of(of_predictors.sources_of(names))
    readings = training.readings
    wanted = {name: ReadAs(readings[name].kind, readings[name].real) for name in names}  # type: ignore[arg-type]
    wanted |= {column.name: read_as(column) for column in of_predictors.inputs}
    wanted |= dict.fromkeys(specification.sparse_columns, ReadAs("numeric"))
    try:
        frame = hold(source, wanted, executor, specification.sparse_columns)
        warn_of_unmatched(frame.chunks, [*of_predictors.inputs, *_factors_of(training, specification.columns)])
        chunks = with_derived_roles(frame.chunks, of_roles, roles.weights)
        chunks = held_out_with_derived(chunks, of_predictors, "the validation rows")
        chunks = chunks.map(partial(usable, roles=roles, complete=specification.complete))
        if frame.sparse_names != specification.sparse_columns:
            raise DataError("It must be sparse in the same columns as the training frame.")
        if not chunks.sum(lambda chunk: chunk.count):
            raise DataError("None of its rows can be used.")
    except DataError as error:
        raise DataError(f"In the validation frame: {error}") from None
    return HeldOut(chunks, roles)


def _factors_of(training: UsableRows, names: tuple[str, ...]) -> list[Categorical]:
    categorical = training.summaries.categorical
    return [Categorical(name, tuple(categorical[name].by_level())) for name in names if name in categorical]
