"""Data on which tools of this kind are known to fail."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from tests.support import scorers
from tests.support.tables import X, fit, flat, mixed, numbers, warned, with_gaps

pytestmark = pytest.mark.usefixtures("either_cpu_path")

OPTIONS = {
    "offset": {"offset_column": "exposure"},
    "weights": {"weights_column": "w"},
    "folds": {"fold_column": "fold"},
    "interactions": {"interactions": ["a", "colour", "size"]},
    "plugs": {"missing_values_handling": "PlugValues", "plug_values": {"a": 1.5, "colour": "red"}},
}


@pytest.mark.parametrize("pair", list(combinations(OPTIONS, 2)), ids="-".join)
def test_every_pair_of_options_survives_saving_and_export(pair, rows, tmp_path):
    rows = with_gaps(rows).assign(fold=rows.index % 3)
    model = fit(rows, "count", family="poisson", **OPTIONS[pair[0]], **OPTIONS[pair[1]])
    routes = [scorers.reloaded, scorers.onnx_runtime, scorers.python_file]
    scorers.assert_agree(model, rows[[*X, "exposure"]].head(40), tmp_path, routes)
    scorers.assert_agree(model, rows[X].head(40), tmp_path, routes, offset=False)
    if "offset" in pair:
        with pytest.raises(lf.DataError, match="the model's offset"):
            model.predict(rows[X])


def assert_scores_vanish(rows, columns, scores, tolerance=1e-7):
    x = np.column_stack([np.ones(len(rows)), (rows[columns] - rows[columns].mean()) / rows[columns].std()])
    np.testing.assert_allclose(np.asarray(scores) @ x / abs(scores).sum(), 0, atol=tolerance)


def test_tweedie_with_an_offset_and_a_root_link_finds_a_valid_start(rows):
    rows["exposure"] *= 4
    mu = (3.5 + 0.1 * rows["a"] + rows["exposure"]) ** 2
    rows["y"] = np.random.default_rng(0).gamma(2, mu / 2)
    model = fit(
        rows, "y", ["a"], family="tweedie", tweedie_variance_power=1.5, tweedie_link_power=0.5, offset_column="exposure"
    )
    fitted = model.predict(rows)["predict"]
    assert model.converged
    assert_scores_vanish(rows, ["a"], (rows["y"] - fitted) / fitted)


def test_gamma_over_nine_orders_of_magnitude(rows):
    rows = rows.assign(x=1e12 * (1 + rows["u"]), y=10 ** (2 + 9 * rows["u"]) * rows["positive"])
    model = fit(rows, "y", ["x"], family="gamma", link="log", standardize=False)
    assert model.converged
    assert_scores_vanish(rows, ["x"], rows["y"] / model.predict(rows)["predict"] - 1)


@pytest.mark.parametrize("solver", ["IRLSM", "L_BFGS", "COORDINATE_DESCENT"])
def test_separation_is_named_and_predictions_stay_finite(solver, rows):
    perfect = fit(rows.assign(flag=(rows["a"] > 0).astype(int)), "flag", family="binomial", solver=solver)
    empty = fit(rows.assign(count=rows["count"] * (rows["colour"] != "red")), "count", family="poisson", solver=solver)
    for model, name in ((perfect, '"a"'), (empty, '"colour.red"')):
        assert warned(model, name, "separate") and not model.converged
        assert np.isfinite(numbers(model.predict(rows))).all()
    assert not warned(empty, '"b"')


def test_any_penalty_keeps_a_separated_level_finite(rows):
    rows["count"] *= rows["colour"] != "red"
    model = fit(rows, "count", family="poisson", alpha=0, lambda_=1e-11, reference_levels={"colour": "blue"})
    expected = model.predict(rows)["predict"][rows["colour"] == "red"].sum() / len(rows)
    assert model.converged and expected == pytest.approx(-1e-11 * model.coef()["colour.red"], rel=1e-3)


def test_separation_is_found_in_large_data_too():
    rows = mixed(200_000)
    rows.loc[:40, ["colour", "count"]] = "rare", 0
    model = fit(rows, "count", family="poisson")
    assert warned(model, '"colour.rare" separate')
    assert model.coef()["a"] == pytest.approx(fit(rows[41:], "count", family="poisson").coef()["a"], rel=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_saturated_model_has_deviance_zero(family):
    model = fit(pd.DataFrame({"f": list("abc"), "y": [1, 4, 9]}), "y", ["f"], family=family, compute_p_values=True)
    assert model.converged and model.residual_deviance() == pytest.approx(0, abs=1e-12)
    assert "Residual deviance" in str(model)


def test_a_row_scores_the_same_alone_and_whatever_its_categories(rows):
    model = fit(rows.astype({"colour": pd.CategoricalDtype(["red", "unused", "green", "blue"])}))
    assert not any("unused" in name for name in model.coef())
    together = model.predict(rows)
    for categories in (["green"], ["x", "red", "green", "blue"]):
        one = rows[rows["colour"] == "green"].head(1).astype({"colour": pd.CategoricalDtype(categories)})
        pd.testing.assert_frame_equal(model.predict(one), together.loc[one.index], check_exact=True)
    assert model.predict(rows.head(0)).shape == (0, 1)


@pytest.mark.parametrize("y", ["real", "grade"])
def test_collinear_columns_are_dropped_by_name(y, rows):
    rows["sum"] = rows["a"] + 2 * rows["b"]
    model = fit(rows, y, ["a", "b", "sum", "u"])
    assert warned(model, "collinear", '"sum"')
    np.testing.assert_allclose(
        numbers(model.predict(rows)), numbers(fit(rows, y, ["a", "b", "u"]).predict(rows)), atol=1e-8
    )
    with pytest.raises(lf.DataError, match="remove_collinear_columns"):
        fit(rows, y, ["a", "b", "sum"], compute_p_values=True)
    table = fit(rows, y, ["a", "b", "sum"], compute_p_values=True, remove_collinear_columns=True).coef_with_p_values()
    assert table["coefficients"].iloc[-1] == 0 and np.isnan(table["std_error"].iloc[-1])


def test_more_columns_than_rows():
    x = np.random.default_rng(0).normal(size=(12, 30))
    model = fit(x, x[:, 29] ** 2, None)
    assert warned(model, "collinear", '"C12"') and model.mse() < 1e-15


def test_useless_columns_are_dropped_also_in_one_fold(rows):
    rows = rows.assign(constant=3.0, single="x", empty=np.nan, rare=(rows.index == 0).astype(float))
    model = fit(rows, x=["a", "constant", "single", "empty", "rare"], nfolds=3, fold_assignment="Modulo")
    assert list(model.coef()) == ["Intercept", "a", "rare"]
    assert warned(model, '"constant", "single"') and warned(model, '"empty"') and warned(model, "fold 1", '"rare"')


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_a_level_and_a_class_found_only_in_one_fold(family, rows):
    rows.loc[0, ["colour", "grade"]] = "lonely", "g9"
    model = fit(rows, "grade", family=family, lambda_=0.01, nfolds=3, seed=1, reference_levels={"colour": "lonely"})
    assert model.nobs(xval=True) == len(rows) and np.isfinite(model.logloss(xval=True))


def test_a_timestamp_keeps_its_slope_and_error(rows):
    rows["time"] = 1e9 + rows["a"]
    far, near = (fit(rows.assign(time=rows["time"] - origin), x=["time"], compute_p_values=True) for origin in (0, 1e9))
    for column in ("coefficients", "std_error"):
        assert far.coef_with_p_values()[column][1] == pytest.approx(near.coef_with_p_values()[column][1], rel=1e-10)
    np.testing.assert_allclose(far.predict(rows), near.predict(rows.assign(time=rows["time"] - 1e9)), atol=1e-10)


def test_a_raw_polynomial_gets_the_exact_answer():
    x = np.array([[Fraction(t) ** k for k in range(6)] for t in range(21)])
    y = np.random.default_rng(0).integers(100, size=21)
    system = np.column_stack([x.T @ x, x.T @ y.astype(object)])
    for j in range(6):  # Gauss-Jordan in rational numbers
        system[j] /= system[j, j]
        system -= np.outer(system[:, j] * (np.arange(6) != j), system[j])
    np.testing.assert_allclose(flat(fit(x[:, 1:].astype(float), y, None).coef()), system[:, 6].astype(float), rtol=1e-8)


def test_ill_conditioned_wide_data_falls_back_to_float64():
    random = np.random.default_rng(0)
    z = random.normal(size=(100_000, 30))
    y = (z[:, 0] - z[:, 1] > random.logistic(size=len(z))).astype(int)
    twins = np.column_stack([z[:, 0], z[:, 0] + 1e-4 * z[:, 1], z[:, 2:]])
    plain, hard = (fit(x, y, None, family="binomial").predict(x)["p1"] for x in (z, twins))
    np.testing.assert_allclose(hard, plain, atol=1e-8)


def test_sorted_rows_rare_events_and_rare_levels():
    random, n = np.random.default_rng(0), 1_000_000
    rows = pd.DataFrame(
        {
            "a": random.normal(size=n),
            "f": pd.Categorical(np.where(np.arange(n) % 50_000 == 777, "rare", "common")),
            "y": 0,
        }
    )
    rows.loc[[777, *random.choice(n, 19)], "y"] = 1
    models = [
        fit(one, "y", ["a", "f"], family="binomial") for one in (rows, rows.sort_values("y"), rows.sort_values("f"))
    ]
    for model in models:
        assert model.converged and model.coef() == pytest.approx(models[0].coef(), rel=1e-6)
    assert_scores_vanish(rows, ["a"], rows["y"] - models[0].predict(rows)["p1"])


@pytest.mark.parametrize(
    ("y", "family"), [("flag", "binomial"), ("count", "poisson"), ("grade", "multinomial"), ("grade", "ordinal")]
)
def test_a_huge_linear_predictor_scores_everywhere(y, family, rows, tmp_path):
    model, extremes = fit(rows, y, ["a"], family=family), pd.DataFrame({"a": [-1e4, -3000, 3000, 1e4]})
    assert np.isfinite(numbers(model.predict(extremes))).all()
    scorers.assert_agree(model, extremes, tmp_path, rtol=1e-10)


@pytest.mark.parametrize("strength", [0, 0.01])
def test_the_scale_of_weights_does_not_matter(strength, rows):
    small, large = (
        fit(rows.assign(w=rows["w"] * k), "count", family="poisson", weights_column="w", lambda_=strength)
        for k in (1, 1e6)
    )
    assert large.coef() == pytest.approx(small.coef(), rel=1e-8)


def test_an_infinite_offset_is_refused_and_zero_weights_are_scored(rows):
    with pytest.raises(lf.DataError, match="-inf in row 42"):
        fit(rows.assign(exposure=rows["exposure"].mask(rows.index == 41, -np.inf)), offset_column="exposure")
    model = fit(rows.assign(w=rows["w"] - 1), "flag", family="binomial", weights_column="w")
    assert model.nobs() == (rows["w"] > 1).sum() and model.predict(rows.assign(w=0))["p1"].between(0.01, 0.99).all()


def test_colliding_names_lose_nothing(rows, tmp_path):
    named = rows.assign(**{"colour.red": rows["a"], "Intercept": rows["b"], "predict": rows["u"]})
    model = fit(named, x=["colour", "colour.red", "Intercept", "predict"])
    np.testing.assert_allclose(flat(model.coef()), flat(fit(rows, x=["colour", "a", "b", "u"]).coef()))
    scorers.assert_agree(model, named.head(9), tmp_path)


def test_training_leaves_the_frame_alone_and_starts_afresh(rows):
    rows = with_gaps(rows)
    before, model = rows.copy(deep=True), lf.GLM(lambda_=0)
    first = model.train(X, "real", rows, weights_column="w").coef()
    model.train(["u"], "count", mixed(50, seed=2))
    pd.testing.assert_frame_equal(rows, before)
    assert model.train(X, "real", rows).coef() == fit(rows).coef() != first
