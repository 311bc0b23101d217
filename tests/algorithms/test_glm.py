import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families
from statsmodels.stats.outliers_influence import variance_inflation_factor

import linkfit as lf
from tests.support.tables import X, fit, flat, mixed, with_gaps

pytestmark = pytest.mark.usefixtures("either_cpu_path")


def test_the_default_fit_is_penalized_and_says_so(rows):
    model = lf.GLM().train(X, "real", rows)
    assert model.lambda_best() == pytest.approx(10 * 1e-4 * model.lambda_max())
    assert "lambda_=0 turns it off" in str(model)
    assert not flat(fit(rows, lambda_=model.lambda_max() * 1.001).coef())[1:].any()
    assert flat(fit(rows, lambda_=model.lambda_max() * 0.999).coef())[1:].any()


@pytest.mark.parametrize("standardize", [True, False])
def test_ridge_has_its_closed_form(standardize, rows):
    model = fit(
        rows, x=["a", "b"], alpha=0, lambda_=0.3, standardize=standardize, obj_reg=0.01, penalty_factors={"b": 4}
    )
    x = (rows[["a", "b"]] - rows[["a", "b"]].mean()).to_numpy()
    scales = x.std(axis=0, ddof=1) if standardize else 1
    expected = np.linalg.solve(0.01 * x.T @ x + 0.3 * np.diag(np.array([1, 4]) * scales**2), 0.01 * x.T @ rows["real"])
    np.testing.assert_allclose(flat(model.coef())[1:], expected)


def test_a_penalty_factor_of_zero_frees_a_column(rows):
    model = fit(rows, alpha=1, lambda_search=True, nlambdas=5, penalty_factors={"a": 0})
    first = model.regularization_path()["coefficients"][0]
    assert {name: value for name, value in first.items() if abs(value) > 1e-9} == pytest.approx(
        fit(rows, x=["a"]).coef()
    )


def test_path_parameters(rows):
    def lambdas(**params):
        return fit(rows, lambda_search=True, **params).regularization_path()["lambdas"]

    np.testing.assert_allclose(
        lambdas(nlambdas=3, lambda_min_ratio=0.25), np.array([1, 0.5, 0.25]) * fit(rows).lambda_max()
    )
    assert len(lambdas()) < len(lambdas(early_stopping=False)) == 100
    assert np.count_nonzero(flat(fit(rows, lambda_search=True, max_active_predictors=2).coef())[1:]) == 2


def test_lists_of_alpha_and_lambda_are_chosen_by_validation(rows):
    held = mixed(200, seed=5)
    model = fit(rows, validation=held, alpha=[0, 1], lambda_=[0.001, 0.03, 0.5])
    singles = {(a, k): fit(rows, validation=held, alpha=a, lambda_=k) for a in (0, 1) for k in (0.001, 0.03, 0.5)}
    assert (model.alpha_best(), model.lambda_best()) == min(singles, key=lambda key: singles[key].mse(valid=True))
    assert model.at_lambda(0.5, alpha=0).coef() == pytest.approx(singles[0, 0.5].coef())


def test_a_model_from_edited_coefficients(rows):
    model = fit(rows, "flag", family="binomial")
    edited = lf.GLM.makeGLMModel(model, dict.fromkeys(model.coef(), 0.0) | {"a": 2.0}, threshold=0.9)
    expected = 1 / (1 + np.exp(-2 * rows["a"]))
    np.testing.assert_allclose(edited.predict(rows)["p1"], expected)
    assert (edited.predict(rows)["predict"] == "1").tolist() == (expected >= 0.9).tolist()
    with pytest.raises(lf.ParameterError, match="Did you mean"):
        model.with_coefficients({"colour.gren": 1})


def test_bounds_are_on_the_original_scale(rows):
    bounds = pd.DataFrame(
        {"names": ["b", "colour", "Intercept"], "lower_bounds": [0.01, 0.0, None], "upper_bounds": [1, 0.1, -3]}
    )
    coefficients = fit(rows, beta_constraints=bounds).coef()
    assert coefficients["b"] >= 0.01 and coefficients["Intercept"] == pytest.approx(-3)
    assert (coefficients["colour.green"], coefficients["colour.red"]) == (0.1, 0.0)


