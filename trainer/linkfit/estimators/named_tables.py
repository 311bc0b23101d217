"""A model's tables by name, as the command line and the trainer service ask for them."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from linkfit.estimators import predictions
from linkfit.estimators.scoring import Scoring
from linkfit.postestimation.influence import influence
from linkfit.results.record import Table
from linkfit.results.sources import open_rows
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote, suggestion

# Each is a method of the estimators, or of a scorecard.
TABLES = ("vcov", "confint", "wald_test", "drop1", "marginal_means", "contrasts", "marginal_effects")
RATING_TABLES = ("relativities", "lift_table", "gini_index", "stability", "table")
TABLES_BY_ROW = ("influence", "residuals", "reasons")
_ALL = (*TABLES, *RATING_TABLES, *TABLES_BY_ROW)


def named_table(
    model: Scoring, name: str, frame: Any, arguments: Mapping[str, Any], options: Mapping[str, Any]
) -> Iterator[Table]:
    """Yield the table in parts, so that one with a row for each of the frame's needs little memory.

    `arguments` are the method's own, and `options` say how to read and hold the frame.
    """
    _check_call(model, name, frame, arguments)
    if name == "influence":
        yield from influence(model.record, open_rows(model.record, frame, options))
    elif name == "residuals":
        rows = open_rows(model.record, frame, options)
        yield from predictions.residuals(model.record, rows, arguments.get("kind", "deviance"), arguments.get("seed"))
    elif name == "reasons":
        yield from predictions.reasons(model.record, open_rows(model.record, frame, options), arguments.get("top", 4))
    else:
        table = getattr(model, name)(**arguments, **({} if frame is None else {"frame": frame, **options}))
        if isinstance(table, float):
            yield {name: np.array([table])}
            return
        columns = {column: table[column].to_numpy() for column in table}
        row_names = {distinct(["names"], taken=columns)[0]: table.index.to_numpy()} if name == "vcov" else {}
        yield row_names | columns


def _check_call(model: Scoring, name: str, frame: Any, arguments: Mapping[str, Any]) -> None:
    if name not in _ALL:
        raise ParameterError(f"There is no table {quote(name)}. Choose from {listing(_ALL, 20)}.")
    if not hasattr(model, name):
        way_out = "Make a scorecard of it first." if name == "table" else "Ask it of one of the model's parts."
        raise UnsupportedError(f"A model of the kind {quote(model.record.algorithm)} has no {name}. {way_out}")
    parameters = inspect.signature(getattr(type(model), name)).parameters
    own = [parameter for parameter in parameters if parameter not in ("self", "frame", "options")]
    if unknown := sorted(arguments.keys() - set(own)):
        raise ParameterError(f"{name} has no argument {quote(unknown[0])}. {suggestion(unknown[0], own)}")
    if frame is not None and "frame" not in parameters:
        raise ParameterError(f"{name} takes no frame.")
    given = {"self", "options", *arguments, *([] if frame is None else ["frame"])}
    if absent := [one.name for one in parameters.values() if one.default is one.empty and one.name not in given]:
        raise ParameterError(f"{name} needs {listing(absent)}.")
