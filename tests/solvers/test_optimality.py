"""The optimality conditions, checked on an objective that is computed here from predictions alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression

import linkfit as lf
from tests.support.tables import FAMILIES, X, fit, flat, mixed, numbers, warned

SOLVERS = ["IRLSM", "L_BFGS", "COORDINATE_DESCENT", "COORDINATE_DESCENT_NAIVE"]
PENALTIES = {
    "none": {"lambda_": 0},
    "ridge": {"lambda_": 0.05, "alpha": 0},
    "lasso": {"lambda_": 0.004, "alpha": 1},
    "net-with-bounds": {"lambda_": 0.002, "alpha": 0.5, "non_negative": True},
}


def objective(model, rows, params, changes):
    changed = model.with_coefficients(changes)
    sets = changed.coef_norm()
    b = np.array(
        [
            value
            for one in (sets.values() if "g1" in sets else [sets])
            for name, value in one.items()
            if not name.startswith("Intercept")
        ]
    )
    alpha = params.get("alpha", 0)
    return changed.model_performance(rows).mean_residual_deviance() / 2 + params["lambda_"] * (
        alpha * abs(b).sum() + (1 - alpha) / 2 * b @ b
    )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_solver_reaches_the_point_that_no_coefficient_can_improve(family, penalty):
    rows, (y, params) = mixed(300), FAMILIES[family]
    rows["b"] -= 50
    params = params | PENALTIES[penalty]
    solvers = SOLVERS + ["GRADIENT_DESCENT_LH"] * (params["family"] == "ordinal")
    models = [fit(rows, y, solver=solver, weights_column="w", **params) for solver in solvers]
    best = objective(models[0], rows, params, {})
    label = "g3" if family == "multinomial" else None
    for name, value in (models[0].coef()[label] if label else models[0].coef()).items():
        for moved in (value - 1e-5, value + 1e-5):
            if moved >= 0 or name.startswith("Intercept") or "non_negative" not in params:
                assert (
                    objective(models[0], rows, params, {label: {name: moved}} if label else {name: moved})
                    > best - 1e-14
                )
    for solver, model in zip(solvers, models, strict=True):
        assert model.converged and model.actual_params["solver"] == solver
        assert objective(model, rows, params, {}) == pytest.approx(best, rel=1e-10), solver
        np.testing.assert_allclose(
            numbers(model.predict(rows)), numbers(models[0].predict(rows)), rtol=1e-4, atol=1e-5, err_msg=solver
        )


def test_the_squared_hinge_solver_minimizes_its_own_loss(rows):
    model = fit(rows, "grade", ["a"], family="ordinal", solver="GRADIENT_DESCENT_SQERR")
    *thresholds, slope = model.coef().values()
    side = np.where(pd.factorize(rows["grade"], sort=True)[0][:, None] <= np.arange(3), 1, -1)
    pull = side * np.maximum(1 - side * (slope * rows[["a"]].to_numpy() + thresholds), 0)
    np.testing.assert_allclose([*pull.mean(axis=0), pull.sum(axis=1) @ rows["a"] / len(rows)], 0, atol=1e-7)
    with pytest.raises(lf.ParameterError, match="only for family"):
        fit(rows, solver="GRADIENT_DESCENT_LH")


@pytest.mark.parametrize(("rows", "tolerance"), [(400, 1e-8), (60_000, 1e-4)])
def test_every_point_of_a_screened_path_is_optimal(rows, tolerance):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 40)) + random.normal(size=(rows, 1))
    y = (x[:, :4] @ [1, -1, 0.5, 0.2] > random.logistic(size=rows)).astype(int)
    model = lf.GLM(
        family="binomial", alpha=0.8, lambda_search=True, nlambdas=40, standardize=False, early_stopping=False
    ).train(y=y, training_frame=x)
    path = model.regularization_path()
    assert len(path["lambdas"]) == 40 and not flat(path["coefficients"][0])[1:].round(9).any()
    for strength, coefficients in zip(path["lambdas"], path["coefficients"], strict=True):
        intercept, b = flat(coefficients)[0], flat(coefficients)[1:]
        gradient = x.T @ (1 / (1 + np.exp(-intercept - x @ b)) - y) / rows + 0.2 * strength * b
        assert (
            np.where(b, abs(gradient + 0.8 * strength * np.sign(b)), abs(gradient) - 0.8 * strength).max() < tolerance
        )


@pytest.mark.parametrize("solver", ["AUTO", *SOLVERS])
def test_sparse_input_with_more_columns_than_rows(solver):
    random = np.random.default_rng(0)
    x = sparse.random_array((150, 700), density=0.1, format="csr", rng=random)
    y = x[:, :5] @ np.arange(1.0, 6) + random.normal(0, 0.1, 150)
    model = lf.GLM(alpha=0.9, lambda_=0.01, standardize=False, solver=solver).train(y=y, training_frame=x)
    peer = ElasticNet(alpha=0.01, l1_ratio=0.9, tol=1e-12, max_iter=100_000).fit(x.toarray(), y)
    np.testing.assert_allclose(flat(model.coef())[1:], peer.coef_, atol=1e-5)
    np.testing.assert_allclose(
        model.predict(x)["predict"], model.predict(x.toarray())["predict"], rtol=1e-12, atol=1e-12
    )
    assert model.actual_params["solver"] == ("COORDINATE_DESCENT_NAIVE" if solver == "AUTO" else solver)


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_a_factor_of_100_000_levels_needs_no_dense_gram(alpha):
    random, n = np.random.default_rng(0), 250_000
    codes = np.append(np.arange(100_000), random.integers(100_000, size=n - 100_000))
    rows = pd.DataFrame({"zip": pd.Categorical(codes), "a": random.normal(size=n)})
    rows["y"] = random.poisson(np.exp(0.3 * rows["a"] + random.normal(0, 0.5, 100_000)[codes]))
    model = fit(rows, "y", ["a", "zip"], family="poisson", alpha=alpha, lambda_=1e-5)
    b = flat(model.coef())[2:]
    gradient = np.bincount(codes, model.predict(rows)["predict"] - rows["y"]) / n + 1e-5 * (1 - alpha) * b
    assert np.where(b, abs(gradient + 1e-5 * alpha * np.sign(b)), abs(gradient) - 1e-5 * alpha).max() < 1e-10


def test_two_huge_factors_go_to_lbfgs():
    random, n = np.random.default_rng(0), 40_000
    codes = random.integers(5000, size=(2, n))
    rows = pd.DataFrame({"f": pd.Categorical(codes[0]), "g": pd.Categorical(codes[1]), "y": random.integers(2, size=n)})
    model = fit(rows, "y", ["f", "g"], family="binomial", alpha=0, lambda_=1e-4)
    x = sparse.hstack([sparse.csr_array((np.ones(n), one, np.arange(n + 1))) for one in codes], "csr")
    peer = LogisticRegression(C=1 / (1e-4 * n), tol=1e-10, max_iter=2000).fit(x, rows["y"])
    assert model.actual_params["solver"] == "L_BFGS"
    np.testing.assert_allclose(model.predict(rows)["p1"], peer.predict_proba(x)[:, 1], atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_stopping_parameters_bind(solver, rows):
    params = {"family": "poisson", "solver": solver}
    full = fit(rows, "count", **params).num_iterations()
    for name in ("objective_epsilon", "beta_epsilon", "gradient_epsilon"):
        early = fit(rows, "count", **params, **{name: 0.2})
        assert early.converged and early.num_iterations() < full
    for name, value in (("max_iterations", 1), ("max_runtime_secs", 1e-9)):
        cut = fit(rows, "count", **params, **{name: value})
        assert cut.num_iterations() == 1 and not cut.converged and warned(cut, "did not converge", name)


def test_stopping_rounds_end_a_fit_and_a_path(rows):
    options = {"family": "binomial", "stopping_rounds": 1, "stopping_metric": "AUC", "stopping_tolerance": 0.05}
    assert fit(rows, "flag", X, solver="L_BFGS", **options).num_iterations() == 2
    lengths = [
        len(fit(rows, "flag", lambda_search=True, **options | {"stopping_tolerance": tolerance}).scoring_history())
        for tolerance in (0.5, 0)
    ]
    assert lengths[0] < lengths[1]
