"""Relativities, combined models, lift and the workbook."""

import formulas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.api import families

import linkfit as lf
from tests.support.scorers import onnx_runtime, python_file, reloaded
from tests.support.tables import mixed, with_gaps

ROWS = mixed(1500).assign(years=lambda rows: np.exp(rows["exposure"]))
ROWS["colour"] = ROWS["colour"].replace("blue", "yellow")  # The reference is then not the largest level.
CLAIMS = ROWS[(ROWS["count"] > 0) & (ROWS["group"] != "g3")]


def frequency(terms="colour + size + a", rows=ROWS, **params):
    return lf.fit(f"count ~ {terms} + offset(log(years))", rows, family="poisson", **params)


def severity(terms="colour + size", rows=CLAIMS, **params):
    return lf.fit(f"positive ~ {terms}", rows, family="gamma", link="log", **params)


def by_level(table):
    return table.set_index(["term", "level"])


def priced(table, rows, factors):
    relativity = by_level(table)["relativity"]
    of_factors = [relativity[term][rows[term]].to_numpy() for term in factors]
    return relativity["base", ""] * np.prod(of_factors, axis=0) * relativity["a", "per unit"] ** rows["a"]


@pytest.mark.parametrize(("base", "reference"), [("reference", "green"), ("exposure", "yellow")])
def test_relativities_and_their_limits_are_those_of_statsmodels(base, reference):
    table = by_level(frequency("colour + a").relativities(0.9, base))
    formula = f"count ~ C(colour, Treatment('{reference}')) + a"
    peer = smf.glm(formula, ROWS, family=families.Poisson(), exposure=ROWS["years"]).fit(tol=1e-13)
    assert table.loc["colour", reference].tolist()[:3] == [1, 1, 1]
    estimated = table.drop(("colour", reference))
    assert_allclose(estimated["relativity"], np.exp(peer.params), rtol=1e-7)
    assert_allclose(estimated[["lower", "upper"]], np.exp(peer.conf_int(0.1)), rtol=1e-6)
    assert_allclose(table.loc["colour", "exposure"], ROWS.groupby("colour")["years"].sum())


@pytest.mark.parametrize("base", ["reference", "exposure"])
@pytest.mark.parametrize(
    "model",
    [
        lambda: frequency("colour * size + a + group", lambda_=0.01, fused=["group"]),
        lambda: frequency("colour * size + a + (1 | group)"),
        lambda: lf.combine(frequency("colour * size + a + group"), severity("colour + a")),
    ],
)
def test_relativities_multiply_to_the_prediction(model, base):
    model = model()
    rows = ROWS.assign(**{"colour:size": ROWS["colour"] + ":" + ROWS["size"]})
    expected = priced(model.relativities(base=base), rows, ["colour", "size", "colour:size", "group"])
    assert_allclose(model.predict(ROWS, offset=False)["predict"], expected, rtol=1e-10)


def test_the_limits_of_a_product_add_the_variances_of_its_parts():
    parts = [frequency(), severity()]
    table = by_level(lf.combine(*parts).relativities())
    variance = sum(part.vcov().loc["size.small", "size.small"] for part in parts)
    row = table.loc["size", "small"]
    assert np.log(row["upper"] / row["relativity"]) == pytest.approx(1.96 * np.sqrt(variance), rel=2e-3)


def test_a_product_keeps_apart_what_its_parts_learned_and_finds_the_exposure():
    table = lf.combine(severity("scale(a)"), frequency("scale(a)")).relativities()
    assert len(table) == 3
    assert table["exposure"][0] == pytest.approx(ROWS["years"].sum())


IMPUTING = {"missing_values_handling": "MeanImputation"}


@pytest.mark.parametrize(
    ("first", "second", "params"),
    [
        ("colour + a", "colour + a", {}),
        ("group + colour + a", "group + colour + a + offset(log(w))", IMPUTING),
        ("band(a, 4) + poly(u, 2) + lump(group, 0.04)", "band(a, 4) + poly(u, 2) + group + a + log(years)", IMPUTING),
        ("s(u, by = colour) + te(a, b) + colour + (1 | group)", "s(u, by = colour) + colour + te(a, b)", IMPUTING),
        ("a + log(b) + colour", "s(a) + log(b) + collapse(colour, warm = c('red', 'yellow'))", {}),
    ],
)
def test_a_combined_model_predicts_the_product_everywhere(first, second, params, tmp_path):
    rows = with_gaps(ROWS)
    parts = [frequency(first, rows, **params), severity(second, rows.loc[CLAIMS.index], **params)]
    new = rows.head(200).assign(group=lambda rows: rows["group"].replace("g1", "unheard of"))
    expected = np.prod([part.predict(new)["predict"] for part in parts], axis=0)
    for scorer in (reloaded, onnx_runtime, python_file):
        assert_allclose(scorer(lf.combine(*parts), new, tmp_path)[1][:, 0], expected, rtol=1e-11)
    assert [part.coef() for part in lf.load(tmp_path / "model.linkfit").parts] == [part.coef() for part in parts]


