"""Every way to score a model. Each gives (labels or None, a matrix of means or probabilities)."""

import runpy
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import onnx.reference
import onnxruntime
import pandas as pd

import linkfit as lf
from linkfit_exporters.onnx import feeds


def _of_frame(table):
    if table.shape[1] == 1:
        return None, table.to_numpy(float, na_value=np.nan)
    return [label if isinstance(label, str) and label else None for label in table.iloc[:, 0]], table.iloc[
        :, 1:
    ].to_numpy(float, na_value=np.nan)


def _records(rows):
    return rows.astype(object).where(rows.notna(), None).to_dict("records")


def native(model, rows, folder, offset=True):
    return _of_frame(model.predict(rows, offset=offset, unseen="ignore"))


def reloaded(model, rows, folder, offset=True):
    return native(lf.load(model.save(folder / "model.linkfit")), rows, folder, offset)


def onnx_inputs(model, rows, offset=True, float32=False):
    columns = {column.name: rows[column.name] for column in model.record.model.inputs(offset)}
    return feeds(
        model.record.model,
        {name: (one if one.dtype.kind in "fi" else one.fillna("")).to_numpy() for name, one in columns.items()},
        float32,
    )


def _of_onnx(outputs):
    return (None, outputs[0]) if len(outputs) == 1 else ([label or None for label in outputs[0].ravel()], outputs[1])


def onnx_runtime(model, rows, folder, offset=True):
    session = onnxruntime.InferenceSession(model.export(folder / "model.onnx", offset=offset))
    return _of_onnx(session.run(None, onnx_inputs(model, rows, offset)))


def onnx_reference(model, rows, folder, offset=True):
    evaluator = onnx.reference.ReferenceEvaluator(model.export(folder / "model.onnx", offset=offset))
    with np.errstate(all="ignore"):
        return _of_onnx(evaluator.run(None, onnx_inputs(model, rows, offset)))


def python_file(model, rows, folder, offset=True):
    predict = runpy.run_path(model.export(folder / "scorer.py", offset=offset))["predict"]
    return _of_frame(pd.DataFrame(map(predict, _records(rows))))


def _query(model, folder, offset):
    model.export(folder / "model.sql", offset=offset)
    return (folder / "model.sql").read_bytes().decode()


def _outputs(model, table):
    return _of_frame(table.iloc[:, -1 - len(model.classes) :])


def sqlite(model, rows, folder, offset=True):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("input_rows", database, index=False)
        return _outputs(model, pd.read_sql(_query(model, folder, offset), database))


def duck(model, rows, folder, offset=True):
    with duckdb.connect() as database:
        database.register("input_rows", rows)
        return _outputs(model, database.sql(_query(model, folder, offset)).df())


EXPORTS = [reloaded, onnx_runtime, onnx_reference, python_file, sqlite, duck]


def assert_agree(model, rows, folder, scorers=EXPORTS, rtol=1e-12, offset=True):
    labels, values = native(model, rows, folder, offset)
    for scorer in scorers:
        own_labels, own_values = scorer(model, rows, folder, offset)
        # A mean under the identity link can cancel to 0, where a relative error has no meaning.
        floor = rtol * np.nanmedian(abs(values)) if labels is None else 1e-300
        np.testing.assert_allclose(own_values, values, rtol=rtol, atol=floor, err_msg=scorer.__name__)
        assert own_labels == labels, scorer.__name__
