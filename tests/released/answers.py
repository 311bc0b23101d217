"""Everything that a model answers through its public methods, as JSON values."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import linkfit as lf

NO_ANSWERS = {
    "train",
    "fixed_part",
    "scorecard",
    "save",
    "save_in",
    "to_bytes",
    "export",
    "report",
    "plot",
    "record",
    "params",
    "of",
    "summary",
}


def plain(value):
    if isinstance(value, pd.DataFrame):
        return {"index": plain(list(value.index)), "columns": {str(name): plain(value[name]) for name in value}}
    if isinstance(value, pd.Series | np.ndarray):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, pd.Timestamp) or value is pd.NaT:
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, lf.GLM):  # A fold's model.
        return plain({"coef": value.coef(), "model_id": value.model_id, "mse": value.mse(valid=True)})
    return plain(value.numbers)  # What is left is the metrics of a set of rows.


def answered(calls):
    """The result of each call, except those that need more arguments or do not apply."""
    results = {}
    for name, call in calls.items():
        try:
            result = call()
        except (TypeError, lf.LinkfitError):
            continue
        results[name] = plain(result)
    return results


def accessor(model, name):
    value = getattr(model, name)
    return value() if callable(value) else value


def answers(model, rows):
    names = [name for name in dir(model) if not name.startswith("_") and name not in NO_ANSWERS]
    calls = {name: partial(accessor, model, name) for name in names} | {
        "predict": lambda: model.predict(rows),
        "predict without offset": lambda: model.predict(rows, offset=False),
        "predict with interval": lambda: model.predict(rows, interval=0.9),
        "contributions": lambda: model.contributions(rows),
        "residuals": lambda: model.residuals(rows),
        "performance on new rows": lambda: model.model_performance(rows),
        "valid": lambda: model.model_performance(valid=True),
        "xval": lambda: model.model_performance(xval=True),
    }
    if hasattr(model, "at_lambda"):
        calls["at_lambda"] = lambda: model.at_lambda(model.regularization_path()["lambdas"][0]).predict(rows)
        calls["with_coefficients"] = lambda: model.with_coefficients(model.coef()).predict(rows)
        calls["folds predict"] = lambda: [fold.predict(rows) for fold in model.cross_validation_models()]
    if hasattr(model, "smooth_curve"):
        calls["smooth_curve"] = lambda: [model.smooth_curve(name, points=4) for name in model.edf()]
    with warnings.catch_warnings(action="ignore"):
        return answered(calls)
