"""Derived columns in every role of a fit, and what they learn from which rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse

import linkfit as lf
from linkfit.estimators.catalog import from_bytes
from linkfit.sklearn import GLMRegressor
from tests.support.tables import fit, flat, mixed, warned, with_gaps

LEARNING = "ns(a, 3) + band(b, 4) + lump(group, 0.04) + poly(u, 2):size"


@pytest.fixture
def rows():
    return mixed().assign(years=lambda rows: np.exp(rows["exposure"]))


def test_roles_can_name_derived_columns(rows):
    derived = {
        "root": "sqrt(positive)", "older": "b > 50", "tilt": "a / 10", "twice": "w * 2", "bend": "log(u + 1)",
        "third": "floor(u * 3)", "cluster": "interaction(colour, older)",
    }  # fmt: skip
    older = rows["b"] > 50
    by_hand = rows.assign(
        root=np.sqrt(rows["positive"]),
        older=older,
        tilt=rows["a"] / 10,
        twice=rows["w"] * 2,
        bend=np.log(rows["u"] + 1),
        third=np.floor(rows["u"] * 3),
        cluster=rows["colour"] + older.astype(str),
    )
    for params in (
        {"gam_columns": ["bend"], "fold_column": "third", "interaction_pairs": [("older", "a")]},
        {"cluster_column": "cluster", "reference_levels": {"older": True}},
        {"group_column": "cluster", "random_columns": ["bend"]},
    ):
        params |= {"weights_column": "twice", "offset_column": "tilt"}
        ours = fit(rows, "root", ["older", "colour"], validation=rows[:99], derived=derived, **params)
        expected = fit(by_hand, "root", ["older", "colour"], validation=by_hand[:99], **params)
        assert ours.coef() == pytest.approx(expected.coef(), rel=1e-6)
        np.testing.assert_allclose(ours.predict(rows), expected.predict(by_hand), rtol=1e-6)
        np.testing.assert_allclose(ours.residuals(rows), expected.residuals(by_hand), atol=1e-6)
        assert ours.model_performance(rows[:99])["mse"] == pytest.approx(expected.mse(valid=True), rel=1e-6)
        for name, metrics in expected.record.metrics.items():
            assert ours.record.metrics[name]["mse"] == pytest.approx(metrics["mse"], rel=1e-6)


def test_all_other_columns_include_derived_ones_but_not_those_behind_a_role(rows):
    table = rows[["a", "positive", "years"]]
    params = {"derived": {"y": "log(positive)", "square": "a^2"}, "exposure_column": "years", "lambda_": 0}
    assert lf.GLM(**params).train(y="y", training_frame=table).coef_names() == ["Intercept", "a", "square"]
    assert lf.GLM(**params).train(formula="y ~ .", training_frame=table).coef_names() == ["Intercept", "a", "square"]


def test_a_derived_column_that_is_unused_or_hides_a_raw_one_is_reported(rows):
    assert warned(fit(rows, derived={"spare": "a + 1"}), '"spare"', "does not use")
    with pytest.raises(lf.ParameterError, match='cannot make a column "a"'):
        fit(rows, derived={"a": "b + 1"})


def test_an_exposure_is_an_offset_of_its_logarithm(rows):
    peer = smf.glm("count ~ a", rows, family=sm.families.Poisson(), exposure=rows["years"], offset=rows["u"]).fit()
    model = fit(rows, "count", ["a"], family="poisson", exposure_column="years", offset_column="u")
    np.testing.assert_allclose(model.predict(rows)["predict"], peer.fittedvalues, rtol=1e-7)
    rates = model.predict(rows[["a"]], offset=False)["predict"]
    np.testing.assert_allclose(rates, peer.fittedvalues / rows["years"] / np.exp(rows["u"]), rtol=1e-7)
    assert warned(fit(rows, exposure_column="years"), "exposure_column", "identity link")


def test_cbind_gives_the_binomial_likelihood_of_the_trials(rows):
    rows = rows.assign(hits=rows["count"], misses=rows["w"] - 1)
    with_trials = rows.query("hits + misses > 0")
    peer = smf.glm("hits + misses ~ a", with_trials, family=sm.families.Binomial()).fit(tol=1e-13)
    model = lf.fit("cbind(hits, misses) ~ a", rows)
    np.testing.assert_allclose(model.coef_with_p_values()["std_error"], peer.bse, rtol=1e-6)
    assert model.aic() == pytest.approx(peer.aic) and model.residual_degrees_of_freedom() == peer.df_resid
    assert model.model_performance(rows)["residual_deviance"] == pytest.approx(peer.deviance)
    weighted = lf.fit("cbind(hits, misses) ~ a", rows, weights_column="w")
    assert weighted.coef() == pytest.approx(lf.fit("cbind(hits * w, misses * w) ~ a", rows).coef())
    with pytest.raises(lf.DataError, match="invalid in row 3"):
        lf.fit("cbind(hits, misses) ~ a", {"hits": [1, 2, 1], "misses": [1, 0, -1], "a": [1, 2, 3]})
    with pytest.raises(lf.ParameterError, match="cbind"):
        lf.fit("cbind(hits, misses) ~ a", rows, family="poisson")


@pytest.mark.parametrize(
    ("y", "params", "family"),
    [
        ("count", {"family": "quasipoisson"}, sm.families.Poisson()),
        ("positive", {"family": "inversegaussian"}, sm.families.InverseGaussian()),
        (
            "positive",
            {"family": "inversegaussian", "link": "log"},
            sm.families.InverseGaussian(sm.families.links.Log()),
        ),
    ],
)
def test_a_family_with_a_dispersion_equals_statsmodels(y, params, family, rows):
    peer = smf.glm(f"{y} ~ a + np.sin(u)", rows, family=family).fit(scale="X2", tol=1e-14)
    model = lf.fit(f"{y} ~ a + np.sin(u)", rows, **params)
    np.testing.assert_allclose(flat(model.coef()), peer.params, rtol=1e-6)
    np.testing.assert_allclose(model.coef_with_p_values()["std_error"], peer.bse, rtol=1e-6)
    if y == "count":
        assert np.isnan(model.aic())
    else:
        likelihood = family.loglike(rows[y], peer.fittedvalues, scale=peer.deviance / len(rows))
        assert model.loglikelihood() == pytest.approx(likelihood)


def test_a_condition_as_the_response_is_classes_or_numbers_as_the_family_needs(rows):
    assert lf.fit("I(real > 0) ~ a", rows).classes == ["False", "True"]
    linear = lf.fit("I(real > 0) ~ a", rows, family="gaussian")
    np.testing.assert_allclose(flat(linear.coef()), np.polyfit(rows["a"], rows["real"] > 0, 1)[::-1])


def test_transforms_learn_only_from_the_rows_that_are_fitted(rows):
    spoiled = rows[:150].assign(a=50.0, b=500.0, u=9.0, group="big")
    spoiled.loc[:49, "real"] = None
    spoiled.loc[50:99, "w"] = 0
    spoiled.loc[100:, "positive"] = None
    formula = f"real ~ {LEARNING} + log(positive)"
    model = lf.fit(formula, pd.concat([spoiled, rows]), weights_column="w", validation_frame=spoiled.assign(positive=1))
    assert model.coef() == pytest.approx(lf.fit(formula, rows, weights_column="w").coef())
    assert "500 of 650" in model.summary()


@pytest.mark.parametrize("handling", ["Skip", "MeanImputation"])
def test_each_fold_learns_from_its_own_rows(handling, rows):
    rows = with_gaps(rows)
    params = {"missing_values_handling": handling, "lambda_": 0.01}
    folded = {"nfolds": 3, "fold_assignment": "Modulo", "keep_cross_validation_predictions": True}
    model = lf.fit(f"real ~ {LEARNING}", rows, **params, **folded)
    for fold, of_fold in enumerate(from_bytes(model.to_bytes()).cross_validation_models()):
        is_held_out = np.arange(len(rows)) % 3 == fold
        alone = lf.fit(f"real ~ {LEARNING}", rows[~is_held_out], **params)
        assert of_fold.coef() == pytest.approx(alone.coef(), abs=1e-7)
        expected = alone.predict(rows[is_held_out])["predict"]
        np.testing.assert_allclose(of_fold.predict(rows[is_held_out])["predict"], expected, atol=1e-7)
        np.testing.assert_allclose(
            model.cross_validation_holdout_predictions()[is_held_out]["predict"], expected, atol=1e-7
        )


def test_folds_of_a_large_table_share_no_learned_state(monkeypatch, rows):
    monkeypatch.setattr("linkfit.fitting.cost.Cost.is_small", False)
    model = lf.fit("real ~ band(b, 4)", rows, nfolds=2, fold_assignment="Modulo")
    assert model.cross_validation_models()[0].coef() == pytest.approx(lf.fit("real ~ band(b, 4)", rows[1::2]).coef())


def test_a_held_out_row_beyond_its_folds_breaks_is_left_out_with_a_warning(rows):
    model = lf.fit("real ~ cut(a, 3)", rows, nfolds=2, fold_assignment="Modulo")
    assert warned(model, "held out in fold", "invalid") and 0 < model.record.metrics["xval"]["nobs"] < 500


def test_an_invalid_value_in_training_names_the_expression_and_the_row(rows):
    rows.loc[[3, 7], "positive"] = 0
    rows.loc[3, "w"] = 0
    for formula in ("real ~ log(positive)", "log(positive) ~ a", "real ~ a + offset(log(positive))"):
        with pytest.raises(lf.DataError, match=r'"log\(positive\)" is invalid in row 8, where "positive" is 0'):
            lf.fit(formula, rows, weights_column="w", missing_values_handling="MeanImputation")


def test_missing_values_are_handled_after_the_expression(rows):
    rows.loc[::7, "positive"] = None
    logarithm = np.log(rows["positive"])
    for params, filled in (
        ({"missing_values_handling": "MeanImputation"}, logarithm.fillna(logarithm.mean())),
        ({"plug_values": {"log(positive)": 2}}, logarithm.fillna(2)),
    ):
        model = lf.fit("real ~ positive + log(positive)", rows, **params)
        by_hand = rows.assign(positive=rows["positive"].fillna(rows["positive"].mean()), filled=filled)
        np.testing.assert_allclose(
            model.predict(rows)["predict"], smf.ols("real ~ positive + filled", by_hand).fit().fittedvalues
        )
        assert "log(positive) in 72 rows" in model.summary()


def test_a_row_without_its_offset_or_group_is_skipped_like_any_other(rows):
    rows.loc[0, "years"] = rows.loc[1, "group"] = None
    assert "498 of 500" in lf.fit("real ~ a + offset(log(years)) + (1 | group)", rows).summary()


def test_anova_tests_a_basis_as_one_term(rows):
    table = (
        lf.ANOVAGLM(type=2)
        .train(formula="real ~ poly(a, 2, raw = TRUE) * colour + factor(w)", training_frame=rows)
        .result()
    )
    basis = "np.column_stack([a, a**2])"
    peer = sm.stats.anova_lm(smf.ols(f"real ~ {basis} * colour + C(w)", rows).fit(), typ=2)
    assert table["term"].tolist()[:3] == ["poly(a, 2, raw = TRUE)", "colour", "factor(w)"]
    assert table["df"].tolist()[:4] == [2, 2, 2, 4]
    np.testing.assert_allclose(sorted(table["ss"]), sorted(peer["sum_sq"]))


def test_a_penalty_factor_can_name_a_whole_basis(rows):
    model = lf.fit("real ~ poly(a, 2) + u", rows, lambda_=100, alpha=1, penalty_factors={"poly(a, 2)": 0})
    assert model.coef() == pytest.approx(lf.fit("real ~ poly(a, 2)", rows).coef() | {"u": 0})


def test_a_column_of_a_sparse_matrix_can_be_transformed():
    x = sparse.random(200, 120, density=0.3, random_state=0, format="csr")
    y = np.random.default_rng(0).normal(size=200)
    params = {"derived": {"root": "sqrt(C2)"}, "lambda_": 0.01, "alpha": 0}
    model = lf.GLM(**params).train(y=y, training_frame=x)
    np.testing.assert_allclose(
        model.predict(x), lf.GLM(**params).train(y=y, training_frame=x.toarray()).predict(x), atol=1e-6
    )
    assert model.coef()["root"] != 0


def test_the_scikit_learn_estimator_takes_derived_columns(rows):
    ours = GLMRegressor(alpha=0, params={"derived": {"square": "a^2"}}).fit(rows[["a"]], rows["real"])
    np.testing.assert_allclose(ours.predict(rows[["a"]]), np.polyval(np.polyfit(rows["a"], rows["real"], 2), rows["a"]))


def test_under_skip_an_invalid_row_is_an_error_unless_another_column_leaves_it_out(rows):
    rows.loc[4, ["positive", "a"]] = [0, None]
    assert "499 of 500" in lf.fit("real ~ log(positive) + abs(a)", rows).summary()
    with pytest.raises(lf.DataError, match="invalid in row 5"):
        lf.fit("real ~ I(log(positive) + a)", rows)


def test_a_code_that_only_stands_for_a_factor_keeps_its_spelling(tmp_path):
    (tmp_path / "rows.csv").write_text("y,code\n1,1.1\n2,1E2\n4,1.1\n3,100\n5,1E2\n7,100\n")
    assert lf.fit("y ~ lump(code)", tmp_path / "rows.csv").coef_names()[1:] == ["lump(code).100", "lump(code).1E2"]


@pytest.mark.parametrize("roles", [{"x": ["p", "p1"], "y": "real"}, {"x": ["p"], "y": "p1"}])
def test_a_column_of_a_basis_cannot_take_anothers_name(roles, rows):
    with pytest.raises(lf.ParameterError, match='makes the column "p1"'):
        fit(rows, **roles, derived={"p": "poly(a, 2)", "p1": "u + 1"})


def test_a_function_of_the_response_is_no_default_predictor(rows):
    table = rows[["positive", "a"]]
    derived = {"logged": "log(positive)", "square": "a^2"}
    assert lf.fit("positive ~ .", table, derived=derived).coef_names() == ["Intercept", "a", "square"]
    assert fit(table, "positive", None, derived=derived).coef_names() == ["Intercept", "a", "square"]


def test_an_exposure_that_the_offset_holds_already_is_warned_of(rows):
    assert warned(lf.fit("count ~ offset(log(years))", rows, family="poisson", exposure_column="years"), "once more")


def test_other_rows_cannot_lose_the_trials_of_cbind_with_their_weights(rows):
    model = lf.fit("cbind(count, flag + 1) ~ a", rows, weights_column="w")
    with pytest.raises(lf.DataError, match='no column "w"'):
        model.model_performance(rows.drop(columns="w"))


def test_a_parameter_that_names_a_band_holds_for_that_band_of_each_fold(rows):
    _, second, third, _ = lf.fit("real ~ band(b, 4)", rows).record.model.columns[0].levels
    bounds = {"names": [f"band(b, 4).{third}"], "lower_bounds": [3]}
    model = lf.fit(
        "real ~ band(b, 4)", rows, nfolds=3, seed=1, beta_constraints=bounds, reference_levels={"band(b,4)": second}
    )
    folds = [list(fold.coef().items()) for fold in model.cross_validation_models()]
    assert [coefficients[2][1] for coefficients in folds] == [3, 3, 3]
    assert all("(-Inf" in coefficients[1][0] for coefficients in folds) and len({one[2][0] for one in folds}) > 1


def test_a_constraint_on_a_level_that_a_fold_lumps_away_is_warned_of(rows):
    rows["kind"] = np.where(np.arange(500) < 60, "early", rows["size"])
    rows["half"] = np.arange(500) < 250
    model = lf.fit(
        "real ~ lump(kind, 0.1)", rows, fold_column="half", lambda_=0.1, penalty_factors={"lump(kind, 0.1).early": 0}
    )
    assert warned(model, "fold 2", "penalty_factors", "learned other levels")


def test_a_column_of_folds_or_groups_can_be_a_number_in_an_expression(rows):
    by_hand = rows.assign(logged=np.log(rows["w"]), copy=rows["w"])
    folded = lf.fit("real ~ log(w) + a", rows, fold_column="w")
    assert folded.mse(xval=True) == pytest.approx(
        lf.fit("real ~ logged + a", by_hand, fold_column="copy").mse(xval=True)
    )
    grouped = lf.fit("real ~ sqrt(count) + (1 | count)", rows)
    expected = lf.fit("real ~ root + (1 | count)", rows.assign(root=np.sqrt(rows["count"])))
    np.testing.assert_allclose(grouped.predict(rows), expected.predict(rows.assign(root=np.sqrt(rows["count"]))))


def test_an_expression_of_an_empty_column_names_it(rows):
    with pytest.raises(lf.DataError, match='reads "colour", but no usable training row'):
        lf.fit("real ~ I(colour == 'red')", rows.assign(colour=None))
