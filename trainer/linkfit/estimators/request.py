"""The arguments of `train`, resolved into parameters and a request."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linkfit.algorithms.request import Request
from linkfit.data.formats.detect import tables_of
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.row_names import UNNAMED
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.derived.learning import raw_columns
from linkfit.derived.syntax import Expression, names_in
from linkfit.estimators.wide_matrix import can_stay_whole
from linkfit.fitting.prepare import Sources
from linkfit.formula.parameters import with_formula
from linkfit.formula.roles import offset_of, weights_of, with_family_for
from linkfit.formula.terms import OtherParameters, interpret
from linkfit.formula.variables import Variables, columns_named, parsed_definitions
from linkfit.options import plain
from linkfit.parameters import Column, Params
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import distinct, quote

_OF_NUMBERS = ("weights_column", "offset_column", "exposure_column")
_NAMING = (*_OF_NUMBERS, "fold_column", "group_column", "cluster_column")


class TrainArguments(NamedTuple):
    """The arguments of `train`."""

    x: Sequence[Column] | None
    y: Any
    formula: str | None
    training_frame: Any
    validation_frame: Any
    client: Any
    options: dict[str, Any]  # of reading, and parameters for this fit


def make_request(params: Params, call: TrainArguments) -> tuple[Params, Request]:
    reading = ReadOptions.of({name: value for name, value in call.options.items() if name in ReadOptions.model_fields})
    changes = {
        name: value
        for name, value in call.options.items()
        if name not in ReadOptions.model_fields and value is not None
    }
    params = params.changed(**changes) if changes else params
    has_response = call.y is not None if call.formula is None else call.x is None and call.y is None
    if call.training_frame is None or not has_response:
        raise ParameterError("train needs a training_frame, and either y (with x) or a formula.")

    if call.formula is None and not isinstance(call.y, str | int | np.integer):
        is_plain = call.x is None and call.validation_frame is None and call.client is None and not reading.given()
        if is_plain and can_stay_whole(params, call.training_frame):
            call = call._replace(training_frame=ColumnTable.of_matrix(call.training_frame, stays_whole=True))
        call = _with_responses_as_columns(call)

    x = _as_list(call.x)
    sides = _sides(call.formula)
    derived = parsed_definitions(params.derived)
    expected = _expected_columns(params, [call.y, *(x or ())], sides, derived)
    source = Source.of(call.training_frame, reading, expected)
    variables = Variables(source, derived)
    if x is None and _takes_all_columns(sides) and source.row_names not in (None, UNNAMED, *expected):
        warn(f"Column {quote(source.row_names)} is a saved index, so it is no predictor. To use it, list it in x.")

    validation_frame = call.validation_frame
    request = Request(Sources(source), plain(call.y), x, given_columns=variables.given)
    if sides:
        formula = interpret(sides[0], sides[1], variables, _other_parameters(params, source, variables))
        params = with_formula(params, formula)
        source = source.declaring(formula.categorical)
        if isinstance(validation_frame, Source):  # Other frames take the training data's types as they are opened.
            validation_frame = validation_frame.declaring(formula.categorical)
        request = replace(request, y=formula.response, formula_terms=formula.terms, labels=formula.labels)
    validation = (
        None if validation_frame is None else Source.for_validation(validation_frame, source, reading, expected)
    )

    y = variables.find(request.y)
    params = with_family_for(params, variables, y)
    return params, replace(
        request,
        sources=Sources(source, validation, call.client),
        weights=weights_of(params, variables, y),
        offset=offset_of(params, variables),
        definitions=variables.definitions,
    )


def expected_by_call(params: Params, x: Any, y: Any, formula: str | None) -> list[str]:
    """Return the columns that a fit names, for a caller that opens the data before `train` does."""
    return _expected_columns(params, [y, *(_as_list(x) or ())], _sides(formula), parsed_definitions(params.derived))


def _expected_columns(
    params: Params, listed: list[Any], sides: Sequence[Expression], derived: Mapping[str, Expression]
) -> list[str]:
    """They show which row is the header, and which sheet or file to read."""
    in_roles = [getattr(params, name, None) for name in _NAMING]
    named = [*listed, *columns_named([*sides, *derived.values()]), *in_roles]
    return [name for name in named if isinstance(name, str) and name not in derived]


def _sides(formula: str | None) -> Sequence[Expression]:
    if formula is None:
        return ()
    from linkfit.formula.grammar import parse_formula

    return parse_formula(formula)


def _takes_all_columns(sides: Sequence[Expression]) -> bool:
    return not sides or "." in names_in(sides[1])


def _other_parameters(params: Params, source: Source, variables: Variables) -> OtherParameters:
    def columns_of(parameters: Sequence[str]) -> list[str]:
        """Those that the formula itself makes are not known yet."""
        given = [getattr(params, name, None) for name in parameters]
        names = []
        for column in given:
            with suppress(DataError):
                names += [] if column is None else [variables.find(column)]
        return [*names, *raw_columns(variables.definitions, names)]

    barred = {source.row_names, *columns_of(_NAMING), *map(variables.find, params.ignored_columns)}
    predictors = [name for name in (*source.names, *variables.given) if name not in barred]
    return OtherParameters(predictors, columns_of(_OF_NUMBERS))


def _as_list(x: Any) -> list[Column] | None:
    if x is None:
        return None
    return [x] if isinstance(x, str | int) else plain(x)


def _with_responses_as_columns(call: TrainArguments) -> TrainArguments:
    """A matrix comes with its response apart, and so may its validation rows, as a pair."""
    frame, name = _with_response(call.training_frame, call.y)
    validation = call.validation_frame
    if isinstance(validation, tuple):
        validation, _ = _with_response(validation[0], validation[1], name)
    return call._replace(training_frame=frame, y=name, validation_frame=validation)


def _with_response(frame: Any, y: Any, name: str | None = None) -> tuple[ColumnTable, str]:
    table = tables_of(frame, ReadOptions.of({}), ())[0]
    if not isinstance(table, ColumnTable):
        raise ParameterError("y must be the name of a column, unless training_frame is a matrix or a pandas frame.")
    name = name or distinct(["y"], table.names)[0]
    return table.having({name: y}), name
