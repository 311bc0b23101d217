"""Columns are dropped only if they are collinear, whatever their units and their distance from zero."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import linkfit as lf
from tests.support import scorers
from tests.support.tables import FAMILIES, fit, flat, mixed, numbers, warned

POWERS = ["t1", "t2", "t3"]


def with_powers(rows, origin):
    """A cubic in whole years from `origin`, so that every power is exact."""
    t = origin + np.floor(12 * rows["u"])
    return rows.assign(t1=t, t2=t**2, t3=t**3)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "gamma-log", "multinomial", "ologit"])
def test_a_cubic_in_calendar_years_is_the_cubic_in_centred_years(name, rows, either_cpu_path):
    y, params = FAMILIES[name]
    far, near = with_powers(rows, 2005), with_powers(rows, -6)
    model, wanted = (fit(one, y, ["colour", *POWERS], weights_column="w", **params) for one in (far, near))
    assert model.converged and not model.warnings
    assert model.residual_deviance() == pytest.approx(wanted.residual_deviance(), rel=1e-9)
    np.testing.assert_allclose(numbers(model.predict(far)), numbers(wanted.predict(near)), atol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_every_coefficient_of_such_a_cubic_has_its_standard_error(cov_type, rows):
    given = {} if cov_type == "nonrobust" else {"cov_type": cov_type}
    model = fit(with_powers(rows, 2005), "real", POWERS, compute_p_values=True, **given)
    peer = sm.OLS(rows["real"], sm.add_constant(with_powers(rows, -6)[POWERS])).fit(cov_type=cov_type)
    # Column k holds the coefficients of (t - 2011)^k as a polynomial in t.
    to_years = np.column_stack([np.pad(np.poly([2011.0] * k)[::-1] if k else [1.0], (0, 3 - k)) for k in range(4)])
    table = model.coef_with_p_values()
    np.testing.assert_allclose(flat(model.coef()), to_years @ peer.params, rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], np.diag(to_years @ peer.cov_params() @ to_years.T) ** 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "params",
    [
        {"group_column": "group", "reml": True},
        {"group_column": "group", "family": "poisson"},
        {"gam_columns": ["bent"], "family": "poisson"},
        {"nfolds": 3, "fold_assignment": "Modulo"},
    ],
    ids=["REML", "Laplace", "GAM", "folds"],
)
def test_such_a_cubic_works_in_every_algorithm(params, rows):
    rows["bent"] = np.exp(rows["a"])  # Where a smooth is straight, its criterion is too flat to fix six digits.
    far, near = with_powers(rows, 2005), with_powers(rows, -6)
    model, wanted = (fit(one, "count", POWERS, **params) for one in (far, near))
    assert model.converged and not model.warnings
    assert model.coef()["t3"] == pytest.approx(wanted.coef()["t3"], rel=1e-5)
    for name, metrics in wanted.record.metrics.items():
        assert model.record.metrics[name].numbers == pytest.approx(metrics.numbers, rel=1e-6, nan_ok=True)


def test_such_a_cubic_has_its_inflation_factors(rows):
    """Each is the variance of a coefficient over what it would be with no other column."""
    far = with_powers(rows, 2005)
    model = fit(far, "real", ["a", *POWERS], compute_p_values=True)
    variances = model.coef_with_p_values().set_index("names")["std_error"] ** 2 / model.dispersion()
    wanted = {name: variances[name] * len(far) * far[name].var(ddof=0) for name in ["a", *POWERS]}
    assert model.variance_inflation_factors() == pytest.approx(wanted, rel=1e-6)


def test_inflation_factors_use_the_working_weights(rows):
    model = fit(rows, "count", ["a", "b"], family="poisson", compute_p_values=True)
    covariance = np.cov(rows["a"], rows["b"], aweights=numbers(model.predict(rows))[:, 0])
    explained = covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1])
    assert model.variance_inflation_factors() == pytest.approx(dict.fromkeys("ab", 1 / (1 - explained)))


def test_such_a_cubic_has_its_analysis_of_variance(rows):
    """In turn, the powers explain what the centred ones do. Each on its own explains its t statistic's square."""
    far = with_powers(rows, 2005)
    model = lf.ANOVAGLM(type=1).train(formula="real ~ t1 + t2 + t3 + colour", training_frame=far)
    peer = sm.stats.anova_lm(sm.OLS.from_formula("real ~ t1 + t2 + t3", with_powers(rows, -6)).fit())
    np.testing.assert_allclose(model.result()["ss"][:3], peer["sum_sq"][:3], rtol=1e-6)
    last = lf.ANOVAGLM(type=3).train(formula="real ~ t1 + t2 + t3", training_frame=far).result()["ss"][:3]
    errors = fit(far, "real", POWERS, compute_p_values=True)
    squares = errors.coef_with_p_values()["z_value"][1:] ** 2 * errors.dispersion()
    np.testing.assert_allclose(last, squares, rtol=1e-5)


