import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import linkfit as lf
from linkfit.families.tweedie import Tweedie
from tests.support.tables import FAMILIES, fit, flat, mixed, numbers, warned

pytestmark = pytest.mark.usefixtures("either_cpu_path")

FORMULA = " ~ a + b + colour + size"
ORDER = ["Intercept", "a", "b", "colour[T.green]", "colour[T.red]", "size[T.small]"]
links = sm.families.links
PEERS = {
    "gaussian": sm.families.Gaussian(),
    "gaussian-log": sm.families.Gaussian(links.Log()),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(links.Probit()),
    "cloglog": sm.families.Binomial(links.CLogLog()),
    "quasibinomial": sm.families.Binomial(),
    "fractionalbinomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "negativebinomial": sm.families.NegativeBinomial(alpha=0.4),
    "gamma": sm.families.Gamma(),
    "gamma-log": sm.families.Gamma(links.Log()),
    "tweedie": sm.families.Tweedie(links.Log(), 1.5),
    "tweedie-root": sm.families.Tweedie(links.Power(0.5), 3),
}


@pytest.mark.parametrize("name", PEERS)
def test_fit_and_errors_equal_statsmodels(name, rows):
    y, params = FAMILIES[name]
    rows["exposure"] /= 50
    model = fit(rows, y, compute_p_values=True, weights_column="w", offset_column="exposure", **params)
    peer = smf.glm(y + FORMULA, rows, family=PEERS[name], var_weights=rows["w"], offset=rows["exposure"])
    peer = peer.fit(tol=1e-14, scale="X2" if y == "share" else None)
    table = model.coef_with_p_values()
    assert model.converged
    np.testing.assert_allclose(table["coefficients"], peer.params[ORDER], rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(table["std_error"], peer.bse[ORDER], rtol=1e-5)
    assert (model.residual_deviance(), model.dispersion()) == pytest.approx((peer.deviance, peer.scale))
    np.testing.assert_allclose(model.residuals(rows), peer.resid_deviance, atol=1e-5)
    np.testing.assert_allclose(model.residuals(rows, "pearson"), peer.resid_pearson, atol=1e-5)
    if name in ("binomial", "poisson", "negativebinomial"):
        assert model.aic() == pytest.approx(peer.aic)


@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_match_finite_differences(name, rows):
    y, params = FAMILIES[name]
    record = fit(rows, y, **params).record
    family, random = record.family, np.random.default_rng(0)
    eta = record.null_intercepts[None, :, None] * random.uniform(0.95, 1.05, (1, 1, len(rows)))
    response = pd.factorize(rows[y], sort=True)[0].astype(float) if record.design.classes else rows[y].to_numpy(float)
    curvatures = dict(family.curvature(response, eta[0], False))
    for k, step in enumerate(1e-6 * np.eye(family.predictors)[:, None, :, None]):
        (up, up_score), (down, down_score) = (family.loss_and_score(response, eta + sign * step) for sign in (1, -1))
        np.testing.assert_allclose(
            family.loss_and_score(response, eta)[1][0, k], (up - down)[0] / 2e-6, rtol=1e-5, atol=1e-7
        )
        for (first, second), weights in curvatures.items():
            differenced = (up_score - down_score)[0, first] / 2e-6 * (1 if first == second else -1)
            is_unfloored = differenced > 0.05 * np.median(weights)
            if second == k:
                np.testing.assert_allclose(weights[is_unfloored], differenced[is_unfloored], rtol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_integer_weights_equal_repeated_rows(name, rows):
    y, params = FAMILIES[name]
    weighted, repeated = (
        fit(rows, y, weights_column="w", **params),
        fit(rows.loc[rows.index.repeat(rows["w"])], y, **params),
    )
    np.testing.assert_allclose(flat(weighted.coef()), flat(repeated.coef()), rtol=1e-7, atol=1e-9)
    assert weighted.mse() == pytest.approx(repeated.mse())


def test_multinomial_equals_statsmodels(rows):
    model = fit(rows, "grade", ["a", "b"], compute_p_values=True)
    peer = sm.MNLogit(rows["grade"].astype(object), sm.add_constant(rows[["a", "b"]])).fit(disp=False)
    table = model.coef_with_p_values().iloc[3:]
    np.testing.assert_allclose(table["coefficients"], peer.params.T.to_numpy().ravel(), rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.bse.T.to_numpy().ravel(), rtol=1e-6)
    assert model.aic() == pytest.approx(peer.aic)


def test_ordinal_equals_statsmodels(rows):
    model = fit(rows, "grade", ["a", "u"], family="ordinal", compute_p_values=True)
    grades = rows["grade"].astype(pd.CategoricalDtype(ordered=True))
    peer = OrderedModel(grades, rows[["a", "u"]], distr="logit").fit(method="newton", disp=False)
    np.testing.assert_allclose(numbers(model.predict(rows)), peer.predict(), atol=1e-6)
    np.testing.assert_allclose(model.coef_with_p_values()["std_error"][3:], peer.bse[:2], rtol=1e-4)


def test_theta_is_the_maximum_likelihood_estimate(rows):
    model = fit(rows, "count", family="negativebinomial", estimate_theta=True)
    peer = smf.negativebinomial("count" + FORMULA, rows).fit(method="newton", disp=False)
    assert (model.actual_params["theta"], model.aic()) == pytest.approx((peer.params["alpha"], peer.aic), rel=1e-6)


@pytest.mark.parametrize("power", [1.2, 1.7, 2.5, 3])
def test_tweedie_density_integrates_to_one(power):
    family, dispersion = Tweedie(power=power), 0.8

    def density(y):
        y = np.array([y])
        return np.exp(
            family.log_saturated(y, dispersion)
            - family.half_deviance(y, family.link.mean(np.array([1.5]))) / dispersion
        )[0]

    assert integrate.quad(density, 0, np.inf, limit=200)[0] + (density(0.0) if power < 2 else 0) == pytest.approx(
        1, abs=1e-6
    )


def test_tweedie_likelihood_is_finite_with_zeros_and_finds_the_power():
    random, rows = np.random.default_rng(3), mixed(4000)
    mu = np.exp(0.5 * rows["a"])  # a Poisson number of gamma claims has power 1.5 and dispersion 1
    rows["y"] = random.gamma(random.poisson(2 * mu**0.5), mu**0.5 / 2)
    model = fit(
        rows,
        "y",
        ["a"],
        family="tweedie",
        tweedie_link_power=0,
        fix_tweedie_variance_power=False,
        dispersion_parameter_method="ml",
    )
    assert (rows["y"] == 0).any() and np.isfinite(model.aic())
    assert (model.actual_params["tweedie_variance_power"], model.dispersion()) == pytest.approx((1.5, 1), rel=0.04)


def test_each_dispersion_method(rows):
    by = {
        method: fit(rows, "positive", family="gamma", dispersion_parameter_method=method)
        for method in ("pearson", "deviance", "ml")
    }
    mu = by["ml"].predict(rows)["predict"]
    best = optimize.minimize_scalar(
        lambda phi: -stats.gamma.logpdf(rows["positive"], 1 / phi, scale=mu * phi).sum(), bracket=(0.1, 0.2)
    ).x
    expected = [((rows["positive"] / mu - 1) ** 2).sum() / 494, by["ml"].residual_deviance() / 494, best]
    assert [model.dispersion() for model in by.values()] == pytest.approx(expected)


def test_auto_follows_the_response(rows):
    assert [fit(rows, y, ["a"]).actual_params["family"] for y in ("real", "size", "grade")] == [
        "gaussian",
        "binomial",
        "multinomial",
    ]
    assert warned(fit(rows, "flag"), "only 0 and 1")


def test_doubtful_defaults_are_pointed_out(rows):
    assert warned(fit(rows, "positive", family="tweedie", tweedie_variance_power=1.5), "identity link")
    assert warned(fit(rows, "count", family="negativebinomial"), "Poisson model")
    assert warned(fit(rows, theta=2), "theta", "no effect")


@pytest.mark.parametrize(
    ("y", "params", "message"),
    [
        ("real", {"family": "poisson"}, r'"real" has -.* in row \d+, but family "poisson" needs values >= 0'),
        ("count", {"family": "gamma"}, "needs values > 0"),
        ("count", {"family": "binomial"}, "must be 0 or 1"),
        ("grade", {"family": "binomial"}, "4 class"),
        ("grade", {"family": "poisson"}, "is categorical"),
        ("real", {"link": "logit"}, "has no link"),
        ("amount", {"family": "tweedie", "tweedie_variance_power": 0.5}, "between 0 and 1"),
        ("grade", {"offset_column": "exposure"}, "offset_column"),
    ],
)
def test_a_response_outside_the_family_is_refused(y, params, message, rows):
    with pytest.raises(lf.LinkfitError, match=message):
        fit(rows, y, **params)
