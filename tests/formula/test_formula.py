import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import linkfit as lf
from tests.support.tables import fit


@pytest.mark.parametrize(
    "terms",
    [
        "a * colour",
        "a:colour",
        "colour:size - 1",
        "0 + a + C(w)",
        "(a + b + size) ** 2 - a:b",
        "colour / a",
        "a * b * size",
        "1",
        "0 + a + 1",
        "a - 0",
        "a:size + a:colour",
        "colour:size",
        "a + colour:size + colour:C(w)",
        "np.log(positive) * I(a ** 2) + Q('u')",
    ],
)
def test_formulas_mean_what_they_do_in_statsmodels(terms, rows):
    model, peer = (
        lf.GLM(compute_p_values=True).train(formula=f"real ~ {terms}", training_frame=rows),
        smf.ols(f"real ~ {terms}", rows).fit(),
    )
    np.testing.assert_allclose(model.predict(rows)["predict"], peer.fittedvalues, atol=1e-9)
    assert model.residual_degrees_of_freedom() == peer.df_resid


def test_smooths_offsets_groups_and_odd_names(rows):
    odd = rows.rename(columns={"a": "a^2 (m)"})
    gam = lf.GAM(family="poisson").train(
        formula="count ~ `a^2 (m)` + s(u, k=6, bs='ms') + s(b) + offset(exposure)", training_frame=odd
    )
    same = fit(
        odd,
        "count",
        ["a^2 (m)"],
        family="poisson",
        gam_columns=["u", "b"],
        bs=[3, 0],
        num_knots=[6, 10],
        offset_column="exposure",
    )
    assert gam.coef() == same.coef()
    hglm = lf.HGLM().train(formula="real ~ a + (0 + u | group)", training_frame=rows)
    assert hglm.coef() == fit(rows, x=["a"], group_column="group", random_columns=["u"], random_intercept=False).coef()
    assert lf.ANOVAGLM().train(formula="real ~ (colour + a)^2 + size", training_frame=rows).result()[
        "term"
    ].tolist() == ["colour", "a", "size", "colour:a", "Residuals"]


@pytest.mark.parametrize(
    "formula",
    [
        "real ~ s(u)",
        "real ~ (1 | group)",
        "real ~",
        "a + b",
        "real ~ `a",
        "real ~ a b",
        "real ~ 2 * a",
        "real ~ a:offset(u)",
        "real ~ (a + b)^u",
        "real ~ a[b]",
    ],
)
def test_what_a_model_cannot_hold_is_refused(formula, rows):
    with pytest.raises(lf.LinkfitError):
        lf.GLM().train(formula=formula, training_frame=rows)


def test_nothing_is_evaluated(rows, tmp_path):
    for call in ("open('{}', 'w')", "I(open('{}', 'w'))", "{{open('{}', 'w')}}", "s(u, k=open('{}', 'w'))"):
        with pytest.raises(lf.LinkfitError):
            lf.GAM().train(formula="real ~ " + call.format(tmp_path / "made"), training_frame=rows)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("size:a", "Intercept size_a.large size_a.small"),
        ("0 + a + a:size", "Intercept a a_size.large a_size.small"),
        ("0 + a + size + colour", "Intercept a size.large size.small colour.green colour.red"),
        ("a:u + a:size", "Intercept a_u a_size.small"),
        ("a * (1 + u)", "Intercept a u a_u"),
        ("a %in% size", "Intercept a_size.large a_size.small"),
        ("factor(w) + log( b ) + log(b)", "Intercept factor(w).2 factor(w).3 log(~b~)"),
        ("C(w) + sqrt(w):a", "Intercept w.2 w.3 sqrt(w)_a"),
        ("w:a + as.factor(w)", "Intercept as.factor(w).2 as.factor(w).3 w_a"),
        ("poly(a, 2) + I(b>50)", "Intercept poly(a,~2)1 poly(a,~2)2 I(b>50).True"),
    ],
)
def test_terms_are_coded_as_in_r_and_named_as_typed(terms, names, rows):
    expected = [name.replace("~", " ") for name in names.split()]
    assert lf.fit(f"real ~ {terms}", rows).coef_names() == expected


def test_cell_means_beside_an_intercept_lose_their_last_cell_and_keep_their_errors(rows):
    table = lf.GLM(compute_p_values=True).train(formula="real ~ colour:size", training_frame=rows).coef_with_p_values()
    cells = rows.groupby(["colour", "size"])["real"]
    np.testing.assert_allclose(table["coefficients"][1:], cells.mean() - cells.mean().iloc[-1], atol=1e-12)
    assert table["std_error"].isna().tolist() == [False] * 6 + [True]


