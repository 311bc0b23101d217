"""Text as a file or another program wrote it scores alike in the scorer and in the exports."""

import io
import runpy
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import onnxruntime
import pandas as pd
import pytest

import linkfit as lf
import linkfit_scorer
from linkfit_proto import model_pb2


def in_sql(model, name, cells, folder):
    model.export(folder / "model.sql")
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE input_rows ({name})")
        database.executemany("INSERT INTO input_rows VALUES (?)", [(cell,) for cell in cells])
        return [value for (value,) in database.execute((folder / "model.sql").read_text())]


def in_python(model, name, cells, folder):
    predict = runpy.run_path(str(model.export(folder / "model.py")))["predict"]
    return [predict({name: cell})["predict"] for cell in cells]


def in_onnx(model, name, cells, folder):
    session = onnxruntime.InferenceSession(model.export(folder / "model.onnx"))
    return session.run(None, {name: np.array(list(map(str, cells)), object)[:, None]})[0].ravel().tolist()


def in_scorer(model, name, cells, folder):
    return linkfit_scorer.load(model.save(folder / "model.linkfit")).score({name: cells}).predict.tolist()


def in_trainer(model, name, cells, folder):
    return lf.load(model.save(folder / "model.linkfit")).predict({name: cells})["predict"].tolist()


def with_decimal_comma(text):
    return lf.GLM(lambda_=0).train(["size"], "fee", io.StringIO(text), categorical=["size"], decimal=",")


@pytest.mark.filterwarnings("ignore:.*not seen")
@pytest.mark.parametrize("score", [in_scorer, in_python, in_sql, in_onnx, in_trainer])
def test_a_level_under_a_decimal_comma_is_known_as_written_and_as_a_number(score, tmp_path):
    model = with_decimal_comma("size;fee\n1.000;1\n2,50;2\n1.234,5;3\n4,0;4\n7;9\n7;9\n")
    fees = {"1.000": 1, " 1.000 ": 1, 1000: 1, "2,50": 2, "2,5": 2, 2.5: 2, "1.234,5": 3, "4,0": 4, "1": 9}
    assert score(model, "size", list(fees), tmp_path) == pytest.approx(list(fees.values()))
    assert model_pb2.ModelFile.FromString(model.to_bytes()).format_version == 2


@pytest.mark.parametrize("score", [in_scorer, in_python, in_sql, in_onnx, in_trainer])
def test_the_decimal_point_comes_first_where_text_could_be_either_level(score, tmp_path):
    model = with_decimal_comma("size;fee\n1.000;1\n1;2\n1;2\n")
    assert score(model, "size", ["1.000", "1000"], tmp_path) == pytest.approx([2, 1])


def test_every_iso_form_of_a_date_gives_its_day_or_no_number(tmp_path):
    model = lf.GLM(lambda_=0).train(["day"], "n", {"day": pd.date_range("2020-03-01", periods=9), "n": range(9)})
    days = {
        "20200301T120000": 0.5,
        "20200301T1200+0600": 0.25,
        "2020-W10-1": 1,
        "2020W101": 1,
        "2020-03-02t06:00": 1.25,
    }
    for score in (in_scorer, in_python):
        assert score(model, "day", list(days), tmp_path) == pytest.approx(list(days.values()))
    assert in_sql(model, "day", days, tmp_path) == [None] * len(days)
    for unclear in ("20200301", "2020-03-01+01:00"):
        with pytest.raises(lf.DataError, match="a date such as"):
            in_scorer(model, "day", [unclear], tmp_path)


def test_a_group_under_a_decimal_comma_is_known_as_written():
    rows = "".join(f"{1 + k % 4}.000;{k % 5};{10 * (k % 4) + k % 7},5\n" for k in range(40))
    model = lf.HGLM(group_column="herd").train(["age"], "milk", io.StringIO("herd;age;milk\n" + rows), decimal=",")
    as_written, as_number = model.record.model.score({"herd": ["1.000", 1000], "age": [1, 1]}).predict
    assert as_written == as_number


def in_duckdb(model, name, cells, folder):
    input_rows = pd.DataFrame({name: cells})  # noqa: F841 (the query reads it)
    model.export(folder / "model.sql")
    return [value for (value,) in duckdb.sql((folder / "model.sql").read_text()).fetchall()]


@pytest.fixture
def by_weight():
    """The fee is the weight."""
    return lf.GLM(lambda_=0).train(["kg"], "fee", io.StringIO("kg;fee\n1.000;1000\n2,5;2,5\n7;7\n"))


@pytest.mark.parametrize("score", [in_scorer, in_python, in_sql, in_duckdb])
def test_a_point_that_could_mark_thousands_gives_no_number_under_a_decimal_comma(score, by_weight, tmp_path):
    assert score(by_weight, "kg", [3.504, 3504.0], tmp_path) == pytest.approx([3.504, 3504])
    assert score(by_weight, "kg", ["3.5", "0.504", "3504.125"], tmp_path) == pytest.approx([3.5, 0.504, 3504.125])
    if score in (in_sql, in_duckdb):
        assert score(by_weight, "kg", ["3.504", " -13.500"], tmp_path) == [None, None]
    else:
        with pytest.raises(ValueError, match=r"3\.504.*decimal comma"):
            score(by_weight, "kg", ["3.504"], tmp_path)
