"""A model with derived columns starts from raw ones, and says what it could not score."""

import csv
import math
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import linkfit as lf
import linkfit_scorer
from linkfit_proto import model_pb2 as pb
from linkfit_scorer.model import file
from linkfit_scorer.model.messages import model_message
from tests.support import scorers
from tests.support.tables import mixed, with_gaps

ROWS = mixed().assign(years=lambda rows: np.exp(rows["exposure"]))
FORMULA = "count ~ cut(b, c(0, 45, 55, 100)) + log(positive) + poly(a, 2) + lump(group, 0.04) + offset(log(years))"


@pytest.fixture(scope="module")
def model():
    return lf.fit(FORMULA, ROWS, family="poisson", missing_values_handling="MeanImputation")


@pytest.fixture
def faulty():
    rows = ROWS[:6].copy()
    rows.loc[[1, 2], "positive"] = [0, np.nan]
    rows.loc[[1, 4], "b"] = 101
    return rows


def test_an_invalid_value_gives_no_prediction_and_is_counted(model, faulty, tmp_path):
    with pytest.warns(lf.FitWarning, match=r'no prediction.*2 in "cut\(b.*1 in "log\(positive\)"'):
        predicted = model.predict(faulty, interval=0.9)
    assert predicted.isna().all(axis=1).tolist() == [False, True, False, False, True, False]
    scores = model.record.model.score(faulty)
    assert scores.invalid == {"cut(b, c(0, 45, 55, 100))": 2, "log(positive)": 1} and scores.missing == {"positive": 1}
    with pytest.warns(lf.FitWarning, match="2 of the rows are left out"):
        assert model.model_performance(faulty)["nobs"] == 4
    script = [sys.executable, "-I", "-S", model.export(tmp_path / "scorer.py")]
    done = subprocess.run(script, input=faulty.to_csv(), text=True, capture_output=True, check=True)
    assert "2 row(s) got no prediction, since 'cut(b" in done.stderr


def test_confidence_limits_go_through_the_derived_columns():
    formula = "real ~ np.log(positive) + I(a > 0) * bs(u, df=4)"
    limits = lf.fit(formula, ROWS).predict(ROWS[:9], interval=0.95)[["lower", "upper"]]
    np.testing.assert_allclose(limits, smf.ols(formula, ROWS).fit().get_prediction(ROWS[:9]).conf_int())


def test_contributions_are_those_of_the_raw_columns(model):
    shares = model.contributions(ROWS)
    assert list(shares) == ["Intercept", "b", "positive", "a", "group", "years"]
    np.testing.assert_allclose(shares["positive"], model.coef()["log(positive)"] * np.log(ROWS["positive"]))
    np.testing.assert_allclose(np.exp(shares.sum(axis=1)), model.predict(ROWS)["predict"])
    ratio = lf.fit("real ~ I(a / b)", ROWS)
    of_ratio = ratio.contributions(ROWS)
    np.testing.assert_allclose(2 * of_ratio["a"], ratio.coef()["I(a / b)"] * ROWS["a"] / ROWS["b"])
    np.testing.assert_array_equal(of_ratio["a"], of_ratio["b"])


def test_without_the_offset_its_raw_column_is_not_needed(model, tmp_path):
    rows = ROWS[:20].drop(columns="years")
    scorers.assert_agree(model, rows, tmp_path, offset=False)
    rate = runpy.run_path(model.export(tmp_path / "both.py"))["predict"](rows.iloc[0].to_dict(), offset=False)
    assert rate["predict"] == pytest.approx(model.predict(ROWS[:1])["predict"][0] / ROWS["years"][0])
    with pytest.raises(lf.DataError, match=r'"years".*predict without it'):
        model.predict(rows)


def test_an_unseen_level_is_lumped_quietly_and_reported_elsewhere(model):
    (rare,) = ROWS["group"].value_counts().index[-1:]
    with warnings.catch_warnings(action="error"):
        new = model.predict(ROWS[:3].assign(group="new"), unseen="error")
    pd.testing.assert_frame_equal(new, model.predict(ROWS[:3].assign(group=rare)))

    sparse_bands = lf.fit("real ~ I(colour == 'red') + cut(u, c(0, 0.5, 1, 2))", ROWS)
    scores = sparse_bands.record.model.score({"colour": ["Red", "red"], "u": [1.5, 1.5]})
    assert scores.unseen == {"colour": 1, "u": 2}
    with pytest.raises(lf.DataError, match=r"In row 1, .cut\(u"):
        sparse_bands.predict({"colour": ["red"], "u": [1.5]}, unseen="error")


