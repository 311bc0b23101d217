"""Points, reasons and stability."""

import runpy
import sqlite3
from contextlib import closing

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linkfit as lf
from tests.support.scorers import onnx_inputs
from tests.support.tables import mixed, with_gaps

ROWS = with_gaps(mixed(2000))
ROWS.loc[::9, "b"] = -999
FORMULA = "flag ~ addNA(band(a, 4)) + band(b, 3, special = -999) + addNA(colour) + size"


def logistic(formula=FORMULA, rows=ROWS, **params):
    return lf.fit(formula, rows, family="binomial", **params)


def test_points_follow_the_odds(tmp_path):
    model = logistic("flag ~ a * size + addNA(colour)")
    card = lf.load(model.scorecard(500, 20, 40).save(tmp_path / "card.linkfit"))
    predicted = model.predict(ROWS)
    assert_allclose(card.predict(ROWS)["predict"], 500 + 40 * np.log2(predicted["p0"] / predicted["p1"] / 20))


def band_of(values, levels):
    """Read each value's band off the names of the levels, as a person would."""
    uppers = [float(level[:-1].split(",")[1]) for level in levels if "," in level]
    names = np.array(levels, object)[np.searchsorted(uppers, values.fillna(0))]
    return np.where(values.isna(), "NA", np.where(values == -999, "-999", names))


def bands(table):
    levels = {term: part["level"].tolist() for term, part in table.groupby("term", sort=False)}
    _, a, b, colour, size = levels
    of_numbers = {a: band_of(ROWS["a"], levels[a]), b: band_of(ROWS["b"], levels[b])}
    return pd.DataFrame({"base": "", **of_numbers, colour: ROWS["colour"].fillna("NA"), size: ROWS["size"]})


@pytest.mark.parametrize("rounded", [False, True])
def test_the_table_adds_up_to_the_score(rounded):
    card = logistic().scorecard(rounded=rounded)
    table = card.table()
    points = table.set_index(["term", "level"])["points"]
    total = sum(points[term][levels].to_numpy() for term, levels in bands(table).items())
    assert_allclose(card.predict(ROWS)["predict"], total, rtol=1e-13)
    assert (points == points.round()).all() == rounded


def test_the_table_has_the_evidence_of_each_band():
    table = logistic(weights_column="w").scorecard().table()
    for term, levels in bands(table).iloc[:, 1:].items():
        ours = table[table["term"] == term].set_index("level")
        counts = pd.crosstab(levels, ROWS["flag"], ROWS["w"], aggfunc="sum").loc[ours.index]
        good, bad = (counts / counts.sum()).T.to_numpy()
        assert_allclose(ours["count"], counts.sum(axis=1))
        assert_allclose(ours["event_rate"], counts[1] / counts.sum(axis=1))
        assert_allclose(ours["woe"], np.log(good / bad))
        assert_allclose(ours["iv"], (good - bad) @ np.log(good / bad))


def test_a_special_code_has_no_part_in_the_edges():
    with_code = logistic("flag ~ band(b, 3, special = c(-999))").scorecard().table()["level"].tolist()
    without = logistic("flag ~ band(b, 3)", ROWS[ROWS["b"] > 0]).scorecard().table()["level"].tolist()
    assert with_code == [*without, "-999"]


def as_lists(table):
    return [[name if isinstance(name, str) and name else None for name in row] for row in np.asarray(table)]


