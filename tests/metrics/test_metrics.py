import numpy as np
import pytest
from sklearn import metrics as peer

import linkfit as lf
from linkfit.metrics import ranking
from linkfit.metrics.criteria import CRITERIA, Counts
from tests.support.tables import FAMILIES, fit, mixed, numbers


@pytest.mark.parametrize("x", [["a", "b"], ["colour", "size"]], ids=["distinct", "tied"])
@pytest.mark.parametrize("weighted", [False, True])
def test_binomial_metrics_equal_scikit_learn(x, weighted, rows):
    model = fit(rows, "flag", x, family="binomial", weights_column="w" if weighted else None)
    predicted, y, w = model.predict(rows), rows["flag"], {"sample_weight": rows["w"] if weighted else None}
    p, labels = predicted["p1"], predicted["predict"].astype(int)
    for metrics in (model, model.model_performance(rows)):
        expected = [
            score(y, p, **w)
            for score in (peer.roc_auc_score, peer.average_precision_score, peer.log_loss, peer.brier_score_loss)
        ]
        assert [metrics.auc(), metrics.aucpr(), metrics.logloss(), metrics.mse()] == pytest.approx(expected, rel=1e-12)
        np.testing.assert_allclose(metrics.confusion_matrix().iloc[:, :2], peer.confusion_matrix(y, labels, **w))
        assert metrics.mean_per_class_error() == pytest.approx(1 - peer.balanced_accuracy_score(y, labels, **w))
    best = model.max_criteria().set_index("metric")["value"]
    cuts = np.unique(p)[:: max(1, p.nunique() // 60)]
    for name, score in {
        "f1": peer.f1_score,
        "accuracy": peer.accuracy_score,
        "absolute_mcc": peer.matthews_corrcoef,
    }.items():
        assert best[name] == pytest.approx(abs(score(y, p >= model.find_threshold_by_max_metric(name), **w)))
        assert best[name] >= max(score(y, p >= cut, **w) for cut in cuts) - 1e-12


@pytest.mark.parametrize(("signal", "digits"), [(1.5, 15), (0.0, 15), (-1.0, 15), (1.5, 5)])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_rows_keep_the_exact_best_of_every_criterion(signal, digits, weighted):
    random = np.random.default_rng(0)
    x, weights = random.normal(size=120_000), random.uniform(0.5, 2, 120_000) if weighted else None
    p, y = (1 / (1 + np.exp(-x))).round(digits), (signal * x > random.logistic(size=len(x))).astype(float)
    found, tables = ranking.summarize(ranking.keep(p, y, weights))
    assert found["auc"] == pytest.approx(peer.roc_auc_score(y, p, sample_weight=weights), rel=1e-10)
    assert found["aucpr"] == pytest.approx(peer.average_precision_score(y, p, sample_weight=weights), rel=1e-10)
    fpr, tpr, _ = peer.roc_curve(y, p, sample_weight=weights, drop_intermediate=False)
    negatives, positives = np.bincount(y.astype(int), weights)
    every = Counts(tpr * positives, fpr * negatives, (1 - tpr) * positives, (1 - fpr) * negatives)
    kept = Counts(*(tables["thresholds"][name] for name in Counts._fields))
    with np.errstate(all="ignore"):
        for name, criterion in CRITERIA.items():
            assert np.nanmax(criterion(kept)) == pytest.approx(np.nanmax(criterion(every)[1:]), rel=1e-9), name


@pytest.mark.parametrize("has_many_values", [False, True])
def test_a_tweedie_likelihood_does_not_depend_on_the_shards(has_many_values, monkeypatch):
    random = np.random.default_rng(0)
    y = random.gamma(2.0, size=12_000) if has_many_values else np.append(random.poisson(2, 11_999), 1e-12)
    rows = {"x": random.normal(size=len(y)), "y": y}
    params = {"family": "tweedie", "tweedie_variance_power": 1.5 if has_many_values else 1.01, "tweedie_link_power": 0}
    whole = lf.GLM(lambda_=0, **params).train(["x"], "y", rows).aic()
    monkeypatch.setattr("linkfit.data.chunk._FEWEST_SHARD_ROWS", 3000)
    monkeypatch.setattr("linkfit.data.chunk.SHARD_ROWS", 3000)
    assert lf.GLM(lambda_=0, **params).train(["x"], "y", rows).aic() == pytest.approx(whole, rel=1e-9)


def test_gains_and_lift(rows):
    model = fit(rows, "flag", family="binomial")
    ranked = rows["flag"][model.predict(rows)["p1"].sort_values(ascending=False).index]
    tenth = model.gains_lift().set_index("cumulative_data_fraction").loc[0.1]
    assert (tenth["cumulative_lift"], tenth["cumulative_capture_rate"]) == pytest.approx(
        (ranked[:50].mean() / ranked.mean(), ranked[:50].sum() / ranked.sum())
    )
    own_rate = ranked[25:50].mean()  # The group before ends at 5% of the rows.
    assert tenth["gain"] == pytest.approx(100 * (own_rate - ranked.mean()) / ranked.mean())


def test_the_histogram_auc_is_within_its_stated_bound(monkeypatch):
    rows = mixed(20_000)
    exact = fit(rows, "flag", family="binomial")
    monkeypatch.setattr("linkfit.fitting.measure.MOST_SORTED", 100)
    binned = fit(rows, "flag", family="binomial")
    assert exact.auc_error_bound() == 0 and 0 < abs(binned.auc() - exact.auc()) <= binned.auc_error_bound() < 1e-4
    assert binned.default_threshold() == pytest.approx(exact.default_threshold(), abs=1e-3)


def test_the_threshold_comes_from_validation_rows(rows):
    model = fit(rows, "flag", validation=mixed(300, seed=4), family="binomial")
    assert (
        model.default_threshold()
        == model.find_threshold_by_max_metric("f1", valid=True)
        != model.find_threshold_by_max_metric("f1")
    )
    assert model.auc(train=True, valid=True) == {"train": model.auc(), "valid": model.auc(valid=True)}
    with pytest.raises(lf.LinkfitError, match="nfolds"):
        model.auc(xval=True)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_class_metrics_equal_scikit_learn(family, rows):
    model = fit(rows, "grade", family=family, weights_column="w")
    predicted, y, w = model.predict(rows), rows["grade"].astype(object), {"sample_weight": rows["w"]}
    assert model.logloss() == pytest.approx(peer.log_loss(y, numbers(predicted), **w))
    np.testing.assert_allclose(
        model.confusion_matrix().iloc[:, :4], peer.confusion_matrix(y, predicted["predict"].astype(object), **w)
    )
    assert model.hit_ratio_table()["hit_ratio"][1] == pytest.approx(
        peer.top_k_accuracy_score(y, numbers(predicted), k=2, **w)
    )


def test_regression_and_custom_metrics_equal_scikit_learn(rows):
    def custom(actual, predicted, weights):
        return peer.median_absolute_error(actual, predicted)

    model = fit(rows, "count", family="poisson", weights_column="w", custom_metric_func=custom)
    pair = rows["count"], model.predict(rows)["predict"]
    scores = (
        peer.root_mean_squared_error,
        peer.mean_absolute_error,
        peer.root_mean_squared_log_error,
        peer.r2_score,
        peer.mean_poisson_deviance,
    )
    expected = [*(score(*pair, sample_weight=rows["w"]) for score in scores), custom(*pair, None)]
    assert [
        model.rmse(),
        model.mae(),
        model.rmsle(),
        model.r2(),
        model.mean_residual_deviance(),
        model.custom_metric_value(),
    ] == pytest.approx(expected)


@pytest.mark.parametrize("is_binned", [False, True])
@pytest.mark.parametrize("name", ["binomial", "poisson", "negativebinomial", "tweedie", "multinomial", "ologit"])
def test_whole_weights_give_the_metrics_of_repeated_rows(name, is_binned, rows, monkeypatch):
    if is_binned:
        monkeypatch.setattr("linkfit.fitting.measure.MOST_SORTED", 100)
    y, params = FAMILIES[name]
    weighted = fit(rows, y, weights_column="w", **params).record.metrics["train"].numbers
    repeated = fit(rows.loc[rows.index.repeat(rows["w"])], y, **params).record.metrics["train"].numbers
    counts_rows = ("nobs", "null_degrees_of_freedom", "residual_degrees_of_freedom")
    for metric in repeated.keys() - counts_rows:
        assert weighted[metric] == pytest.approx(repeated[metric], rel=1e-7), metric


@pytest.mark.parametrize(
    ("y", "params", "intercepts"),
    [("real", {}, 1), ("real", {"intercept": False}, 0), ("grade", {"family": "ordinal"}, 3)],
)
def test_the_null_model_spends_a_degree_of_freedom_on_each_intercept(y, params, intercepts, rows):
    assert fit(rows, y, ["a"], **params).null_degrees_of_freedom() == len(rows) - intercepts
