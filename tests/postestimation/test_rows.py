"""Influence, prediction intervals and quantile residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, special, stats
from scipy.linalg import block_diag

import linkfit as lf
from linkfit.estimators.catalog import from_bytes
from linkfit.families import distributions
from linkfit.families.tweedie import Tweedie
from tests.support.peers import PEERS, ROWS, our_fit, peer_fit
from tests.support.tables import with_gaps


@pytest.mark.parametrize("name", PEERS)
def test_influence_equals_statsmodels(name, either_cpu_path):
    peer = peer_fit(name, "a * colour", weights="w")
    leverage = peer.get_hat_matrix_diag(observed=False)
    cooks = (peer.resid_pearson / (1 - leverage)) ** 2 * leverage / (peer.scale * 6)
    standardized = peer.resid_deviance / np.sqrt(peer.scale * (1 - leverage))
    table = our_fit(name, "a * colour", weights_column="w", cov_type="HC1").influence(ROWS)
    np.testing.assert_allclose(table, np.column_stack([leverage, cooks, standardized]), rtol=1e-5)


def test_influence_keeps_the_frames_rows_and_index():
    rows = with_gaps(ROWS).set_axis(ROWS.index[::-1] * 2)
    rows.iloc[1, rows.columns.get_loc("colour")] = "pink"
    table = lf.fit("real ~ a + colour + offset(u)", rows).influence(rows)
    assert table.index.equals(rows.index) and table["leverage"].sum() == pytest.approx(5)
    assert table["leverage"].isna().equals(rows[["a", "colour", "u"]].isna().any(axis=1))
    assert table.iloc[1].tolist() == pytest.approx([1, np.nan, np.nan], nan_ok=True)


def test_the_leverages_of_a_large_factor_are_one_over_its_counts():
    rows = pd.DataFrame({"zip": np.arange(5000) % 1700, "y": np.sin(np.arange(5000))})
    leverage = lf.fit("y ~ factor(zip)", rows).influence(rows)["leverage"]
    np.testing.assert_allclose(leverage, 1 / rows.groupby("zip")["y"].transform("size"))


def test_a_gams_leverages_add_up_to_its_degrees_of_freedom():
    model = lf.fit("count ~ a + s(u) + (1 | group)", ROWS, family="poisson")
    assert model.influence(ROWS)["leverage"].sum() == pytest.approx(2 + sum(model.edf().values()))


def joint_covariance(model, rows, weights):
    """Return [X Z] and the inverse of Henderson's matrix, for a + (1 + u | group) and perhaps (1 | colour)."""
    groups = pd.get_dummies(rows["group"], dtype=float).to_numpy()
    blocks = [np.column_stack([np.ones(len(rows)), rows["a"]]), np.hstack([groups, groups * rows[["u"]].to_numpy()])]
    priors = [np.zeros((2, 2)), np.kron(np.linalg.inv(model.matrix_T("group")), np.eye(groups.shape[1]))]
    if "colour" in model.groups():
        blocks.append(pd.get_dummies(rows["colour"], dtype=float).to_numpy())
        priors.append(np.eye(3) / model.matrix_T("colour").iloc[0, 0])
    matrix = np.hstack(blocks)
    return matrix, np.linalg.inv(matrix.T * weights @ matrix + block_diag(*priors))


@pytest.fixture(scope="module")
def sloped():
    slopes = np.random.default_rng(5).normal(0, 1.2, 25)[ROWS["group"].str[1:].astype(int)]
    shift = slopes * (ROWS["u"] - 0.5)
    counts = np.random.default_rng(0).poisson(np.exp(1 + shift + ROWS["real"] / 2))
    return ROWS.assign(real=ROWS["real"] + 3 * shift, count=counts)


@pytest.mark.parametrize(("response", "family"), [("real", "gaussian"), ("count", "poisson")])
def test_a_mixed_models_leverages_take_in_its_random_effects(response, family, sloped):
    model = lf.fit(f"{response} ~ a + (u | group) + (1 | colour)", sloped, family=family)
    weights = model.predict(sloped)["predict"].to_numpy() if family == "poisson" else 1 / model.dispersion()
    matrix, covariance = joint_covariance(model, sloped, weights)
    expected = weights * (matrix @ covariance * matrix).sum(axis=1)
    np.testing.assert_allclose(model.influence(sloped)["leverage"], expected, rtol=1e-6)


