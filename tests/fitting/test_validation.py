import copy

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit.fitting.validation import folds
from tests.support.tables import X, fit, mixed, numbers, with_gaps

KEEP = {"keep_cross_validation_predictions": True, "keep_cross_validation_fold_assignment": True}


@pytest.mark.parametrize(
    "scheme", [{"nfolds": 3, "fold_assignment": "Modulo"}, {"fold_column": "size"}, {"nfolds": 4, "seed": 2}]
)
def test_folds_equal_separate_fits(scheme, rows):
    rows, params = with_gaps(rows), {"x": ["a", "b", "colour"], "lambda_": 0.02, "weights_column": "w"}
    rows.loc[5, "real"] = np.nan
    model = fit(rows, **params, **scheme, **KEEP)
    assigned = model.cross_validation_fold_assignment()["fold_assignment"]
    apart = [fit(rows[assigned != k], **params) for k in range(assigned.max() + 1)]
    held_out = pd.concat([one.predict(rows[assigned == k]) for k, one in enumerate(apart)])["predict"].reindex(
        rows.index
    )
    assert assigned[5] == -1
    np.testing.assert_allclose(model.cross_validation_holdout_predictions()["predict"], held_out)
    assert model.mse(xval=True) == pytest.approx(
        np.average(((rows["real"] - held_out) ** 2).drop(5), weights=rows["w"].drop(5))
    )
    assert model.cross_validation_models()[1].coef() == pytest.approx(apart[1].coef())
    assert model.cross_validation_metrics_summary().set_index("metric").loc["mse", "cv_2_valid"] == pytest.approx(
        apart[1].model_performance(rows[assigned == 1]).mse()
    )


def test_fold_assignments(rows):
    def assigned(**params):
        return fit(rows, "grade", ["a"], nfolds=5, **KEEP, **params).cross_validation_fold_assignment()[
            "fold_assignment"
        ]

    assert (assigned(fold_assignment="Modulo") == rows.index % 5).all()
    assert assigned(seed=1).equals(assigned(seed=1)) and not assigned(seed=1).equals(assigned(seed=2))
    counts = pd.crosstab(rows["grade"], assigned(fold_assignment="Stratified"))
    assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 2
    bare = fit(rows, nfolds=2, keep_cross_validation_models=False)
    for accessor in (
        bare.cross_validation_models,
        bare.cross_validation_holdout_predictions,
        bare.cross_validation_fold_assignment,
    ):
        with pytest.raises(lf.LinkfitError, match="keep_cross_validation"):
            accessor()


def test_lambda_is_chosen_by_cross_validation(rows):
    scheme = {"nfolds": 4, "fold_assignment": "Modulo"}
    model = fit(rows.head(80), lambda_search=True, nlambdas=12, early_stopping=False, **scheme)
    errors = {
        one: fit(rows.head(80), lambda_=one, **scheme).mse(xval=True) for one in model.regularization_path()["lambdas"]
    }
    assert model.regularization_path()["deviance_xval"] == pytest.approx(list(errors.values()))
    assert model.lambda_1se() > model.lambda_best() == min(errors, key=errors.get)


@pytest.mark.parametrize("penalty", [{"lambda_": 0}, {"lambda_search": True, "nlambdas": 25, "early_stopping": False}])
def test_folds_that_share_passes_equal_folds_that_do_not(penalty, monkeypatch):
    rows, params, calls = mixed(170_000), {"family": "poisson", "nfolds": 3, "seed": 1} | penalty, []
    share = folds.folds_sharing_passes
    monkeypatch.setattr(folds, "folds_sharing_passes", lambda *arguments: (calls.append(1), share(*arguments))[1])
    monkeypatch.setattr("linkfit.fitting.plan._PATH_TOLERANCE", 1e-9)  # so that only the sharing differs
    shared = fit(rows, "count", **params)
    monkeypatch.setattr(folds, "can_share_passes", lambda *arguments: False)
    apart = fit(rows, "count", **params)
    assert calls == [1]
    np.testing.assert_allclose(
        shared.regularization_path()["deviance_xval"], apart.regularization_path()["deviance_xval"], rtol=1e-6
    )
    assert shared.mse(xval=True) == pytest.approx(apart.mse(xval=True), rel=1e-6)
    assert shared.cross_validation_models()[0].mse() == pytest.approx(
        apart.cross_validation_models()[0].mse(), rel=1e-6
    )