@pytest.mark.parametrize("formula", [FORMULA, "flag ~ poly(b, 2) + a * size + addNA(colour)"])
def test_reasons_are_the_largest_costs_everywhere(formula, tmp_path):
    model = logistic(formula)
    shares = model.contributions(ROWS).drop(columns="Intercept")
    costs = (shares - shares.min()).head(300)
    rows = ROWS.head(300)
    expected = [[*row[row > 1e-9].sort_values(ascending=False).index, *[None] * 5][:5] for _, row in costs.iterrows()]
    card = lf.load(model.scorecard().save(tmp_path / "card.linkfit"))
    for one in (model, card):
        assert as_lists(one.reasons(rows, top=5)) == expected
        session = onnxruntime.InferenceSession(one.export(tmp_path / "card.onnx", reasons=5))
        assert as_lists(np.hstack(session.run(None, onnx_inputs(one, rows))[-5:])) == expected
        predict = runpy.run_path(one.export(tmp_path / "card.py", reasons=5))["predict"]
        assert [list(predict(row).values())[-5:] for row in rows.to_dict("records")] == expected
        with closing(sqlite3.connect(":memory:")) as database:
            rows.to_sql("input_rows", database, index=False)
            one.export(tmp_path / "card.sql", reasons=5)
            scored = pd.read_sql((tmp_path / "card.sql").read_text(), database)
        assert as_lists(scored.filter(like="reason")) == expected


def psi(new, old):
    if new.dtype.kind == "f":
        edges = np.r_[-np.inf, np.unique(old.quantile(np.arange(1, 10) / 10)), np.inf]
        new, old = (pd.cut(values, edges, labels=False) for values in (new, old))
    a, e = (values.value_counts(normalize=True, dropna=False) for values in (new, old))
    return ((a - e) * np.log(a / e)).sum()


def test_stability_is_the_index_over_the_training_deciles(tmp_path):
    model = lf.load(logistic().save(tmp_path / "model.linkfit"))
    new = with_gaps(mixed(900, seed=5)).assign(a=lambda rows: rows["a"] + 0.5)
    new.loc[::4, "b"] = -999
    old, scored = (rows.assign(predict=model.predict(rows)["p1"]) for rows in (ROWS, new))
    table = model.stability(new)
    assert table["column"].tolist() == ["a", "b", "colour", "size", "predict"]
    assert_allclose(table["psi"], [psi(scored[name], old[name]) for name in table["column"]], rtol=1e-10)
    assert not model.scorecard().stability(ROWS)["psi"].any()
    assert 3 < model.stability(new.assign(size="medium"))["psi"][3] < np.inf


def test_stability_leaves_out_the_rows_that_training_did():
    rows = ROWS.assign(w=1.0 * (ROWS["b"] > 45))
    model = logistic("flag ~ a + b + colour", rows, weights_column="w")
    with pytest.warns(lf.FitWarning, match="leaves out"):
        assert not model.stability(rows)["psi"].any()


def test_reasons_raise_the_prediction_under_a_falling_link():
    rows = mixed()
    model = lf.fit("positive ~ a", rows, family="gamma")
    has_none = model.reasons(rows, top=1)["reason1"].isna()
    assert has_none[has_none].index.tolist() == [model.predict(rows)["predict"].argmin()]


def test_the_shares_of_a_large_table_come_from_a_fair_sample():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(300_000, 4)), columns=list("abcy"))
    rows["a"] = np.arange(len(rows))
    rows["b"] += np.arange(len(rows)) % 5  # It has the period of the sample's runs.
    assert 0 < lf.fit("y ~ a + b + c", rows).stability(rows)["psi"].max() < 1e-3


def test_refusals_name_their_cause(tmp_path):
    for call, words in [
        (lambda: logistic(link="probit").scorecard(), "logit"),
        (lambda: logistic().scorecard(pdo=0), "pdo"),
        (lambda: logistic("flag ~ a").scorecard(rounded=True), '"a" has a slope'),
        (lambda: logistic().reasons(ROWS, top=0), "1 to 20"),
        (lambda: lf.fit("grade ~ b", ROWS, family="multinomial").reasons(ROWS), "two classes"),
        (lambda: logistic().export(tmp_path / "card.onnx", reasons=2, float32=True), "float32"),
        (lambda: logistic().with_coefficients({"Intercept": 0}).stability(ROWS), "does not hold"),
    ]:
        with pytest.raises(lf.LinkfitError, match=words):
            call()
