import csv
import json
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

import linkfit as lf
from tests.support import scorers
from tests.support.tables import FAMILIES, X, fit, mixed, one_of_each, with_gaps

AWKWARD = [
    "it's",
    'say "hi"',
    "back\\slash",
    "line\nbreak",
    "日本語 🙂",
    "'''\"\"\"",
    "=1+1",
    "'); DROP TABLE x; --",
    "{0} %s",
    "*/ #",
]


def awkward_rows(seed):
    rows = with_gaps(mixed(40, seed))
    rows.loc[1:3, "colour"], rows.loc[4:5, "group"] = ["mauve", "", "red"], ["new", None]
    rows.loc[6:9, "u"], rows.loc[10:11, "b"] = [-2.0, 3.0, 0.0, 1.0], [0.0, 95.0]
    return rows


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_every_scorer_agrees_on_a_random_model(seed, tmp_path):
    random, (y, params) = np.random.default_rng(seed), list(FAMILIES.values())[seed]
    options = [
        {"interactions": ["a", "u", "colour", "size"]},
        {"missing_values_handling": "Skip"},
        {"lambda_": 0.003},
        {"gam_columns": ["u", ["a", "b"]], "bs": [int(random.integers(4)), 1], "scale": [0.01, 0.1]},
    ]
    chosen = {name: value for option in options if random.random() < 0.5 for name, value in option.items()}
    scorers.assert_agree(
        fit(with_gaps(mixed(seed=seed)), y, **params, **chosen), awkward_rows(seed), tmp_path, rtol=1e-10
    )


@pytest.mark.parametrize("algorithm", ["glm", "gam", "anova", "hglm"])
def test_every_scorer_agrees_on_each_algorithm(algorithm, rows, tmp_path):
    model = one_of_each(rows)[algorithm]
    scorers.assert_agree(model, awkward_rows(0), tmp_path, rtol=1e-10 if algorithm == "gam" else 1e-12)
    exported = onnx.load(tmp_path / "model.onnx")
    assert {node.domain for node in exported.graph.node} <= {"", "ai.onnx.ml"}
    assert json.loads({entry.key: entry.value for entry in exported.metadata_props}["levels"])["colour"] == [
        "blue",
        "green",
        "red",
    ]


def test_awkward_text_stays_data(rows, tmp_path):
    names = AWKWARD[:3] + AWKWARD[3:6]
    table = pd.DataFrame({name: rows["a"] ** k for k, name in enumerate(names[1:], 1)})
    table[names[0]], table["y"] = [AWKWARD[k % 10] for k in rows.index], [AWKWARD[5 + k % 3] for k in rows.index]
    model = fit(table, "y", names, lambda_=0.001, alpha=0, model_id='"""\nimport os')
    assert len(model.coef_names()) == 16
    scorers.assert_agree(model, table.head(30).drop(columns="y"), tmp_path)


def test_the_python_file_runs_as_a_script_with_the_standard_library_alone(rows, tmp_path):
    model, held = fit(rows, "flag", family="binomial", offset_column="exposure"), awkward_rows(1)
    command = [sys.executable, "-I", "-S", model.export(tmp_path / "scorer.py")]
    for flags, table in (([], held), (["--no-offset"], held[X])):
        done = subprocess.run(command + flags, input=table.to_csv(), capture_output=True, text=True, check=True)
        scored = pd.DataFrame(csv.DictReader(done.stdout.splitlines())).astype({"p0": float, "p1": float})
        pd.testing.assert_frame_equal(
            scored, model.predict(table, offset=not flags, unseen="ignore"), rtol=1e-12, atol=0
        )
    refused = subprocess.run(command, input=held.drop(columns="b").to_csv(), capture_output=True, text=True)
    assert refused.returncode == 2 and "b" in refused.stderr and "Traceback" not in refused.stderr


def test_float32_onnx_has_no_strings_or_doubles(rows, tmp_path):
    model, held = one_of_each(rows)["gam"], awkward_rows(2)
    session = onnxruntime.InferenceSession(model.export(tmp_path / "small.onnx", float32=True))
    assert {one.type for one in session.get_inputs() + session.get_outputs()} == {"tensor(float)", "tensor(int64)"}
    probabilities = session.run(None, scorers.onnx_inputs(model, held, float32=True))[1]
    np.testing.assert_allclose(probabilities[:, 1], model.predict(held, unseen="ignore")["p1"], atol=1e-4)


def test_a_rating_table_multiplies_out_to_the_prediction(rows, tmp_path):
    rows["colour"] = rows["colour"].replace("red", "=cmd()")
    model = fit(rows, "count", ["a", "colour"], family="poisson")
    table = pd.read_csv(model.export(tmp_path / "rates.csv"))
    relativity = table.set_index("level")["relativity"]
    assert "'=cmd()" in relativity
    expected = (
        table["relativity"][0] * relativity["green"] * table.query("kind == 'per unit'")["relativity"].item() ** 2
    )
    assert model.predict({"a": [2], "colour": ["green"]})["predict"][0] == pytest.approx(expected)
    with pytest.raises(lf.UnsupportedError, match="log"):
        fit(rows).export(tmp_path / "other.csv")
    with pytest.raises(lf.ParameterError, match="onnx"):
        model.export(tmp_path / "model.jar")


def test_a_model_without_predictors_exports(rows, tmp_path):
    model = fit(rows, "count", [], family="poisson", offset_column="exposure")
    scorers.assert_agree(model, rows.head(5), tmp_path)
