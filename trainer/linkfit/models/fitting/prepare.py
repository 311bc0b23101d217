"""From a request to the rows that a fit works on, and the family that suits their response."""

import secrets
import time
from dataclasses import replace
from functools import partial

from linkfit.algorithms.request import Request
from linkfit.columns.roles import Roles, usable
from linkfit.data.chunk import ReadAs
from linkfit.data.source import Source
from linkfit.design.specification import MOST_FREQUENT, Specification
from linkfit.models.fitting.response import needs_classes, with_family
from linkfit.models.fitting.training import Training
from linkfit.parameters import GLMParams
from linkfit.progress import report
from linkfit.results.scoring import hold
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import quote


def prepare(params: GLMParams, request: Request, specification: Specification, allows_sparse: bool = True) -> Training:
    started, source, roles = time.monotonic(), request.source, specification.roles
    report("Reading")
    _refuse_factors_among(source, [roles.weights, roles.offset], specification)
    wanted = dict.fromkeys(specification.columns, ReadAs()) | dict.fromkeys(roles.names, ReadAs("numeric"))
    wanted |= {name: ReadAs("categorical") for name in (roles.fold, roles.group) if name is not None}
    wanted[roles.y] = ReadAs("categorical" if needs_classes(params.family) else "auto")
    singles = [term for term in specification.terms if len(term) == 1]
    busy = {
        *roles.names,
        *replace(specification, terms=tuple(term for term in specification.terms if len(term) > 1)).columns,
    }
    executor = source.executor(len(wanted), params.threads, params.memory_limit, request.client)
    frame = source.hold(wanted, executor, {name for (name,) in singles if allows_sparse} - busy)
    sparse = set(frame.sparse_names)
    specification = replace(
        specification,
        terms=tuple(term for term in specification.terms if term[0] not in sparse),
        sparse_names=frame.sparse_names,
    )
    if params.reference_levels == MOST_FREQUENT:
        factors = [name for name in specification.columns if frame.readings[name].kind == "categorical"]
        specification = replace(specification, references=dict.fromkeys(factors, MOST_FREQUENT))
    complete = specification.columns if specification.skip_missing else ()
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=complete))
    seed = secrets.randbelow(2**31) if params.seed is None else params.seed
    training = Training(params, specification, chunks, frame.readings, frame.rows, executor, seed, started)
    if not training.summaries.rows:
        needs = f"a value of {quote(roles.y)}, a weight above 0" + (" and no missing predictor" if complete else "")
        raise DataError(f"None of the {frame.rows:,} rows can be used. A row needs {needs}.")
    training = with_family(training)
    return _with_validation(training, request.validation, complete) if request.validation else training


def _refuse_factors_among(source: Source, numeric_roles: list[str | None], specification: Specification) -> None:
    """A column has one type in a fit, even if it is both a term and the weights or the offset."""
    declared = {name.casefold() for name in source.options.categorical}
    for name in filter(None, numeric_roles):
        if name.casefold() in declared and name in specification.columns:
            raise ParameterError(
                f"Column {quote(name)} is the weights or the offset, so it cannot also be a categorical term. "
                "Give the term a copy of the column."
            )


def _with_validation(training: Training, source: Source, complete: tuple[str, ...]) -> Training:
    """Read with the training rows' types. Folds and clusters are not needed, and weights may be absent."""
    known, specification = training.roles, training.specification
    roles = Roles(known.y, known.weights if known.weights in source.names else None, known.offset)
    names = [*specification.columns, *roles.names, *([known.group] if known.group in source.names else [])]
    wanted = {name: ReadAs(training.readings[name].kind, training.readings[name].real) for name in names}  # type: ignore[arg-type]
    wanted |= dict.fromkeys(specification.sparse_names, ReadAs("numeric"))
    try:
        frame = hold(source, wanted, training.executor, specification.sparse_names)
        chunks = frame.chunks.map(partial(usable, roles=roles, complete=complete))
        if frame.sparse_names != specification.sparse_names:
            raise DataError("It must be sparse in the same columns as the training frame.")
        if not chunks.sum(lambda chunk: chunk.count):
            raise DataError("None of its rows can be used.")
    except DataError as error:
        raise DataError(f"In the validation frame: {error}") from None
    return training.same_rows(validation=chunks, validation_roles=roles)