def test_beta_given_pulls_with_strength_rho(rows):
    model = fit(
        rows,
        x=["a"],
        intercept=False,
        standardize=False,
        beta_constraints={"names": ["a"], "beta_given": [3], "rho": [2]},
    )
    assert model.coef() == pytest.approx(
        {"Intercept": 0, "a": ((rows["a"] * rows["real"]).mean() + 6) / ((rows["a"] ** 2).mean() + 2)}
    )


def test_without_an_intercept_the_first_factor_keeps_its_levels(rows):
    for params in ({}, {"family": "gamma"}):
        model = fit(rows, "positive", intercept=False, **params)
        assert "colour.blue" in model.coef() and "size.large" not in model.coef()
        np.testing.assert_allclose(model.predict(rows), fit(rows, "positive", **params).predict(rows), rtol=1e-7)


def test_prior_shifts_the_intercept(rows):
    plain, shifted = (fit(rows, "flag", family="binomial", prior=prior).coef() for prior in (-1, 0.1))
    assert shifted["Intercept"] - plain["Intercept"] == pytest.approx(np.log(1 / 9 * (1 / rows["flag"].mean() - 1)))


def test_interactions_equal_r_style_products(rows):
    model = fit(rows, x=[], interactions=X)
    np.testing.assert_allclose(
        model.predict(rows)["predict"], smf.ols("real ~ (a + b + colour + size) ** 2", rows).fit().fittedvalues
    )
    assert {"a_b", "a_colour.red", "colour_size.green_small"} < model.coef().keys()
    assert list(fit(rows, x=["u"], interaction_pairs=[("a", "size")]).coef()) == [
        "Intercept",
        "u",
        "a",
        "size.small",
        "a_size.small",
    ]


def test_each_way_of_handling_missing_values(rows):
    gaps = with_gaps(rows)
    assert fit(gaps).coef() == pytest.approx(fit(gaps.fillna({"a": gaps["a"].mean(), "colour": "blue"})).coef())
    plugs = {"a": 9, "colour": "red"}
    assert fit(gaps, missing_values_handling="PlugValues", plug_values=plugs).coef() == pytest.approx(
        fit(gaps.fillna(plugs)).coef()
    )
    skipping = fit(gaps, missing_values_handling="skip")
    assert skipping.coef() == pytest.approx(fit(gaps.dropna(subset=X)).coef())
    assert skipping.predict(gaps)["predict"].isna().tolist() == gaps[X].isna().any(axis=1).tolist()


def test_unseen_levels_are_counted_or_refused(rows):
    model, strangers = fit(rows), rows.head(3).assign(colour="mauve")
    with pytest.warns(lf.FitWarning, match='3 in "colour"'):
        np.testing.assert_array_equal(model.predict(strangers), model.predict(strangers.assign(colour="blue")))
    with pytest.raises(lf.DataError, match='"mauve" in row 1'):
        model.predict(strangers, unseen="error")


def test_reference_levels(rows):
    assert "colour.red" not in fit(rows, reference_levels={"colour": "red"}).coef()
    assert "colour.blue" in fit(rows, lambda_=0.1).coef()
    assert "colour.blue" not in fit(rows, lambda_=0.1, reference_levels="most_frequent").coef()


def test_columns_by_position_default_and_exclusion(rows):
    table = rows[["a", "b", "u", "w", "real"]]
    assert list(fit(table, 4, None, weights_column=3, ignored_columns=["b"]).coef()) == ["Intercept", "a", "u"]
    assert "one" in fit(table.assign(one=1), x=None, ignore_const_cols=False, lambda_=0.1).coef()


@pytest.mark.parametrize(
    ("params", "peer", "factor"),
    [
        ({"cov_type": "HC0"}, "HC0", 1),
        ({"cov_type": "HC1"}, "HC0", 500 / 497),
        ({"cov_type": "HC1", "cluster_column": "group"}, "cluster", 1),
    ],
)
def test_robust_errors_equal_statsmodels(params, peer, factor, rows):
    groups = {"cov_kwds": {"groups": pd.factorize(rows["group"])[0]}} if peer == "cluster" else {}
    expected = smf.glm("count ~ a + b", rows, family=families.Poisson()).fit(cov_type=peer, **groups).bse * factor**0.5
    np.testing.assert_allclose(
        fit(rows, "count", ["a", "b"], family="poisson", **params).coef_with_p_values()["std_error"],
        expected,
        rtol=1e-6,
    )


