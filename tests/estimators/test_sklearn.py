import joblib
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from linkfit.sklearn import GAMClassifier, GAMRegressor, GLMClassifier, GLMRegressor
from tests.support.tables import X, fit


@pytest.mark.parametrize("kind", [GLMRegressor, GLMClassifier, GAMRegressor, GAMClassifier])
def test_check_estimator(kind):
    results = check_estimator(kind(), on_fail=None)
    failures = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert len(results) > 40
    assert not failures


def test_coefficients_equal_scikit_learns(rows):
    x = rows[["a", "u"]]
    tight = {"tol": 1e-12, "max_iter": 9999}
    ours = GLMRegressor(family="poisson", alpha=0.1).fit(x, rows["count"], rows["w"])
    theirs = PoissonRegressor(alpha=0.1, **tight).fit(x, rows["count"], rows["w"])
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], rtol=1e-5)
    ours = GLMClassifier(alpha=0.01).fit(x, rows["grade"])
    theirs = LogisticRegression(C=0.2, **tight).fit(x, rows["grade"])
    np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-6)


def test_categoricals_and_offsets(rows):
    model = GLMRegressor(family="poisson", params={"interactions": ["a", "size"]})
    model.fit(rows[X], rows["count"], offset=rows["exposure"])
    native = fit(rows, "count", family="poisson", interactions=["a", "size"], offset_column="exposure")
    np.testing.assert_allclose(model.predict(rows[X], offset=rows["exposure"]), native.predict(rows)["predict"])


def test_pipelines_searches_and_joblib(rows, tmp_path):
    x = rows[[*X, "u"]]
    search = GridSearchCV(
        make_pipeline(FunctionTransformer(), GAMClassifier(gam_columns=["u"])),
        {"gamclassifier__alpha": [1e-4, 9], "gamclassifier__num_knots": [4]},
        cv=2,
        scoring="neg_log_loss",
        n_jobs=2,
    )
    search.fit(x, rows["flag"], gamclassifier__sample_weight=rows["w"].to_numpy())
    joblib.dump(search, tmp_path / "search.joblib")
    assert search.best_params_["gamclassifier__alpha"] == 1e-4
    np.testing.assert_array_equal(joblib.load(tmp_path / "search.joblib").predict_proba(x), search.predict_proba(x))