def test_what_a_combined_model_cannot_do_is_refused():
    premium = lf.combine(frequency("colour + (1 | group)"), severity())
    for call, words in [
        (lambda: lf.combine(frequency(), lf.fit("positive ~ a", ROWS)), "log link"),
        (lambda: lf.combine(frequency("w"), severity("w", categorical=["w"])), '"w" differently'),
        (lambda: premium.predict(ROWS, interval=0.9), "parts"),
        (lambda: premium.predict(ROWS, random=False), "random effects"),
        (lambda: premium.gini_index(ROWS), "no response"),
        (lambda: frequency("s(u)").relativities(), "smooth"),
        (lambda: lf.fit("real ~ a", ROWS).relativities(), "log link"),
        (lambda: lf.double_lift(frequency(), severity(), ROWS), "same response"),
    ]:
        with pytest.raises(lf.LinkfitError, match=words):
            call()


def test_the_gini_index_is_that_of_all_pairs_of_rows():
    for model, y in [(frequency("colour + size"), None), (lf.combine(frequency(), severity()), "amount")]:
        rate = model.predict(ROWS, offset=False)["predict"].to_numpy()
        response = ROWS[y or "count"] / ROWS[y or "count"].sum()
        expected = response @ np.sign(rate[:, None] - rate) @ ROWS["years"] / ROWS["years"].sum()
        assert model.gini_index(ROWS, y=y) == pytest.approx(expected, abs=1e-12)


def test_lift_groups_the_exposure_by_rate():
    rows = ROWS.assign(years=0.5)
    model = frequency()
    rates = pd.DataFrame({"actual": rows["count"] * 2, "expected": model.predict(rows)["predict"] * 2})
    table = model.lift_table(rows, 5)
    assert_allclose(table[["actual", "expected"]], rates.groupby(pd.qcut(rates["expected"], 5)).mean())
    assert_allclose(table["exposure"], 150)
    assert_allclose(table["lift"], table["actual"] / rates["actual"].mean())


def test_a_double_lift_groups_the_rows_of_both_models_by_their_ratio():
    rows = ROWS.assign(years=0.5, b=ROWS["b"].where(ROWS.index >= 500))
    a = frequency()
    b = frequency("b")
    predicted = {"expected_a": a.predict(rows)["predict"], "expected_b": b.predict(rows)["predict"]}
    rates = 2 * pd.DataFrame({"actual": rows["count"], **predicted}).dropna()
    expected = rates.groupby(pd.qcut(rates["expected_a"] / rates["expected_b"], 4)).mean()
    assert_allclose(lf.double_lift(a, b, rows, 4)[list(expected)], expected)
    assert_allclose(a.plot.double_lift(b, rows, 4).axes[0].lines[1].get_ydata(), expected["expected_b"])


def recalculated(path, rows):
    """Type each row into the calculator, and let a formula engine compute the prediction."""
    names = [cell.value for cell in openpyxl.load_workbook(path)["Calculator"]["A"][3:] if cell.value]
    engine = formulas.ExcelModel().loads(str(path)).finish()
    sheet = f"'[{path.name}]CALCULATOR'!"
    for row in rows[names].astype(object).fillna("").to_numpy():
        inputs = {f"{sheet}B{k}": value for k, value in enumerate(row, 4)}
        price = engine.calculate(inputs, outputs=[f"{sheet}E1"])[f"{sheet}E1"].value[0, 0]
        yield np.nan if str(price) == "#N/A" else price


@pytest.mark.parametrize(
    "model",
    [
        lambda: frequency("colour * size + colour:a + band(b, 3) + u"),
        lambda: lf.combine(frequency("colour + s(u, k = 4)", **IMPUTING), severity("colour + cut(b, 3)", **IMPUTING)),
    ],
)
def test_a_workbook_prices_as_predict_does(model, tmp_path):
    model = model()
    rows = ROWS.head(7).assign(colour=["red", "Red", "r*", None, " green ", "yellow", "red"])
    rows.loc[6, "u"] = np.nan
    model.export(tmp_path / "tariff.xlsx")
    assert_allclose(list(recalculated(tmp_path / "tariff.xlsx", rows)), model.predict(rows)["predict"], rtol=1e-10)


def test_a_changed_relativity_changes_the_price(tmp_path):
    path = tmp_path / "tariff.xlsx"
    model = frequency("colour")
    book = openpyxl.load_workbook(model.export(path))
    assert book["colour"]["A3"].value == "red"
    book["colour"]["B3"].value *= 2
    book.save(path)
    rows = ROWS.head(2).assign(colour=["red", "green"])
    assert_allclose(list(recalculated(path, rows)), model.predict(rows)["predict"] * [2, 1])


def test_text_stays_text_in_a_workbook(tmp_path):
    name = "=it's [a]/b"
    rows = ROWS.assign(**{name: ROWS["colour"].map({"red": "=1+1", "green": '{="a"}', "yellow": "007"})})
    model = lf.GLM(family="poisson").train([name], "count", rows)
    book = openpyxl.load_workbook(model.export(tmp_path / "tariff.xlsx"))
    cells = [cell for sheet in book for row in sheet.rows for cell in row]
    assert {name, "=1+1", '{="a"}', "007"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert not [cell for cell in cells if cell.data_type == "f" and ("it's" in cell.value or cell.value == "=1+1")]
    assert_allclose(list(recalculated(tmp_path / "tariff.xlsx", rows[:4])), model.predict(rows[:4])["predict"])