def test_such_a_cubic_is_saved_and_exported(rows, tmp_path):
    far = with_powers(rows, 2005)
    model = fit(far, "count", ["colour", *POWERS], family="poisson", compute_p_values=True)
    scorers.assert_agree(model, far, tmp_path, rtol=1e-7)
    loaded = lf.load(model.save(tmp_path / "cubic.linkfit"))
    wanted = fit(with_powers(rows, -6), "count", ["colour", *POWERS], family="poisson", compute_p_values=True)
    np.testing.assert_allclose(
        loaded.predict(far, interval=0.95), wanted.predict(with_powers(rows, -6), interval=0.95), rtol=1e-5
    )


def test_a_slope_per_level_of_a_timestamp_is_kept(rows):
    seconds = np.floor(600 * rows["u"])
    model, wanted = (
        lf.GLM(family="binomial", compute_p_values=True).train(
            formula="flag ~ colour * time", training_frame=rows.assign(time=origin + seconds)
        )
        for origin in (1.8e9, 0.0)
    )
    columns = ["time", "colour_time.green", "colour_time.red"]
    got, known = (one.coef_with_p_values().set_index("names").loc[columns] for one in (model, wanted))
    np.testing.assert_allclose(got, known, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("origin", [0.0, 1e6])
def test_an_exact_sum_is_dropped_in_any_unit(origin, unit, rows):
    rows["a"] += origin
    rows["total"] = (0.1 * rows["a"] + 0.7 * rows["b"]) * unit
    model = fit(rows, "count", ["a", "b", "total", "u"], family="poisson")
    assert warned(model, "collinear", '"total"') and model.coef()["total"] == 0
    without = fit(rows, "count", ["a", "b", "u"], family="poisson")
    assert model.residual_deviance() == pytest.approx(without.residual_deviance(), rel=1e-10)


def test_a_rounded_sum_is_kept_as_in_r_but_named(rows):
    rows["total"] = (rows["a"] + rows["b"]).round(5)
    model = fit(rows, "real", ["a", "b", "total"])
    assert warned(model, "Nearly collinear", '"total"')
    peer = sm.OLS(rows["real"], sm.add_constant(rows[["a", "b", "total"]])).fit(method="qr")
    assert model.coef()["total"] == pytest.approx(peer.params["total"], rel=1e-6)


def test_a_response_over_many_orders_of_magnitude_makes_no_column_collinear():
    random = np.random.default_rng(0)
    level = np.repeat(["a", "b", "c"], 30)
    rows = pd.DataFrame({"level": level, "y": random.poisson(np.repeat([2.0, 1e10, 3e10], 30))})
    model = fit(rows, "y", ["level"], family="poisson")
    assert not model.warnings
    np.testing.assert_allclose(numbers(model.predict(rows))[:, 0], rows.groupby("level")["y"].transform("mean"), 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_rank_is_that_of_the_model_matrix(seed):
    random = np.random.default_rng(seed)
    rank = random.integers(2, 6)
    whole = random.integers(-9, 10, (80, rank)) @ random.integers(-3, 4, (rank, 8))
    columns = whole * 2.0 ** random.integers(-30, 30, 8)
    rows = pd.DataFrame(columns, columns=list("ABCDEFGH")).assign(real=mixed(80, seed)["real"])
    model = fit(rows, "real", list("ABCDEFGH"))
    assert np.count_nonzero(flat(model.coef())[1:]) == np.linalg.matrix_rank(whole)