@pytest.mark.parametrize("penalty", [{"lambda_": 0}, {"lambda_": 0.01}, {"lambda_search": True, "nlambdas": 15}])
@pytest.mark.parametrize(("y", "family"), [("count", "poisson"), ("grade", "multinomial")])
def test_folds_share_passes_with_missing_values_and_interactions(penalty, y, family, monkeypatch):
    rows = with_gaps(mixed(3000)).assign(
        c=lambda rows: rows["w"] * np.cos(rows.index), d=lambda rows: np.sin(rows.index)
    )
    rows.loc[rows.index % 3 == 0, "a"] += 1  # The folds' means then differ clearly.
    params = {"family": family, "nfolds": 3, "fold_assignment": "Modulo", "x": [*X, "c", "d"]} | penalty | KEEP
    params["interaction_pairs"] = [("colour", "size"), ("c", "d"), ("c", "size")]
    calls = []
    share = folds.folds_sharing_passes
    monkeypatch.setattr(folds, "folds_sharing_passes", lambda *arguments: (calls.append(1), share(*arguments))[1])
    apart = fit(rows, y, **params)
    monkeypatch.setattr("linkfit.fitting.cost.Cost.is_small", False)
    monkeypatch.setattr("linkfit.fitting.plan._PATH_TOLERANCE", 1e-9)
    monkeypatch.setattr("linkfit.solvers.path._PILOT_EVERY", 1)  # So only the sharing differs.
    shared = fit(rows, y, solver="IRLSM", **params)
    assert calls == [1]
    of_both = [model.regularization_path()["deviance_xval"] for model in (shared, apart)]
    np.testing.assert_allclose(*of_both, rtol=1e-7)
    of_both = [numbers(model.cross_validation_holdout_predictions()) for model in (shared, apart)]
    np.testing.assert_allclose(*of_both, atol=1e-6)
    assert shared.cross_validation_models()[0].mse() == pytest.approx(
        apart.cross_validation_models()[0].mse(), rel=1e-7
    )


@pytest.mark.parametrize("change", ["lone cell", "other mode", "gaps in a product"])
def test_folds_that_would_differ_are_fitted_apart(change, monkeypatch):
    rows = mixed(600).assign(f=["u", "u", "v"] * 200, g="p")
    rows.loc[300:, "g"] = "q"
    rows.loc[2:20, "f"] = None if change == "other mode" else rows["f"]
    rows.loc[[1, 301], "f"] = "v"
    rows.loc[[0, 300], "f"] = "v"
    pair = {"lone cell": ("f", "g"), "other mode": ("size", "g"), "gaps in a product": ("a", "g")}[change]
    if change == "lone cell":
        rows.loc[[3, 4, 303], "f"] = "w"
    if change == "gaps in a product":
        rows = rows.assign(f=rows["g"].iloc[::-1].to_numpy(), a=rows["a"].mask(rows.index < 9))
    monkeypatch.setattr("linkfit.fitting.cost.Cost.is_small", False)
    monkeypatch.setattr(folds, "folds_sharing_passes", None)
    model = fit(
        rows, x=["a", "f"], interaction_pairs=[pair], nfolds=3, fold_assignment="Modulo", solver="IRLSM", lambda_=0.01
    )
    assert len(model.cross_validation_models()) == 3


def test_a_cartesian_grid_ranks_every_combination(rows):
    held = mixed(200, seed=3)
    grid = lf.GridSearch(lf.GLM(family="binomial"), {"alpha": [0, 1], "lambda": [0.001, 0.05]}).train(
        X, "flag", rows, validation_frame=held
    )
    expected = [
        fit(rows, "flag", validation=held, family="binomial", alpha=a, lambda_=k).auc(valid=True)
        for a in (0, 1)
        for k in (0.001, 0.05)
    ]
    assert [model.auc(valid=True) for model in grid.get_grid("auc")] == pytest.approx(sorted(expected, reverse=True))
    assert grid.summary()["deviance"].is_monotonic_increasing


def test_a_random_grid_obeys_its_criteria(rows):
    def tried(**criteria):
        grid = lf.GridSearch(
            lf.GLM,
            {"lambda_": np.geomspace(1e-4, 1e-3, 30)},
            search_criteria={"strategy": "RandomDiscrete", "seed": 1} | criteria,
        )
        return [model.lambda_best() for model in grid.train(X, "real", rows)]

    assert tried(max_models=4) == tried(max_models=4) != tried(max_models=4, seed=2)
    assert (
        len(tried(max_runtime_secs=1e-9)) == 1
        and len(tried(stopping_rounds=2, stopping_metric="mse", stopping_tolerance=0.1)) == 4
    )


def test_subspaces_and_failures(rows):
    subspaces = [{"gam_columns": [["u"]], "num_knots": [[4], [6]]}, {"gam_columns": [["u", "a"], ["colour"]]}]
    with pytest.warns(lf.FitWarning, match="1 model.* failed"):
        grid = lf.GridSearch(lf.GAM(), {"subspaces": subspaces}).train([], "real", rows)
    assert sorted(model.actual_params["num_knots"] for model in grid) == [[4], [6], [10, 10]]
    assert "categorical" in grid.failures[0][1]


def test_a_copy_of_a_grid_keeps_each_models_combination(rows):
    grid = lf.GridSearch(lf.GLM(), {"lambda_": [0.1, 0.01]})
    grid.train(["a"], "real", rows)
    assert copy.deepcopy(grid).summary().equals(grid.summary())