def test_intervals_and_inflation_equal_statsmodels(rows):
    model, peer = fit(rows, x=["a", "b", "u"], compute_p_values=True), smf.ols("real ~ a + b + u", rows).fit()
    np.testing.assert_allclose(model.confint(0.9)[["lower", "upper"]], peer.conf_int(0.1))
    np.testing.assert_allclose(model.coef_with_p_values()["p_value"], peer.pvalues, rtol=1e-6)
    np.testing.assert_allclose(
        model.predict(rows, interval=0.9)[["lower", "upper"]], peer.get_prediction(rows).conf_int(alpha=0.1)
    )
    np.testing.assert_allclose(
        flat(model.variance_inflation_factors()), [variance_inflation_factor(peer.model.exog, j) for j in (1, 2, 3)]
    )


def test_contributions_add_up_and_the_offset_can_be_left_out(rows):
    model = fit(rows, "count", family="poisson", offset_column="exposure", interactions=["a", "colour"])
    shares = model.contributions(rows)
    np.testing.assert_allclose(np.exp(shares.sum(axis=1)), model.predict(rows)["predict"])
    np.testing.assert_allclose(shares["b"], model.coef()["b"] * rows["b"])
    np.testing.assert_allclose(model.predict(rows[X], offset=False), model.predict(rows.assign(exposure=0)))
    assert model.model_performance(rows, offset=False).mse() == pytest.approx(
        model.model_performance(rows.assign(exposure=0)).mse()
    )


def test_varimp_history_and_checkpoints(rows, tmp_path):
    model = fit(
        rows,
        "flag",
        family="binomial",
        score_each_iteration=True,
        model_id="../mine",
        export_checkpoints_dir=tmp_path / "kept",
    )
    assert model.varimp().set_index("variable")["relative_importance"].to_dict() == {
        k: abs(v) for k, v in model.coef_norm().items() if k != "Intercept"
    }
    assert model.scoring_history()["training_auc"].iloc[-1] == pytest.approx(model.auc())
    assert "training_auc" not in fit(rows, "flag", family="binomial").scoring_history()
    (saved,) = (tmp_path / "kept").iterdir()
    assert lf.load(saved).model_id == "../mine"


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lamda": 1}, 'Did you mean "lambda_"'),
        ({"x": ["colur"]}, 'Did you mean "colour"'),
        ({"alpha": 2}, "alpha cannot be"),
        ({"solver": "fast"}, "IRLSM"),
        ({"nfolds": 1}, "nfolds cannot be 1"),
        ({"lambda_": 0.1, "compute_p_values": True}, "not valid with a penalty"),
        ({"weights_column": "a", "x": ["b"]}, r"in row \d+, but weights must"),
        ({"weights_column": "real"}, "must differ"),
        ({"plug_values": {"a": 1}}, "go together"),
        ({"reference_levels": {"colour": "pink"}}, "no training row has it"),
        ({"beta_constraints": {"names": ["zz"], "lower_bounds": [0]}}, "has no coefficient"),
        ({"beta_constraints": {"names": ["a"], "lower_bounds": [1], "upper_bounds": [0]}}, "No value is within"),
        ({"prior": 0.2}, "logit"),
        ({"checkpoint": "x"}, "checkpoint is not supported"),
        ({"memory_limit": "lots"}, "not a size"),
    ],
)
def test_bad_parameters_are_named(params, message, rows):
    with pytest.raises(lf.LinkfitError, match=message):
        fit(rows, **params)


def test_bad_rows_are_named(rows):
    with pytest.raises(lf.DataError, match='"a" has inf in row 8'):
        fit(rows.assign(a=rows["a"].mask(rows.index == 7, np.inf)))
    for empty in (rows.assign(real=np.nan), rows.head(0)):
        with pytest.raises(lf.DataError, match="rows can be used"):
            fit(empty)
    with pytest.raises(lf.LinkfitError, match=r"not been trained\. Call train first"):
        lf.GLM().coef()
