"""The arguments of `train`, resolved into parameters and a request."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from linkfit.algorithms.request import Request
from linkfit.data.formats.detect import tables_of
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.row_names import UNNAMED
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.fitting.prepare import Sources
from linkfit.options import plain
from linkfit.parameters import Column, Params
from linkfit.progress import warn
from linkfit.terms.kinds import ParametricTerm, Term
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import distinct, quote

_NAMING = ("weights_column", "offset_column", "fold_column", "group_column", "cluster_column")


class Call(NamedTuple):
    """The arguments of `train`."""

    x: Sequence[Column] | None
    y: Any
    formula: str | None
    training_frame: Any
    validation_frame: Any
    client: Any
    options: dict[str, Any]  # of reading, and parameters for this fit


def make_request(params: Params, call: Call) -> tuple[Params, Request]:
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

    terms = None
    if call.formula is not None:
        from linkfit.formula.parameters import with_formula
        from linkfit.formula.parser import parse

        formula = parse(call.formula)
        params = with_formula(params, formula)
        terms = formula.terms
        reading = reading.changed(categorical=[*reading.categorical, *formula.categorical])
        call = call._replace(
            y=formula.response,
            training_frame=_declaring(call.training_frame, formula.categorical),
            validation_frame=_declaring(call.validation_frame, formula.categorical),
        )
    elif not isinstance(call.y, str | int | np.integer):
        call = _with_responses_as_columns(call)

    x = _as_list(call.x)
    expected = expected_columns(params, x, call.y, terms)
    source = Source.of(call.training_frame, reading, expected)
    validation = (
        None
        if call.validation_frame is None
        else Source.for_validation(call.validation_frame, source, reading, expected)
    )
    if x is None and terms is None and source.row_names not in (None, UNNAMED, *expected):
        warn(f"Column {quote(source.row_names)} is a saved index, so it is no predictor. To use it, list it in x.")
    return params, Request(Sources(source, validation, call.client), plain(call.y), x, terms)


def expected_columns(params: Params, x: Any, y: Any, terms: Sequence[Term] | None) -> list[str]:
    """Return the columns that a fit names. They show which row is the header, and which sheet or file to read."""
    named = [
        y,
        *(_as_list(x) or ()),
        *(name for term in terms or () if isinstance(term, ParametricTerm) for name in term.columns),
        *(getattr(params, name, None) for name in _NAMING),
    ]
    return [name for name in named if isinstance(name, str)]


def expected_by_call(params: Params, x: Any, y: Any, formula: str | None) -> list[str]:
    """Return the same, for a caller that opens the data before `train` does."""
    if formula is None:
        return expected_columns(params, x, y, None)
    from linkfit.formula.parser import parse

    parsed = parse(formula)
    return expected_columns(params, None, parsed.response, parsed.terms)


def _as_list(x: Any) -> list[Column] | None:
    if x is None:
        return None
    return [x] if isinstance(x, str | int) else plain(x)


def _declaring(frame: Any, categorical: Sequence[str]) -> Any:
    """A source that is already open does not see the options of reading."""
    return frame.declaring(categorical) if isinstance(frame, Source) else frame


def _with_responses_as_columns(call: Call) -> Call:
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
