"""A model as expression graphs, recorded from the formulas that the NumPy scorer runs."""

import math
import operator
from collections.abc import Mapping
from enum import Enum, auto
from functools import reduce

import numpy as np

from linkfit_scorer.expressions.graph import Graph
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.recording import Recorder, Symbol
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.model.model import Model


class Part(Enum):
    """What a target reads from a cell, in its own way."""

    NUMBER = auto()
    IS_MISSING = auto()  # of a number; a marker such as -999 is missing too
    CODE = auto()  # the level's index: -1 if missing, and `column.fallback` if unseen


def prediction_graph(model: Model, offset: bool) -> Graph:
    """Record the whole model, from inputs whose keys are (column name, part).

    The outputs are those of `response_graph`. If a missing value can leave a row without a prediction, one more output
    says in which rows.
    """
    recorder = Recorder()
    data: dict[str, Value] = {}
    reasons_to_skip = []
    for column in model.inputs(offset):
        if isinstance(column, Numeric):
            value: Value = recorder.input((column.name, Part.NUMBER))
            is_missing: Value = recorder.input((column.name, Part.IS_MISSING))
            skips = math.isnan(column.fill)
            fill = 0.0 if skips else column.fill
        else:
            value = recorder.input((column.name, Part.CODE))
            is_missing = value < 0
            skips = column.skip_missing
            fill = column.fallback
        data[column.name] = np.where(is_missing, fill, value)
        if skips:
            reasons_to_skip.append(is_missing)
    eta = _intercept_plus_terms(recorder, model, data)
    if offset and model.offset_column:
        eta += data[model.offset_column]
    outputs = _predictions(model, eta)
    if reasons_to_skip:
        outputs.append(reduce(operator.or_, reasons_to_skip))
    return recorder.graph(outputs)


def terms_graph(model: Model) -> Graph:
    """Record the linear predictors without the offset, from imputed numbers and codes whose keys are column names."""
    recorder = Recorder()
    data = {column.name: recorder.input(column.name) for column in model.columns}
    return recorder.graph([_intercept_plus_terms(recorder, model, data)])


def response_graph(model: Model) -> Graph:
    """Record the mean, or the label's index and each class's probability. The keys number the linear predictors."""
    recorder = Recorder()
    return recorder.graph(_predictions(model, recorder.input(*range(len(model.intercept)))))


def _intercept_plus_terms(recorder: Recorder, model: Model, data: Mapping[str, Value]) -> Symbol:
    eta = recorder.symbol(model.intercept[:, None])
    model.add_terms(eta, data)
    return eta


def _predictions(model: Model, eta: Symbol) -> list[Value]:
    prediction = model.response.predict(eta.by_predictor())
    return [prediction.value, *prediction.probabilities]
