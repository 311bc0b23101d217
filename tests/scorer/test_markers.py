"""What marked a missing value in training marks one in every scorer."""

import sqlite3
from contextlib import closing

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import linkfit as lf
import linkfit_scorer
from linkfit_proto import model_pb2
from tests.support import scorers

TRAINING = "depth,soil,area,y\n-99,clay,0,5\n1,clay,0,2\n2,sand,0,7\n3,unknown,0,6\n4,clay,0,9\n5,sand,0,12\n"


def trained(folder, missing, text=TRAINING, x=("depth", "soil"), **options):
    (folder / "rows.csv").write_text(text)
    return lf.GLM(lambda_=0).train(list(x), "y", folder / "rows.csv", missing=missing, **options)


def format_of(model):
    return model_pb2.ModelFile.FromString(model.to_bytes()).format_version


def raw_onnx(model, rows, folder, offset=True):
    inputs = {name: rows[[name]].to_numpy(object if name == "soil" else float) for name in rows}
    return None, onnxruntime.InferenceSession(model.export(folder / "model.onnx")).run(None, inputs)[0]


def stored(model, rows, folder, offset=True):
    return None, linkfit_scorer.load(model.save(folder / "model.linkfit")).score(rows).predict[:, None]


@pytest.mark.parametrize("handling", ["MeanImputation", "Skip"])
def test_a_marker_scores_as_a_missing_value(handling, tmp_path):
    model = trained(tmp_path, ["-99", "unknown"], offset_column="area", missing_values_handling=handling)
    marked = pd.DataFrame({"depth": [-99.0, 2, 2, -98], "soil": ["sand", " unknown", "sand", "sand"]})
    marked["area"] = [0.0, 0, -99, 0]
    blank = marked.replace({-99.0: np.nan, " unknown": None})
    wanted = model.predict(blank).to_numpy()
    assert np.isnan(wanted).sum() == (3 if handling == "Skip" else 1)
    for scorer in (scorers.native, scorers.reloaded, stored, raw_onnx, *scorers.EXPORTS[-3:]):
        np.testing.assert_allclose(scorer(model, marked, tmp_path)[1], wanted, rtol=1e-12, err_msg=scorer.__name__)


def test_a_marker_is_counted_as_missing_in_any_type(tmp_path):
    scorer = trained(tmp_path, ["-99", "unknown", "-9.9"]).record.model
    depths = [-99, "-99.00", b"-99", np.float32(-9.9), " unknown", 1]
    scores = scorer.score({"depth": depths, "soil": ["unknown", -99.0, "clay", "clay", "clay", "silt"]})
    assert scores.missing == {"depth": 5, "soil": 2} and scores.unseen == {"soil": 1}


def test_markers_with_a_decimal_comma_or_a_local_date_reach_the_scorer(tmp_path):
    text = "depth;day;y\n-9,9;31/12/9999;5\n1,5;13/01/2024;2\n2,5;20/01/2024;7\n3,5;15/01/2024;6\n4;19/01/2024;9\n"
    model = trained(tmp_path, ["-9,9", "31/12/9999", "-1"], text, ["depth", "day"])
    days = np.array(["9999-12-31", "1969-12-31"], "datetime64[D]")  # the second is day -1, and a real date
    assert model.record.model.score({"depth": [-9.9, 1], "day": days}).missing == {"depth": 1, "day": 1}
    model.export(tmp_path / "model.sql")
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE input_rows AS SELECT -9.9 AS depth, '9999-12-31 00:00:00' AS day")
        (got,) = database.execute((tmp_path / "model.sql").read_text()).fetchone()
    assert got == pytest.approx(model.record.model.score({"depth": [None], "day": [None]}).predict[0])


def test_a_model_is_written_in_the_oldest_format_that_scores_it_rightly(tmp_path):
    assert format_of(trained(tmp_path, [])) == 1
    assert format_of(trained(tmp_path, ["unknown"])) == 1
    assert format_of(trained(tmp_path, ["-99"], x=["soil"])) == 1
    assert format_of(trained(tmp_path, ["-99"])) == 2
    assert format_of(trained(tmp_path, ["-99"], x=["soil"], offset_column="area")) == 2
    assert format_of(trained(tmp_path, ["unknown"], missing_values_handling="Skip")) == 2


def test_a_rating_table_lists_the_markers(tmp_path):
    table = pd.read_csv(trained(tmp_path, ["-99"], family="poisson").export(tmp_path / "rates.csv"))
    assert ["depth", "counts as missing", "-99"] in table[["term", "kind", "level"]].to_numpy().tolist()


def test_the_offset_keeps_its_markers_in_a_model_without_other_columns(tmp_path):
    model = trained(tmp_path, ["-999"], x=[], offset_column="area", family="poisson")
    rows = pd.DataFrame({"area": [-999.0, 0]})
    for scorer in (scorers.native, scorers.reloaded, stored, raw_onnx, *scorers.EXPORTS[-3:]):
        np.testing.assert_allclose(scorer(model, rows, tmp_path)[1].ravel(), [np.nan, 41 / 6], err_msg=scorer.__name__)
    assert format_of(model) == 2