def test_a_level_that_only_an_expression_names_scores_as_it_says():
    model = lf.fit("real ~ I(colour %in% c('red', 'pink'))", ROWS)
    assert '"pink", which no training row has' in model.warnings[0]
    pink, red, blue = model.predict({"colour": ["pink", "red", "blue"]})["predict"]
    assert pink == red != blue


def test_the_level_of_missing_values_outlives_rows_that_have_none():
    model = lf.fit("real ~ addNA(colour)", with_gaps(ROWS))
    assert model.coef_names()[-1] == "addNA(colour).NA"
    means = with_gaps(ROWS).fillna({"colour": "none"}).groupby("colour")["real"].mean()
    assert [model.predict({"colour": [level]})["predict"][0] for level in ("red", None)] == pytest.approx(
        means[["red", "none"]].tolist()
    )


def test_numbers_for_bands_warn_that_nothing_matched(tmp_path):
    model = lf.fit("real ~ age + size", ROWS.assign(age=np.where(ROWS["b"] > 50, "50+", "18-50")))
    raw = {"age": [31, None, 64], "size": ["small"] * 3}
    with pytest.warns(lf.FitWarning, match='"age" holds numbers.*nothing matched'):
        model.predict(raw, unseen="ignore")
    with pytest.warns(linkfit_scorer.ScoringWarning, match="nothing matched"):
        assert model.record.model.score(raw).unmatched == {"age": 2}
    with pytest.warns(UserWarning, match="nothing matched"):
        runpy.run_path(model.export(tmp_path / "scorer.py"))["predict"]({"age": 31, "size": "small"})
    with_response = ROWS.assign(age=ROWS["b"].round())
    for ask in (model.contributions, model.residuals, model.model_performance):
        with pytest.warns(lf.FitWarning, match="nothing matched"):
            ask(with_response)
    assert "nothing matched" in lf.fit("real ~ size", ROWS, validation_frame=ROWS.assign(size=3)).warnings[0]


@pytest.mark.parametrize(
    ("levels", "sent", "unmatched"),
    [
        (["18", "19-49", "50+"], [31], 1),
        (["19-49", "50+"], ["50+", 31], 0),
        (["19-49", "50+"], ["teen"], 0),
        (["1", "2", "3+"], [7], 0),
    ],
)
def test_only_numbers_for_levels_that_are_mostly_text_count_as_unmatched(levels, sent, unmatched):
    scoring = lf.fit("real ~ age", ROWS.assign(age=np.resize(levels, 500))).record.model
    assert scoring.encode({"age": sent}).unmatched.get("age", 0) == unmatched


def test_an_unseen_level_is_reported_if_another_expression_reads_it_too():
    model = lf.fit("real ~ lump(group, 0.04) + I(group == 'g3'):a", ROWS)
    assert model.record.model.score({"group": ["new"], "a": [1]}).unseen == {"group": 1}


def test_the_summary_and_the_plots_speak_of_raw_columns_and_of_bands_in_order():
    rows = ROWS.assign(b=np.resize([60, 5, 20], 500))
    model = lf.fit("log(positive) ~ tier + sqrt(u)", rows, derived={"tier": "cut(b, c(0, 9, 50, 100))"})
    assert "log(positive), so predictions are on this scale" in model.summary()
    assert (
        model.derived_columns()["raw_columns"].tolist() == [["b"], ["u"]]
        and "cut(b, c(0, 9, 50, 100))" in model.summary()
    )
    ticks = model.plot.actual_vs_expected(rows, "tier").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["(0,9]", "(9,50]", "(50,100]"]
    report = model.report(frame=rows)
    assert "expected by tier" in report and "expected by u" in report


