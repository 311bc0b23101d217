"""The arguments of `train`, resolved into parameters and a request."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linkfit.algorithms.request import Request
from linkfit.data.formats.detect import tables_of
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.row_names import UNNAMED
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.options import plain
from linkfit.parameters import Column, Params
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import distinct, quote

_NAMING = ("weights_column", "offset_column", "fold_column", "group_column", "cluster_column")


def make_request(
    params: Params,
    x: Sequence[Column] | None,
    y: Any,
    frame: Any,
    validation: Any,
    formula: str | None,
    client: Any,
    options: dict[str, Any],
) -> tuple[Params, Request]:
    reading = ReadOptions.of({name: value for name, value in options.items() if name in ReadOptions.model_fields})
    changes = {
        name: value for name, value in options.items() if name not in ReadOptions.model_fields and value is not None
    }
    params, terms = params.changed(**changes) if changes else params, None
    if frame is None or (y is None and formula is None) or (formula is not None and not (x is None and y is None)):
        raise ParameterError("train needs a training_frame, and either y (with x) or a formula.")
    if formula is not None:
        from linkfit.formula.parser import parse

        parsed = parse(formula)
        params, y, terms = parsed.applied_to(params), parsed.y, parsed.terms
        reading = reading.changed(categorical=[*reading.categorical, *parsed.categorical])
        frame, validation = (
            one.declaring(parsed.categorical) if isinstance(one, Source) else one for one in (frame, validation)
        )
    elif not isinstance(y, str | int | np.integer):
        frame, y = _with_response(frame, y)
        validation = _with_response(validation[0], validation[1], y)[0] if isinstance(validation, tuple) else validation
    columns = None if x is None else [x] if isinstance(x, str | int) else plain(x)
    expected = expected_columns(params, columns, y, terms)
    source = Source.of(frame, reading, expected)
    held = None if validation is None else Source.for_validation(validation, source, reading, expected)
    if columns is None and terms is None and source.row_names not in (None, UNNAMED, *expected):
        warn(f"Column {quote(source.row_names)} is a saved index, so it is no predictor. To use it, list it in x.")
    return params, Request(source, plain(y), columns, held, terms, client)


def expected_columns(params: Params, x: Any, y: Any, terms: Sequence[tuple[str, ...]] | None) -> list[str]:
    """The columns that a fit names. They show which row is the header, and which sheet or file holds the data."""
    named = [
        y,
        *([] if x is None else [x] if isinstance(x, str | int) else plain(x)),
        *(name for term in terms or () for name in term),
        *(getattr(params, name, None) for name in _NAMING),
    ]
    return [name for name in named if isinstance(name, str)]


def expected_by_call(params: Params, x: Any, y: Any, formula: str | None) -> list[str]:
    """For a caller that opens the data before `train` does."""
    if formula is None:
        return expected_columns(params, x, y, None)
    from linkfit.formula.parser import parse

    parsed = parse(formula)
    return expected_columns(params, None, parsed.y, parsed.terms)


def _with_response(frame: Any, y: Any, name: str | None = None) -> tuple[ColumnTable, str]:
    """For a matrix, whose response comes apart from it."""
    table = tables_of(frame, ReadOptions.of({}), ())[0]
    if not isinstance(table, ColumnTable):
        raise ParameterError("y must be the name of a column, unless training_frame is a matrix or a pandas frame.")
    name = name or distinct(["y"], table.names)[0]
    return table.having({name: y}), name
