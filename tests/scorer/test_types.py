"""One value has one prediction, whatever type carried it in training and carries it now, in every scorer."""

import datetime as dt
import json
import runpy
import sqlite3
import urllib.request
from contextlib import closing
from decimal import Decimal

import duckdb
import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest

import linkfit as lf
import linkfit_scorer
from tests.support.processes import Service, eventually
from tests.support.tables import fit

NAN = float("nan")
LOW, HIGH = 3.0, 7.0  # the predictions for a column's two values; a missing value gives none
DAYS = ["1968-02-29", "2024-03-01"]
MOMENTS = ["2023-12-31 23:30:00", "2024-01-01 06:00:15.250000"]


def objects(*cells):
    return np.array([*cells, None], object)[:-1]


def texts_of_times(times):
    stamps = pd.to_datetime(times, format="ISO8601")
    india = stamps.tz_localize("UTC").tz_convert(dt.timezone(dt.timedelta(hours=5, minutes=30)))
    return {
        "text": [*times, ""],
        "ISO text": [*(stamp.isoformat() for stamp in stamps), "NaT"],
        "text in UTC": [*(stamp.isoformat(timespec="milliseconds") + "Z" for stamp in stamps), None],
        "padded text": [f" {times[0]}\t", f"{times[1]}\xa0", "  "],
        "text with a zone": [*(stamp.isoformat() for stamp in india), None],
        "text with a western zone": [
            *(str(stamp.tz_convert(dt.timezone(dt.timedelta(hours=-8)))) for stamp in india),
            None,
        ],
    }