def test_a_mixed_models_prediction_interval_is_that_of_known_and_of_new_groups(sloped):
    model = from_bytes(lf.fit("real ~ a + (u | group)", sloped).to_bytes())
    matrix, covariance = joint_covariance(model, sloped, 1 / model.dispersion())
    z = np.column_stack([np.ones(len(sloped)), sloped["u"]])
    of_known = (matrix @ covariance * matrix).sum(axis=1)
    of_new = (matrix[:, :2] @ covariance[:2, :2] * matrix[:, :2] + z @ model.matrix_T().to_numpy() * z).sum(axis=1)
    for rows, variances in ((sloped, of_known), (sloped.assign(group="new"), of_new)):
        table = model.predict(rows, interval=0.95, kind="prediction", unseen="ignore")
        margins = stats.norm.ppf(0.975) * np.sqrt(variances + model.dispersion())
        np.testing.assert_allclose(table["upper"] - table["predict"], margins, rtol=1e-6)


def test_a_normal_prediction_interval_is_exact_and_uses_the_weights():
    rows = ROWS[:12]
    model = lf.fit("real ~ a + size", rows, weights_column="w")
    peer = smf.wls("real ~ a + size", rows, weights=rows["w"]).fit()
    for given, weights in ((ROWS, ROWS["w"]), (ROWS.drop(columns="w"), np.ones(len(ROWS)))):
        expected = peer.get_prediction(ROWS, weights=weights).conf_int(obs=True, alpha=0.1)
        np.testing.assert_allclose(model.predict(given, interval=0.9, kind="prediction")[["lower", "upper"]], expected)


# Each has its parameters, and draws responses about some means, with some weights.
RESPONSES = {
    "gaussian": ({"link": "log"}, lambda random, mu, w: random.normal(mu, 5 / np.sqrt(w))),
    "poisson": ({}, lambda random, mu, w: random.poisson(mu)),
    "negativebinomial": ({}, lambda random, mu, w: random.poisson(random.gamma(4, mu / 4))),
    "gamma": ({"link": "log"}, lambda random, mu, w: random.gamma(w / 200, mu * 200 / w)),
    "inversegaussian": ({"link": "log"}, lambda random, mu, w: random.wald(mu, w)),
    "binomial": ({}, lambda random, mu, w: random.binomial(w, mu / (100 + mu)) / w),
    "tweedie": (
        {"tweedie_variance_power": 1.4, "tweedie_link_power": 0},
        lambda random, mu, w: Tweedie(power=1.4).draw(random, mu, w, 800.0),
    ),
}