def test_a_rating_table_prices_a_raw_row(tmp_path):
    rows = ROWS.assign(age=ROWS["b"].round())
    model = lf.fit("count ~ ns(age, 3) + band(u, 2) + log(positive)", rows, family="poisson", exposure_column="years")
    with Path(model.export(tmp_path / "rates.csv")).open() as table:
        lines = list(csv.DictReader(table))
    relativity = {(line["term"], line["level"]): float(line["relativity"] or "nan") for line in lines}
    low_band, high_band = [line["level"] for line in lines if line["kind"] == "level"]
    price = relativity["Base rate", ""] * relativity["ns(age, 3)", "41.0"] * relativity["band(u, 2)", high_band]
    price *= relativity["log(positive)", ""] ** math.log(3) * relativity["log(years)", ""] ** math.log(0.5)
    assert price == pytest.approx(
        model.predict({"age": [41], "u": [0.99], "positive": [3], "years": [0.5]})["predict"][0]
    )
    assert low_band.startswith("(-Inf,") and any("knots = c(" in line["level"] for line in lines)


@pytest.mark.parametrize(
    ("formula", "version"),
    [("real ~ a * factor(w) + C(count) + offset(u)", 1), ("log(positive) ~ a", 1), ("real ~ abs(a)", 2)],
)
def test_only_a_model_that_computes_columns_needs_format_2(formula, version):
    assert pb.ModelFile.FromString(lf.fit(formula, ROWS).to_bytes()).format_version == version


def _of_graph(change):
    return lambda derivation: change(derivation.derived[0].expression)


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (_of_graph(lambda graph: setattr(graph.nodes[0], "input", "nobody")), "unknown input"),
        (_of_graph(lambda graph: graph.outputs.reverse()), "wrong outputs"),
        (_of_graph(lambda graph: [node.table.reverse() for node in graph.nodes]), "out of order"),
        (lambda derivation: derivation.derived[0].ClearField("levels"), "not of its expression's type"),
        (lambda derivation: setattr(derivation.inputs[0].column.numeric, "fill", 1), "is imputed"),
        (lambda derivation: setattr(derivation.inputs[0], "lowest", math.inf), "range of an input"),
        (lambda derivation: derivation.derived.append(derivation.derived[0]), "share a name"),
    ],
)
def test_a_derivation_that_could_not_score_does_not_load(damage, fault, model):
    message = model_message(model.record.model)
    damage(message.derivation)
    with pytest.raises(lf.ModelFileError, match=fault):
        file.from_bytes(file.seal(message.SerializeToString(), 2))


def test_blocks_of_many_rows_score_as_few_rows_do(model):
    many = pd.concat([with_gaps(ROWS)] * 70, ignore_index=True)
    np.testing.assert_array_equal(
        model.record.model.score(many).predict[-500:], model.predict(with_gaps(ROWS))["predict"]
    )


def test_plots_show_bands_by_name_and_in_order_and_a_smooth_by_its_raw_column():
    model = lf.fit("real ~ cut(u, c(0, 0.2, 0.4, 0.6, 0.8, 1)) + s(log(positive))", ROWS)
    ticks = model.plot.coefficients().axes[0].get_yticklabels()
    assert [tick.get_text().rsplit(".(")[-1] for tick in ticks] == ["0.2,0.4]", "0.4,0.6]", "0.6,0.8]", "0.8,1]"]
    (axes,) = model.plot.smooth("positive").axes
    raw, effect = axes.lines[0].get_data()
    assert axes.get_xlabel() == "positive" and raw[-1] == pytest.approx(ROWS["positive"].max())
    np.testing.assert_allclose(effect, model.smooth_curve("log(positive)", np.log(raw))["effect"])
    with pytest.raises(lf.DataError) as error:
        model.plot.actual_vs_expected(ROWS, "nobody")
    assert "offset" not in str(error.value)


def test_a_rating_table_has_a_curve_for_each_level_and_defines_columns_down_to_raw_ones(tmp_path):
    rows = ROWS.assign(age=ROWS["b"].round())
    derived = {"tenth": "positive / 10", "logged": "log(tenth)"}
    model = lf.fit("count ~ size:poly(age, 2) + logged", rows, family="poisson", derived=derived)
    table = pd.read_csv(model.export(tmp_path / "rates.csv")).set_index("level")
    eta = table["coefficient"].iloc[0] + table.loc["small:41.0", "coefficient"]
    assert math.exp(eta) == pytest.approx(
        model.predict({"size": ["small"], "age": [41], "positive": [10]})["predict"][0]
    )
    assert "log(tenth), where tenth = positive / 10" in table.index
