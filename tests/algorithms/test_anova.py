import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import linkfit as lf
from linkfit.engine.executors.local import LocalShards
from tests.support.tables import FAMILIES, fit, warned

pytestmark = pytest.mark.usefixtures("either_cpu_path")


def anova(rows, y="real", x=("colour", "size", "a"), **params):
    return fit(rows, y, list(x), lf.ANOVAGLM, **params)


def table(model):
    return model.result().set_index("term")


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_tables_equal_statsmodels(kind, standardize, rows):
    rows["w"] = rows["w"] if kind > 1 else 1  # its sequential table ignores weights, and puts covariates last
    centred = rows.assign(b=rows["b"] - standardize * np.average(rows["b"], weights=rows["w"]))
    terms = "C(colour, Sum) * C(size, Sum)" + " * b" * (kind > 1)
    peer = sm.stats.anova_lm(smf.wls(f"real ~ {terms}", centred, weights=rows["w"]).fit(), typ=kind).drop(
        index="Intercept", errors="ignore"
    )
    peer.index = peer.index.str.replace(r"C\(|, Sum\)", "", regex=True).str.replace("Residual", "Residuals")
    x = ["colour", "size", "b"][: 2 + (kind > 1)]
    ours = table(anova(rows, x=x, type=kind, highest_interaction_term=3, standardize=standardize, weights_column="w"))
    np.testing.assert_allclose(
        ours[["df", "ss", "f", "p_value"]], peer.loc[ours.index, ["df", "sum_sq", "F", "PR(>F)"]], rtol=1e-6
    )
    np.testing.assert_allclose(ours["partial_eta_squared"][:-1], (ours["ss"] / (ours["ss"] + ours["ss"].iloc[-1]))[:-1])


def test_type_2_adjusts_for_every_term_that_does_not_contain_it(rows):
    without, within = (smf.ols(f"real ~ size * a{more}", rows).fit().ssr for more in ("", " + colour"))
    assert table(anova(rows, type=2)).loc["colour", "ss"] == pytest.approx(without - within)


@pytest.mark.parametrize("name", [name for name, (y, _) in FAMILIES.items() if y != "grade"])
def test_other_families_test_differences_of_deviance(name, rows):
    y, params = FAMILIES[name]
    params = params | {"offset_column": "small"}
    rows["small"] = rows["exposure"] / 50
    row = table(anova(rows, y, highest_interaction_term=1, **params)).loc["colour"]
    full, reduced = (fit(rows, y, x, **params) for x in (["colour", "size", "a"], ["size", "a"]))
    difference = reduced.residual_deviance() - full.residual_deviance()
    assert (row["ss"], row["chi_square"]) == pytest.approx((difference, difference / full.dispersion()))


def test_type_3_ignores_the_order_of_levels_and_columns(rows):
    shuffled = rows.astype({"colour": pd.CategoricalDtype(["red", "blue", "green"], ordered=True)})
    one, other = table(anova(rows)), table(anova(shuffled, x=["a", "size", "colour"]))
    np.testing.assert_allclose(sorted(one["ss"]), sorted(other["ss"]))


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_an_empty_cell_costs_a_degree_of_freedom_and_is_named(kind, rows):
    model = anova(rows.query("not (colour == 'red' and size == 'small')"), x=["colour", "size"], type=kind)
    assert table(model).loc["colour:size", "df"] == 1 and warned(model, "Empty cells", '"colour:size"')


def test_no_residual_degrees_of_freedom(rows):
    model = anova(rows.drop_duplicates(["colour", "size"]), x=["colour", "size"])
    assert warned(model, "no residual degrees") and table(model)["p_value"].isna().all()


def test_the_transformed_columns_reproduce_the_fit(rows):
    model = anova(rows, save_transformed_framekeys=True)
    columns, coefficients = model.transformed_columns(), pd.Series(model.coef())
    assert set(columns["colour.blue"]) == {-1, 0, 1}
    np.testing.assert_allclose(coefficients["Intercept"] + columns @ coefficients[1:], model.predict(rows)["predict"])


def test_balancing_classes(rows):
    rows = rows.drop(rows.query("flag == 1").index[50:])
    zeros, params = len(rows) - 50, {"family": "binomial", "balance_classes": True, "seed": 1}
    assert anova(rows, "flag", **params).nobs() == pytest.approx(2 * zeros, rel=0.03)
    assert anova(rows, "flag", class_sampling_factors=[1, 3], **params).nobs() == zeros + 150
    assert anova(rows, "flag", max_after_balance_size=1, **params).nobs() == pytest.approx(len(rows), rel=0.08)


def test_penalties_and_p_values_can_be_switched(rows):
    penalized = anova(rows, lambda_=0.05, alpha=0)
    assert warned(penalized, "approximate") and penalized.mse() > anova(rows).mse()
    assert "p_value" not in anova(rows, compute_p_values=False).result()
    with pytest.raises(lf.UnsupportedError, match="multinomial"):
        anova(rows, "grade")


def test_gaussian_fits_read_the_rows_a_fixed_number_of_times(rows, monkeypatch):
    passes, each = [], LocalShards.each
    monkeypatch.setattr(LocalShards, "each", lambda self, function: (passes.append(function), each(self, function))[1])

    def count(**params):
        passes.clear()
        fit(rows, **params)
        return len(passes)

    few, many = (
        {"kind": lf.ANOVAGLM, "x": ["colour", "size", "a", "b"], "highest_interaction_term": k} for k in (2, 4)
    )
    assert count(**few) == count(**many)
    assert (
        len({count(group_column="group", method="em", em_epsilon=1e-12, max_iterations=most) for most in (2, 50)}) == 1
    )