def times_in_every_type(times):
    stamps = pd.to_datetime([*times, None], format="ISO8601")
    return texts_of_times(times) | {
        "datetime64[ms]": stamps.to_numpy("datetime64[ms]"),
        "datetime64[ns]": stamps.to_numpy("datetime64[ns]"),
        "NumPy scalars": list(stamps.to_numpy("datetime64[ns]")),
        "Timestamp": list(stamps),
        "datetime": [*stamps[:2].to_pydatetime(), None],
        "zoned": pd.Series(stamps.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        "category": pd.Series(stamps).astype("category"),
    }


# Each holds the low value, the high value and a missing one.
CARRIERS = {
    "flag": {
        "bool": [False, True, None],
        "NumPy bool": [np.False_, np.True_, np.nan],
        "nullable bool": pd.Series([False, True, pd.NA], dtype="boolean"),
        "int": [0, 1, pd.NA],
        "nullable int": pd.Series([0, 1, None], dtype="Int64"),
        "float": np.array([0, 1, NAN]),
        "Decimal": [Decimal("0.00"), Decimal("1.00"), Decimal("NaN")],
        "digits": ["0", "1", ""],
        "decimal text": ["0.0", "1.00", "nan"],
        "lower case": ["false", "true", None],
        "upper case": ["FALSE ", " TRUE", None],
        "category": pd.Series([False, True, None], dtype="category"),
    },
    "amount": {
        "float": np.array([0.1, 2.0, NAN]),
        "float32": np.array([0.1, 2.0, NAN], np.float32),
        "float32 scalars": list(np.array([0.1, 2.0, NAN], np.float32)),
        "widened float32": np.array([0.1, 2.0, NAN], np.float32).astype(float),
        "Decimal": [Decimal("0.10"), Decimal("2.00"), None],
        "Arrow decimal": pd.Series([Decimal("0.1"), Decimal(2), None], dtype=pd.ArrowDtype(pa.decimal128(9, 3))),
        "nullable float": pd.Series([0.1, 2, None], dtype="Float64"),
        "mixed": [0.1, 2, pd.NaT],
        "masked": np.ma.array([0.1, 2.0, 0.1], mask=[0, 0, 1]),
        "text": ["0.100", "2", "NaN"],
        "padded text": ["\xa00.1", "2.0\t ", " "],
    },
    "word": {
        "text": ["New York", "Z\xfcrich", None],
        "string": pd.Series(["New York", "Z\xfcrich", None], dtype="string"),
        "bytes": [b"New York", "Z\xfcrich".encode(), b""],
        "decomposed": ["New York", "Zu\u0308rich", NAN],
        "fixed width": ["New York".ljust(40), "Z\xfcrich".ljust(40), " " * 40],
        "any white space": ["\t New York\xa0\r\n", "\u3000Z\xfcrich\u2003 ", "\t\xa0"],
        "NaT": ["New York", "Z\xfcrich", np.datetime64("NaT")],
        "NA": ["New York", "Z\xfcrich", pd.NA],
    },
    "day": times_in_every_type(DAYS)
    | {
        "date": [*map(dt.date.fromisoformat, DAYS), pd.NaT],
        "datetime64[D]": np.array([*DAYS, "NaT"], "datetime64[D]"),
    },
    "moment": times_in_every_type(MOMENTS),
}
# The kind of value, its type in training, and whether it is categorical there.
TRAINED = [
    ("flag", "nullable bool", True),
    ("flag", "nullable int", False),
    ("flag", "nullable int", True),
    ("flag", "lower case", True),
    ("amount", "float", False),
    ("amount", "Decimal", True),
    ("amount", "float32", True),
    ("amount", "widened float32", True),
    ("word", "any white space", True),
    ("day", "date", False),
    ("day", "datetime64[ns]", True),
    ("day", "category", True),
    ("moment", "zoned", False),
    ("moment", "datetime64[ms]", True),
    ("moment", "text with a zone", True),
]
DUCKDB_TYPES = {
    "flag": ["BOOLEAN", "TINYINT", "DOUBLE", "DECIMAL(4, 2)"],
    "amount": ["DOUBLE", "FLOAT", "DECIMAL(4, 2)", "DECIMAL(38, 20)"],
    "word": ["VARCHAR"],
    "day": ["DATE", "TIMESTAMP", "TIMESTAMP_NS", "TIMESTAMPTZ"],
    "moment": ["TIMESTAMP", "TIMESTAMP_MS", "TIMESTAMPTZ"],
}
SQL_VALUES = {"flag": [0, 1], "amount": [0.1, 2], "word": ["New York  ", "Z\xfcrich"], "day": DAYS, "moment": MOMENTS}


def name_of(trained):
    return "-".join(map(str, trained)).replace(" ", "_").replace("[", "").replace("]", "")


@pytest.fixture(scope="module")
def models():
    fitted = {}
    for kind, carrier, is_categorical in TRAINED:
        column = pd.Series(CARRIERS[kind][carrier]).iloc[[0, 0, 1, 1]]
        rows = pd.DataFrame({"x": column, "y": [LOW - 1, LOW + 1, HIGH - 1, HIGH + 1]})
        model = lf.GLM(lambda_=0, missing_values_handling="Skip")
        fitted[kind, carrier, is_categorical] = model.train(["x"], "y", rows, categorical=["x"] * is_categorical)
    return fitted


@pytest.fixture(scope="module")
def service(models, tmp_path_factory):
    registry = lf.Registry(tmp_path_factory.mktemp("registry"))
    for trained, model in models.items():
        registry.publish(name_of(trained), model.to_bytes())
    with Service("linkfit-scorer", "--http-port=0", env={"LINKFIT_REGISTRY": registry.location}) as service:
        eventually(lambda: service.events("ready"))
        yield service


def is_text(cells):
    return all(isinstance(cell, str) or cell is None for cell in cells)


def assert_all_right(results):
    """The tolerance is that of a float32 0.1, which is another number than the double."""
    wrong = {
        what: got
        for what, got in results.items()
        if not np.allclose(np.array(got, float), [LOW, HIGH, NAN], rtol=1e-8, atol=0, equal_nan=True)
    }
    assert results and not wrong


def in_sqlite(query, cells, declared=""):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE input_rows (x {declared})")
        database.executemany("INSERT INTO input_rows VALUES (?)", [[cell] for cell in cells])
        return [row[0] for row in database.execute(query)]


def in_duckdb(database, query, cells, declared):
    database.execute("SET TimeZone = 'UTC'")
    database.execute(f"CREATE OR REPLACE TABLE input_rows (x {declared})")
    database.executemany("INSERT INTO input_rows VALUES (?)", [[cell] for cell in cells])
    database.execute("SET TimeZone = 'America/St_Johns'")
    return [row[0] for row in database.execute(query).fetchall()]


@pytest.mark.parametrize("trained", TRAINED, ids=name_of)
def test_python_scorers_take_every_type(trained, models, tmp_path):
    model, results = models[trained], {}
    scorer = linkfit_scorer.load(model.save(tmp_path / "model.linkfit"))
    exported = runpy.run_path(model.export(tmp_path / "scorer.py"))["predict"]
    for carrier, cells in CARRIERS[trained[0]].items():
        column = pd.Series(cells) if carrier == "masked" else cells
        results["predict", carrier] = model.predict({"x": column}, unseen="error")["predict"].tolist()
        results["score", carrier] = scorer.score({"x": cells}, reject_unseen=True).predict
        results["score, from a list", carrier] = scorer.score({"x": list(cells)}, reject_unseen=True).predict
        results["Python file", carrier] = [exported({"x": cell})["predict"] for cell in cells]
    assert_all_right(results)


@pytest.mark.parametrize("trained", TRAINED, ids=name_of)
def test_the_service_takes_every_type(trained, service):
    name, results = name_of(trained), {}
    with lf.ScorerClient(service.address) as client:
        for carrier, cells in CARRIERS[trained[0]].items():
            results["columns", carrier] = client.score(name, {"x": cells}, reject_unseen=True).predict
            results["rows", carrier] = client.score(name, [{"x": cell} for cell in cells], reject_unseen=True).predict
    tensors = [("BYTES", list(cells)) for cells in CARRIERS[trained[0]].values() if is_text(cells)]
    tensors += {
        "flag": [("BOOL", [False, True, None]), ("INT8", [0, 1, None]), ("FP32", [0.0, 1.0, None])],
        "amount": [("FP32", [0.1, 2, None]), ("FP64", [0.1, 2, None])],
    }.get(trained[0], [])
    for datatype, cells in tensors:
        body = json.dumps({"inputs": [{"name": "x", "datatype": datatype, "shape": [3], "data": cells}]}).encode()
        address = f"http://127.0.0.1:{service.ports['http_port']}/v2/models/{name}/infer"
        with urllib.request.urlopen(address, body) as reply:
            results[datatype, str(cells)] = json.load(reply)["outputs"][0]["data"]
    assert_all_right(results)


@pytest.mark.parametrize("trained", TRAINED, ids=name_of)
def test_sql_takes_every_type(trained, models, tmp_path):
    kind, results = trained[0], {}
    models[trained].export(tmp_path / "model.sql")
    query = (tmp_path / "model.sql").read_bytes().decode()
    with duckdb.connect() as database:
        for declared in DUCKDB_TYPES[kind]:
            cells = [*SQL_VALUES[kind], NAN if declared in ("DOUBLE", "FLOAT") else None]
            results["SQLite", declared] = in_sqlite(query, cells, declared)
            results["DuckDB", declared] = in_duckdb(database, query, cells, declared)
        for carrier, cells in CARRIERS[kind].items():
            if is_text(cells):
                results["SQLite", carrier] = in_sqlite(query, cells, "TEXT")
                results["DuckDB", carrier] = in_duckdb(database, query, cells, "VARCHAR")
    if kind == "amount":
        results["SQLite", "widened"] = in_sqlite(query, CARRIERS[kind]["widened float32"].tolist())
    assert_all_right(results)


@pytest.mark.parametrize("trained", [one for one in TRAINED if one[2]], ids=name_of)
def test_onnx_takes_every_usual_spelling_of_a_level(trained, models, tmp_path):
    session = onnxruntime.InferenceSession(models[trained].export(tmp_path / "model.onnx"))
    results = {}
    for carrier, cells in CARRIERS[trained[0]].items():
        if ("zone" not in carrier and carrier not in ("bytes", "masked")) or carrier == trained[1]:
            texts = ["" if cell is None else str(cell) for cell in cells]
            results[carrier] = session.run(None, {"x": objects(*texts)[:, None]})[0].ravel()
    assert_all_right(results)


def test_onnx_trims_only_the_ends_of_a_text(tmp_path):
    rows = pd.DataFrame({"x": ["a", "a b", "a\xa0b", "b"] * 2, "y": [1.0, 2, 3, 4] * 2})
    model = fit(rows, "y", ["x"], missing_values_handling="PlugValues", plug_values={"x": "b"})
    session = onnxruntime.InferenceSession(model.export(tmp_path / "model.onnx"))
    texts = objects(" a\t", "\ta b  ", " a\xa0b\xa0", "a\ta", "a  b", "")
    np.testing.assert_allclose(session.run(None, {"x": texts[:, None]})[0].ravel(), [1, 2, 3, 4, 4, 4])
    assert session.run(None, {"x": texts[:0, None]})[0].shape == (0, 1)


def test_codes_that_only_look_like_one_number_stay_apart(tmp_path):
    levels = ["7", "007", "7.10.1", "7.1", "1234567890123456", "1234567890123457", "0.3333333333333333", "other"]
    rows = pd.DataFrame({"x": levels * 2, "y": np.arange(16.0) % 8})
    rows["x"] = rows["x"].astype("category")
    model = fit(rows, "y", ["x"], missing_values_handling="PlugValues", plug_values={"x": "other"})
    model.export(tmp_path / "model.sql")
    query = (tmp_path / "model.sql").read_bytes().decode()
    texts = ["7.0", "007", "007.0", "7.10.1", "7.10", "7.1.0", "7..0", "7.", "1234567890123457.00"]
    wanted = [0, 1, 7, 2, 3, 7, 7, 7, 5]
    np.testing.assert_allclose(model.predict({"x": texts})["predict"], wanted, atol=1e-9)
    np.testing.assert_allclose(in_sqlite(query, texts, "TEXT"), wanted, atol=1e-9)
    with duckdb.connect() as database:
        np.testing.assert_allclose(in_duckdb(database, query, texts, "VARCHAR"), wanted, atol=1e-9)
    np.testing.assert_allclose(in_sqlite(query, [1234567890123456.0, 1234567890123457.0, 1 / 3], "REAL"), [4, 5, 6])


@pytest.mark.parametrize(
    ("trained", "cells"),
    [
        (TRAINED[4], ["12 kg", "1,5", "2024-01-31", "-"]),
        (TRAINED[9], ["31/01/2024", "20240131", "2024-13-01", "2024-01-31 4:00 PM"]),
    ],
)
def test_text_that_is_no_number_or_date_gets_no_prediction(trained, cells, models, tmp_path):
    model = models[trained]
    model.export(tmp_path / "model.sql")
    query = (tmp_path / "model.sql").read_bytes().decode()
    with duckdb.connect() as database:
        assert in_sqlite(query, cells, "TEXT") == in_duckdb(database, query, cells, "VARCHAR") == [None] * 4
    exported = runpy.run_path(model.export(tmp_path / "scorer.py"))["predict"]
    for cell in cells:
        with pytest.raises(lf.DataError, match=r'"x" has .* in row 2'):
            model.record.model.score({"x": [None, cell]})
        with pytest.raises(ValueError, match="the model needs"):
            exported({"x": cell})


def test_a_date_is_not_taken_for_a_number_and_a_duration_counts_days(models):
    scorer = models[TRAINED[1]].record.model
    with pytest.raises(lf.DataError, match="needs a number"):
        scorer.score({"x": np.array(["2024-01-01"], "datetime64[ns]")})
    one_day = np.array([24 * 3600 * 10**9], "timedelta64[ns]")
    for cells in (one_day, list(one_day), [dt.timedelta(hours=24)]):
        assert scorer.score({"x": cells}).predict == pytest.approx([HIGH])


@pytest.mark.parametrize(("before", "after"), [(bool, int), (int, bool), (bool, float), (int, str), (str, int)])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_flags_serve_as_response_group_and_weight_in_any_type(family, before, after, rows):
    flags = pd.DataFrame({"y": rows["flag"] == 1, "g": rows["u"] > 0.5, "w": rows["b"] > 40})

    def carried(kind):
        return flags.astype(kind).assign(a=rows["a"])

    training = carried(before).assign(w=flags["w"] * 1.0)
    if family == "poisson":
        training["y"] = flags["y"] * 1
    model = fit(training, "y", ["a", "g"], family=family, weights_column="w")
    assert model.model_performance(carried(after)).mse() == pytest.approx(model.mse(), rel=1e-12)
    np.testing.assert_allclose(model.residuals(carried(after)), model.residuals(training))
    mixed = fit(training.assign(y=rows["real"] + 3 * flags["g"]), "y", ["a"], group_column="g")
    pd.testing.assert_frame_equal(mixed.predict(carried(after), unseen="error"), mixed.predict(training))


def test_a_missing_column_is_named_beside_those_that_are_there(rows):
    with pytest.raises(lf.DataError, match=r'no column "b", which the model needs\. The rows have only "a"'):
        fit(rows, x=["a", "b"]).predict(rows[["a"]])
