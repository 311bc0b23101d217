"""A model as expression graphs, recorded from the formulas that the NumPy scorer runs."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from linkfit_scorer.expressions.graph import Graph
from linkfit_scorer.expressions.logic import both, either
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.recording import Recorder, Symbol
from linkfit_scorer.model.columns import Column, Numeric
from linkfit_scorer.model.derivation import IS_MISSING, VALUE
from linkfit_scorer.model.imputation import imputed, recorded_parts
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.reasons import ranked_reasons

T = TypeVar("T")


class Part(Enum):
    """What a target reads from a cell, in its own way."""

    NUMBER = auto()
    IS_MISSING = auto()  # of a number; a marker such as -999 is missing too
    CODE = auto()  # the level's index: -1 if missing, and `column.fallback` if unseen


class Predicted(NamedTuple, Generic[T]):
    """The outputs of `prediction_graph`, as a target's values."""

    value: T  # the mean, or the label's index
    probabilities: list[T]
    reasons: list[T]  # as `ranked_reasons` gives them
    is_skipped: T | None  # None if every row gets a prediction

    @staticmethod
    def of(model: Model, outputs: list[T], reasons: int = 0) -> "Predicted[T]":
        count = 1 + len(model.response.classes)
        end = count + reasons
        return Predicted(outputs[0], outputs[1:count], outputs[count:end], outputs[end] if len(outputs) > end else None)


def prediction_graph(model: Model, offset: bool, reasons: int = 0) -> Graph:
    """Record the whole model, from inputs whose keys are (raw column, part). `Predicted.of` names the outputs."""
    recorder = Recorder()
    data, is_skipped = recorded_columns(recorder, model, offset)
    eta = _intercept_plus_terms(recorder, model, data)
    if offset and model.offset_column:
        eta += data[model.offset_column]
    outputs = _predictions(model, eta) + (ranked_reasons(model, data, reasons) if reasons else [])
    return recorder.graph(outputs if is_skipped is False else [*outputs, is_skipped])


def recorded_columns(recorder: Recorder, model: Model, offset: bool) -> tuple[dict[str, Value], Value]:
    """Record the columns that terms read, and whether the row gets no prediction."""
    data: dict[str, Value] = {}
    raw_parts = {}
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
        filled = np.where(is_missing, fill, value)
        if column.name in model.derivation.inputs_by_name:
            raw_parts[column.name, VALUE] = filled
            raw_parts[column.name, IS_MISSING] = is_missing
        else:
            data[column.name] = filled
            reasons_to_skip.append(both(skips, is_missing))
    derived = imputed(model.derivation, model.derived_columns(offset), raw_parts)
    data |= {name: recorder.symbol(value) for name, value in derived.values.items()}
    return data, either(*reasons_to_skip, derived.is_skipped)


def derived_graph(model: Model, columns: Sequence[Column]) -> tuple[Graph, list[str]]:
    """Record whether the row is skipped, these columns' values, and whether each of the returned names is invalid."""
    recorder = Recorder()
    derived = imputed(model.derivation, columns, recorded_parts(recorder, model.derivation))
    outputs = [derived.is_skipped, *derived.values.values(), *derived.is_invalid.values()]
    return recorder.graph(outputs), list(derived.is_invalid)


def terms_graph(model: Model) -> Graph:
    """Record the linear predictors without the offset, from imputed numbers and codes whose keys are column names."""
    recorder = Recorder()
    data = {column.name: recorder.input(column.name) for column in model.columns}
    return recorder.graph([_intercept_plus_terms(recorder, model, data)])


def reasons_graph(model: Model, top: int) -> Graph:
    """Record the reasons, from the inputs of `terms_graph`."""
    recorder = Recorder()
    data = {column.name: recorder.input(column.name) for column in model.columns}
    return recorder.graph(ranked_reasons(model, data, top))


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
