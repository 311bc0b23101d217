"""Preconditioned L-BFGS reaches Newton's optimum, in few steps and with no whole Hessian."""

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit.engine.loss import ShardedLoss
from linkfit.linalg.centred import NO_FACTOR, CentredBlocks
from tests.support.optimality import drawn_response, worst_violation
from tests.support.tables import numbers, warned

RIDGE = {"alpha": 0, "lambda_": 1e-5, "standardize": False}


def with_classes(count, rows=4000):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 12)) + random.normal(size=(rows, 1))
    utility = x @ random.normal(0, 0.3, (12, count)) + random.gumbel(size=(rows, count))
    return (
        pd.DataFrame(x).add_prefix("x").assign(f=random.choice(list("abc"), rows), y=utility.argmax(axis=1).astype(str))
    )


def with_factors(is_nested=False):
    random = np.random.default_rng(0)
    f = random.integers(900, size=20_000)
    g = f // 2 if is_nested else random.integers(450, size=20_000)
    x = random.normal(size=20_000)
    eta = 0.3 * x + random.normal(0, 0.3, 900)[f] + random.normal(0, 0.3, 450)[g]
    return pd.DataFrame({"x": x, "f": pd.Categorical(f), "g": pd.Categorical(g), "y": random.poisson(np.exp(eta))})


@pytest.mark.parametrize(("params", "most_steps"), [(RIDGE, 40), ({"lambda_": 0}, 40), ({"lambda_": 0.003}, 90)])
def test_many_classes(params, most_steps, monkeypatch):
    rows = with_classes(25)
    exact = lf.GLM(family="multinomial", solver="IRLSM", **params).train(None, "y", rows)
    gram = ShardedLoss._gram
    monkeypatch.setattr(
        ShardedLoss, "_gram", lambda loss, *a, **k: loss.row_loss.predictors == 1 and gram(loss, *a, **k)
    )
    model = lf.GLM(family="multinomial", **params).train(None, "y", rows)
    assert model.actual_params["solver"] == "L_BFGS" and model.converged and model.num_iterations() <= most_steps
    np.testing.assert_allclose(numbers(model.predict(rows)), numbers(exact.predict(rows)), atol=1e-6)


def test_two_large_factors(monkeypatch):
    monkeypatch.setattr(ShardedLoss, "_gram", None)
    rows = with_factors()
    model = lf.GLM(family="poisson", **RIDGE).train(None, "y", rows)
    x = (
        pd.get_dummies(rows.drop(columns="y"), sparse=True, dtype=float)
        .astype(pd.SparseDtype(float, 0))
        .sparse.to_coo()
    )
    assert worst_violation(x, rows["y"].to_numpy(), model) < 1e-9 and model.num_iterations() <= 20


def test_newton_takes_over_where_the_steps_would_cost_more(monkeypatch):
    monkeypatch.setattr("linkfit.fitting.methods._NEWTON_HESSIANS", (0.0, 0.0))
    monkeypatch.setattr("linkfit.fitting.methods._LBFGS_PASSES", (1, 1))
    rows = with_factors(is_nested=True)
    alone = lf.GLM(family="poisson", solver="L_BFGS", **RIDGE).train(None, "y", rows)
    model = lf.GLM(family="poisson", **RIDGE).train(None, "y", rows)
    assert model.actual_params["solver"] == "L_BFGS" and model.num_iterations() < 20 < alone.num_iterations()
    assert model.converged and model.coef() == pytest.approx(alone.coef(), abs=1e-5)


def test_newton_takes_over_a_path_too(monkeypatch):
    monkeypatch.setattr("linkfit.fitting.methods._NEWTON_HESSIANS", (0.0, 0.0))
    monkeypatch.setattr("linkfit.fitting.methods._FACTORIZATIONS", (0, 0))
    monkeypatch.setattr("linkfit.fitting.methods._LBFGS_PASSES", (1, 0))
    rows = with_factors(is_nested=True)
    params = RIDGE | {"family": "poisson", "lambda_": np.geomspace(1e-3, 1e-5, 6)}
    alone = lf.GLM(solver="L_BFGS", **params).train(None, "y", rows)
    model = lf.GLM(**params).train(None, "y", rows)
    assert model.actual_params["solver"] == "L_BFGS" and model.num_iterations() < alone.num_iterations() / 2
    deviances = [one.regularization_path()["explained_deviance_train"] for one in (model, alone)]
    np.testing.assert_allclose(*deviances, atol=1e-7)


def test_a_level_that_lacks_one_of_many_classes_is_named():
    rows = with_classes(25)
    rows.loc[(rows["y"] == "7") & (rows["f"] == "c"), "f"] = "b"
    model = lf.GLM(family="multinomial", lambda_=0).train(None, "y", rows)
    assert model.actual_params["solver"] == "L_BFGS" and not model.converged and warned(model, "f.c", "separate")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_wide_ridge_takes_a_few_steps_for_each_lambda(family):
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 700)) + 3 * random.normal(size=(60, 1))
    y = drawn_response(random, family, x[:, 0] / 3)
    params = RIDGE | {"lambda_": [10, 1, 0.1, 0.01], "penalty_factors": {"C1": 0, "C2": 3}}
    model = lf.GLM(family=family, **params).train(None, y, x)
    assert worst_violation(x, y, model) < 1e-7 and model.num_iterations() <= (4 if family == "gaussian" else 60)


def test_the_blocks_are_exact_for_one_factor_beside_the_intercept():
    weights = np.array([3.0, 1.0, 0.5, 2.0])
    ridge = np.array([0.0, 0.1, 0.2, 0.1, 0.3])
    exact = np.block([[weights.sum(), weights], [weights[:, None], np.diag(weights)]]) + np.diag(ridge)
    by_column = np.append(0.0, weights)
    factors = np.array([NO_FACTOR, 0, 0, 0, 0])
    blocks = CentredBlocks(np.array([0]), exact[:1, :1], by_column, by_column / weights.sum(), factors, weights.sum())
    for keep in (np.ones(5, bool), np.array([1, 1, 0, 1, 1], bool), np.array([0, 1, 1, 0, 1], bool)):
        right = np.arange(1.0, 6.0) * keep
        solution = blocks.plus(ridge).solver(keep)(right)
        np.testing.assert_allclose(solution[keep], np.linalg.solve(exact[np.ix_(keep, keep)], right[keep]))
        assert not solution[~keep].any()