def simulated(family, count, seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": random.normal(size=count), "w": random.integers(200, 600, count)})
    return rows.assign(y=RESPONSES[family][1](random, np.exp(4.5 + 0.4 * rows["x"].to_numpy()), rows["w"].to_numpy()))


def fitted(family, rows):
    weights = None if family in ("poisson", "negativebinomial") else "w"
    return lf.fit("y ~ x", rows, family=family, weights_column=weights, **RESPONSES[family][0])


@pytest.mark.parametrize("family", RESPONSES)
def test_prediction_intervals_cover_new_responses(family):
    covered = []
    for seed in range(25):
        rows = simulated(family, 400, seed)
        table = fitted(family, rows[:80]).predict(rows[80:], interval=0.95, kind="prediction")
        covered.append(rows["y"][80:].between(table["lower"], table["upper"]).mean())
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_prediction_interval_allows_for_the_error_of_the_mean(family):
    """With one row behind the estimate, a new count differs from it by twice the variance."""
    row = pd.DataFrame({"y": [0.4 if family == "binomial" else 4000], "w": [5000]})
    model = lf.fit("y ~ 1", row, family=family, weights_column="w" if family == "binomial" else None)
    table = model.predict(row, interval=0.95, kind="prediction")
    variance = 0.4 * 0.6 / 5000 if family == "binomial" else 4000
    assert (table["upper"] - table["lower"])[0] == pytest.approx(2 * 1.96 * np.sqrt(2 * variance), rel=0.01)


@pytest.mark.parametrize("family", RESPONSES)
def test_quantile_residuals_are_standard_normal_under_the_model(family):
    rows = simulated(family, 3000, seed=1)
    assert stats.kstest(fitted(family, rows).residuals(rows, "quantile"), "norm").pvalue > 0.05


def test_a_discrete_residual_lies_within_its_jump_and_follows_the_seed():
    model = our_fit("probit", "a")
    p = model.predict(ROWS)["p1"]
    u = special.ndtr(model.residuals(ROWS, "quantile"))
    assert ((u > 1 - p) == (ROWS["flag"] == 1)).all() and stats.kstest(u, "uniform").pvalue > 0.05
    assert model.residuals(ROWS, "quantile", seed=3).equals(model.residuals(ROWS, "quantile", seed=3))
    assert not model.residuals(ROWS, "quantile", seed=3).equals(model.residuals(ROWS, "quantile"))


def test_a_far_outlier_keeps_its_residual():
    model = our_fit("gaussian", "a")
    rows = ROWS[:2].assign(real=[500.0, -500.0])
    np.testing.assert_allclose(model.residuals(rows, "quantile"), model.residuals(rows) / np.sqrt(model.dispersion()))


@pytest.mark.parametrize(("power", "dispersion"), [(1.1, 2.0), (1.5, 5.0), (1.8, 0.001)])
def test_the_tweedie_distribution_integrates_its_density(power, dispersion):
    family = Tweedie(power=power)
    mu = np.full(2, 3.0)

    def density(y):
        y = np.array([y])
        return np.exp(
            family.log_saturated(y, dispersion) - family.half_deviance(y, family.link.mean(mu[:1])) / dispersion
        )[0]

    law = distributions.compound_poisson(mu, dispersion * mu**power, power).law
    low, high = law.ppf(np.array([0.7, 0.999]))
    assert integrate.quad(density, low, high, limit=200)[0] == pytest.approx(0.299, rel=1e-6)
    np.testing.assert_allclose(np.exp(law.logsf(np.array([low, high]))), [0.3, 0.001], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "params", "arguments", "words"),
    [
        ("count ~ a", {"family": "quasipoisson"}, {}, "no quantiles"),
        ("flag ~ a", {"family": "binomial"}, {}, "two classes"),
        ("real ~ a + (1 | group)", {}, {"random": False}, "level that it has not seen"),
        ("real ~ a", {}, {"interval": None}, "needs a level"),
        ("real ~ a", {}, {"kind": "tolerance"}, "kind cannot be"),
    ],
)
def test_a_prediction_interval_is_refused_where_there_is_none(formula, params, arguments, words):
    with pytest.raises(lf.LinkfitError, match=words):
        lf.fit(formula, ROWS, **params).predict(ROWS, **{"interval": 0.95, "kind": "prediction"} | arguments)


def test_quantile_residuals_of_fractional_counts_are_refused():
    with pytest.raises(lf.DataError, match=r"in row 1.*exposure_column"):
        lf.fit("positive ~ a", ROWS, family="poisson").residuals(ROWS, "quantile")


def test_a_rate_with_its_exposure_as_the_weight_has_the_distribution_of_its_count():
    rows = ROWS.assign(years=5 * ROWS["u"] + 0.1, rate=lambda rows: rows["count"] / rows["years"])
    of_rates = lf.fit("rate ~ a", rows, family="poisson", weights_column="years")
    of_counts = lf.fit("count ~ a", rows, family="poisson", exposure_column="years")
    limits = {"interval": 0.9, "kind": "prediction"}
    np.testing.assert_allclose(
        of_rates.predict(rows, **limits) * rows[["years"]].values, of_counts.predict(rows, **limits)
    )
    np.testing.assert_allclose(of_rates.residuals(rows, "quantile"), of_counts.residuals(rows, "quantile"), atol=1e-6)


def test_a_saved_fixed_part_and_a_share_without_trials_get_no_prediction_interval():
    fixed = from_bytes(lf.fit("real ~ a + (1 | group)", ROWS).fixed_part().to_bytes())
    with pytest.raises(lf.UnsupportedError, match="fixed part"):
        fixed.predict(ROWS, interval=0.95, kind="prediction")
    shares = lf.fit("share ~ a", ROWS.assign(trials=10), family="binomial", weights_column="trials")
    with pytest.raises(lf.DataError, match='trials, from "trials"'):
        shares.predict(ROWS, interval=0.95, kind="prediction")
