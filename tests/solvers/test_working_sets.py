"""Coordinate descent on working sets, held to the optimality conditions on all columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import linkfit as lf
from linkfit.engine.loss import ShardedLoss
from tests.support.optimality import drawn_response, worst_violation
from tests.support.tables import warned

PATH = {"lambda_search": True, "nlambdas": 20, "lambda_min_ratio": 0.03, "early_stopping": False, "standardize": False}


@pytest.fixture(autouse=True)
def no_gram_matrix(monkeypatch):
    monkeypatch.setattr(ShardedLoss, "_gram", None)


def wide(family, correlation=0.5, is_sparse=False):
    random = np.random.default_rng(0)
    if is_sparse:
        x = sparse.random_array((400, 3000), density=0.04, format="csr", rng=random) * 4
    else:
        x = np.sqrt(1 - correlation) * random.normal(1, 1, (80, 1200)) + np.sqrt(correlation) * random.normal(
            size=(80, 1)
        )
    return x, drawn_response(random, family, x @ np.pad(random.normal(0.05, 0.2, 10), (0, x.shape[1] - 10)))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    "params",
    [{"alpha": 1}, {"alpha": 0.3, "non_negative": True}, {"intercept": False, "penalty_factors": {"C2": 0, "C3": 2}}],
)
def test_every_point_of_a_path_is_optimal(family, is_sparse, params):
    x, y = wide(family, is_sparse=is_sparse)
    model = lf.GLM(family=family, **PATH, **params).train(None, y, x)
    assert model.actual_params["solver"] == "COORDINATE_DESCENT_NAIVE" and model.converged and not model.warnings
    assert worst_violation(x, y, model) < 1e-7


@pytest.mark.parametrize("params", [PATH, {"lambda_": 0.01, "standardize": False}])
def test_the_check_finds_the_columns_that_screening_missed(params, monkeypatch):
    monkeypatch.setattr("linkfit.solvers.working_sets.screening._FEWEST_ADDED", 1)
    monkeypatch.setattr(
        "linkfit.solvers.working_sets.solver.predicted_gradient", lambda _, latest, wanted: 0 * latest[1].gradient
    )
    x, y = wide("binomial")
    assert worst_violation(x, y, lf.GLM(family="binomial", alpha=1, **params).train(None, y, x)) < 1e-7


def test_an_unpenalized_column_that_separates_is_named():
    x, y = wide("binomial")
    x[:, 3] = y * (np.arange(len(y)) < 20)
    model = lf.GLM(family="binomial", lambda_=0.05, penalty_factors={"C4": 0}).train(None, y, x)
    assert not model.converged and warned(model, "C4", "separate")


def test_max_iterations_holds_for_each_lambda():
    x, y = wide("binomial")
    model = lf.GLM(family="binomial", max_iterations=1, **PATH).train(None, y, x)
    assert warned(model, "lambdas did not converge") and model.num_iterations() <= PATH["nlambdas"] + 1
    single = {"family": "binomial", "alpha": 1, "lambda_": 0.003}
    assert (
        lf.GLM(max_iterations=1, **single).train(None, y, x).logloss()
        > 2 * lf.GLM(**single).train(None, y, x).logloss()
    )


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("params", [{"alpha": 1}, {"alpha": 0.5}])
def test_a_multinomial_path_is_optimal(is_sparse, params):
    x, signal = wide("gaussian", is_sparse=is_sparse)
    y = np.digitize(signal, np.quantile(signal, [0.2, 0.5, 0.7]))
    model = lf.GLM(family="multinomial", **PATH, **params).train(None, y, x)
    assert model.actual_params["solver"] == "COORDINATE_DESCENT_NAIVE" and not model.warnings
    b = np.array([[value for name, value in one.items() if name != "Intercept"] for one in model.coef().values()]).T
    residuals = (model.predict(x).iloc[:, 1:].to_numpy() - np.eye(4)[y]) / len(y)
    l1 = model.lambda_best() * params["alpha"]
    gradient = x.T @ residuals + (model.lambda_best() - l1) * b
    assert np.where(b != 0, abs(gradient + l1 * np.sign(b)), abs(gradient) - l1).max() < 1e-7
    assert abs(residuals.sum(axis=0)).max() < 1e-8


def test_conjugate_gradients_finish_where_the_columns_are_too_many_to_factor(monkeypatch):
    monkeypatch.setattr("linkfit.solvers.working_sets.model.MOST_SOLVED_DIRECTLY", 0)
    monkeypatch.setattr("linkfit.solvers.working_sets.model._MOST_SWEEPS", 60)
    x, y = wide("poisson", correlation=0.99)
    model = lf.GLM(family="poisson", alpha=0.02, lambda_=0.01, standardize=False).train(None, y, x)
    assert model.converged and model.num_iterations() < 25 and worst_violation(x, y, model) < 1e-8


def test_nearly_equal_columns_converge():
    x, y = wide("gaussian", correlation=0.999)
    model = lf.GLM(alpha=1, lambda_=1e-4, standardize=False).train(None, y, x)
    assert model.converged and worst_violation(x, y, model) < 1e-8


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_large_path_is_near_its_optima_and_ends_exactly(is_sparse, monkeypatch):
    monkeypatch.setattr("linkfit.fitting.cost.Cost.is_small", False)
    monkeypatch.setattr("linkfit.data.chunk.SHARD_ROWS", 30)
    monkeypatch.setattr("linkfit.data.chunk._FEWEST_MATRIX_ROWS", 30)
    x, y = wide("binomial", is_sparse=is_sparse)
    model = lf.GLM(family="binomial", alpha=1, **PATH).train(None, y, x)
    assert 1e-7 < worst_violation(x, y, model) < 1e-4
    b = np.array(list(model.coef().values()))
    gradient = x.T @ (model.predict(x).iloc[:, -1].to_numpy() - y) / len(y)
    np.testing.assert_allclose(gradient[b[1:] != 0], -model.lambda_best() * np.sign(b[1:][b[1:] != 0]), atol=1e-8)


def test_factors_slopes_by_level_weights_and_an_offset():
    random = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"x": random.normal(5, 2, 3000), "w": random.uniform(1, 3, 3000), "o": random.normal(0, 0.2, 3000)}
    )
    rows = rows.assign(
        **{
            name: pd.Categorical(np.arange(3000) * step % size)
            for name, step, size in (("f", 7, 600), ("g", 1, 499), ("h", 1, 7))
        }
    )
    rows["y"] = random.poisson(np.exp(0.1 * rows["x"] + random.normal(0, 0.4, 600)[rows["f"].cat.codes] + rows["o"]))
    params = {"family": "poisson", "weights_column": "w", "offset_column": "o", "solver": "COORDINATE_DESCENT_NAIVE"}
    model = lf.GLM(**params, **PATH, interaction_pairs=[("h", "x")]).train(["x", "f", "g", "h"], "y", rows)
    dummies = [pd.get_dummies(rows[name]).to_numpy(float) for name in "fgh"]
    x = np.column_stack([rows["x"], *dummies, dummies[2] * rows[["x"]].to_numpy()])
    assert worst_violation(x, rows["y"].to_numpy(), model, rows["w"].to_numpy(), rows["o"].to_numpy()) < 1e-7