def test_a_factors_coefficients_still_answer_to_their_names_of_release_0_1(rows):
    model = lf.fit("real ~ factor(w)", rows, reference_levels={"factor(w)": 3})
    assert model.coef()["w.1"] == model.coef()["factor(w).1"] != 0
    assert "w.1" in model.coef() and model.coef().get("w.1") == model.coef()["w.1"] and "w.3" not in model.coef()
    assert model.with_coefficients({"w.2": 7}).coef()["factor(w).2"] == 7
    bounded = lf.fit("real ~ factor(w)", rows, beta_constraints={"names": ["w.2"], "lower_bounds": [5]})
    assert bounded.coef()["factor(w).2"] == 5


def test_a_dot_is_every_other_column(rows):
    table = rows[["real", "a", "b", "w", "colour"]]
    model = lf.fit("abs(real) ~ . - b + I(a^2)", table, weights_column="w")
    assert model.coef_names() == ["Intercept", "a", "colour.green", "colour.red", "I(a^2)"]


def test_a_column_comes_before_a_constant_of_its_name(rows):
    model = lf.fit("real ~ I(pi * 2)", rows.rename(columns={"a": "pi"}))
    assert model.coef()["I(pi * 2)"] == pytest.approx(lf.fit("real ~ a", rows).coef()["a"] / 2)


def test_a_power_outside_i_is_warned_of(rows):
    assert "write I(a^2)" in lf.fit("real ~ a^2", rows).warnings[0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("real ~ a + lgo(b)", '"lgo", at position 12, is unknown. The nearest known one is "log"'),
        ("real ~ I(np.sqr(b))", '"np.sqr", at position 10, .* "np.sqrt"'),
        ("real ~ log(bb)", 'position 12 .* no column "bb"'),
        ("real ~ a + * b", r'"\* b" is unexpected at position 12'),
        ("real ~ log(a", "ends too early"),
        ("real ~ I(colour == 'red)", "quote at position 20 is never closed"),
        ("real ~ s(u, 4)", "needs its name"),
        ("real ~ splines::ns(u, 4)", "package's name"),
        ("real ~ s(poly(a, 2))", "cannot be smoothed"),
    ],
)
def test_a_fault_is_named_with_its_position(formula, message, rows):
    with pytest.raises(lf.LinkfitError, match=message):
        lf.fit(formula, rows)


def test_a_formula_of_thousands_of_columns_is_fitted():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3001))).add_prefix("v")
    total = " + ".join(table.columns[1:])
    assert len(lf.fit(f"v0 ~ {total}", table, lambda_=10, alpha=1).coef()) == 3001
    slope = lf.fit(f"v0 ~ I({total})", table).coef()[f"I({total})"]
    assert slope == pytest.approx(np.polyfit(table.iloc[:, 1:].sum(axis=1), table["v0"], 1)[0])


@pytest.mark.parametrize(
    "nested", ["abs(" * 60 + "a" + ")" * 60, "(" * 10**5 + "a", "I(" + "-" * 5000 + "a)", "a^" * 5000 + "a"], ids=len
)
def test_nesting_past_the_limit_is_refused(nested, rows):
    with pytest.raises(lf.LinkfitError, match="limit of 50 levels"):
        lf.fit(f"real ~ {nested}", rows)


def test_nesting_counts_through_derived_columns(rows):
    def doubled(times):
        return {"d0": "a"} | {f"d{k + 1}": f"d{k} + d{k}" for k in range(times)}

    slope = lf.fit("real ~ d20", rows, derived=doubled(20)).coef()["d20"]
    assert slope * 2**20 == pytest.approx(lf.fit("real ~ a", rows).coef()["a"])
    with pytest.raises(lf.LinkfitError, match="50 levels"):
        lf.fit("real ~ d2000", rows, derived=doubled(2000))


def test_a_factor_of_a_column_that_is_also_a_number_takes_its_reference_level(rows):
    assert lf.fit("real ~ C(w) + log(w):a", rows, reference_levels={"w": 2}).coef_names()[1:3] == ["w.1", "w.3"]
    model = lf.fit("real ~ factor(w) + w:a", rows, reference_levels={"w": 2})
    assert model.coef_names()[1:] == ["factor(w).1", "factor(w).3", "w_a"] and "write C(w)" in model.warnings[0]


def test_an_expression_in_place_of_a_column_points_to_derived(rows):
    with pytest.raises(lf.DataError, match="`derived`"):
        lf.fit("real ~ a", rows, weights_column="1/b")
