"""Every export computes a model's derived columns as `predict` does."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import linkfit as lf
from linkfit_exporters import onnx, python_code, sql
from linkfit_scorer.expressions.operations import Operation
from tests.support import scorers
from tests.support.expressions import Expressions, table

TRAINING = table(300, seed=0)
NEW = table(120, seed=1, has_surprises=True)


def fitted(formula, rows=TRAINING, skips=False, **params):
    handling = "Skip" if skips or "offset" in formula else "MeanImputation"
    return lf.fit(formula, rows, alpha=0, lambda_=0.01, missing_values_handling=handling, **params)


@pytest.mark.parametrize("seed", range(40))
def test_every_export_of_random_expressions_equals_predict(seed, tmp_path):
    model = fitted(Expressions(seed).formula(), skips=seed % 2)
    scorers.assert_agree(model, NEW, tmp_path, rtol=1e-10)
    rows = NEW[:30].to_dict("records")
    one_by_one = [model.record.model.score({name: [cell] for name, cell in row.items()}).predict[0] for row in rows]
    np.testing.assert_array_equal(one_by_one, model.predict(NEW[:30])["predict"])


def test_overflow_is_invalid_in_every_export(tmp_path):
    model = fitted(
        "y ~ I(x * size - size * x + n) + sin(x^3) + exp(n) + I(size^x)", TRAINING.assign(x=TRAINING["x"] / 9)
    )
    rows = pd.DataFrame({"x": [1e200, 1, 1, 400, 0.5], "size": [1e200, 1, -2, 9, -2], "n": [1, 800, 1, 1, 1]})
    assert model.predict(rows)["predict"].isna().tolist() == [True, True, False, True, True]
    scorers.assert_agree(model, rows, tmp_path)


def test_smooths_groups_and_classes_of_derived_columns_export(tmp_path):
    for model in (
        lf.fit("y ~ s(log(size), k = 5) + s(abs(x), n, k = 8) + x", TRAINING),
        lf.fit("y ~ size + (poly(size, 2) | interaction(colour, n))", TRAINING),
        fitted("cut(y, c(0, 4.5, 5.5, Inf)) ~ band(x, 3) * sqrt(size)", family="multinomial"),
        fitted("I(y > 5) ~ band(x, 3) + factor(n) + I(n^2)"),
    ):
        scorers.assert_agree(model, NEW, tmp_path, rtol=1e-10)


def test_users_text_in_an_expression_stays_text(tmp_path):
    odd = "'); DROP TABLE input_rows; --{0}\"\\"
    rows = TRAINING.rename(columns={"x": odd}).replace({"colour": {"red": odd}})
    literal = odd.replace("\\", "\\\\").replace("'", "\\'")
    model = fitted(f"y ~ abs(`{odd}`) + collapse(colour, '{literal}2' = c('blue', '{literal}'))", rows)
    scorers.assert_agree(model, rows[:30], tmp_path)


def test_a_float32_graph_takes_raw_columns(tmp_path):
    model = fitted("y ~ log(size) + cut(x, c(-Inf, 0.1, 0.3, Inf)) + I(colour == 'red') + ns(n, 2)")
    session = onnxruntime.InferenceSession(model.export(tmp_path / "model.onnx", float32=True))
    (predicted,) = session.run(None, scorers.onnx_inputs(model, NEW, float32=True))
    np.testing.assert_allclose(predicted, model.predict(NEW), rtol=1e-5)


@pytest.mark.parametrize(
    ("suffix", "table", "wrong"),
    [("onnx", onnx._OPERATORS, "Less"), ("sql", sql._TEMPLATES, "({0} < {1})"), ("py", python_code._OPERATORS, None)],
)
def test_the_check_before_writing_catches_an_edge_on_the_wrong_side(suffix, table, wrong, monkeypatch, tmp_path):
    model = fitted("y ~ I(size <= 2.7)")
    monkeypatch.setitem(table, Operation.LESS_EQUAL, wrong or table[Operation.LESS])
    with pytest.raises(lf.LinkfitError, match="disagrees"):
        model.export(tmp_path / f"model.{suffix}")


def test_an_edge_that_depends_on_a_librarys_rounding_is_refused_with_the_way_out(monkeypatch, tmp_path):
    monkeypatch.setitem(python_code._FUNCTIONS, Operation.SIN, "(1 + 4e-16) * math.sin")
    with pytest.raises(lf.UnsupportedError, match=r"I\(sin.*round\(\.\.\., 10\)"):
        fitted("y ~ I(sin(pi * n / 6) >= 0.5)").export(tmp_path / "model.py")
    scorers.assert_agree(fitted("y ~ I(round(sin(pi * n / 6), 10) >= 0.5)"), NEW, tmp_path)
