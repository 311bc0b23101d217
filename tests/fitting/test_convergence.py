"""A fit that says it has converged is at the optimum, and one that cannot be says so."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import linkfit as lf
from tests.support.tables import fit, flat, numbers, warned


def negative_binomial_rows(mean, theta, n, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    frailty = random.gamma(1 / theta, theta, n)
    return pd.DataFrame({"x": x, "y": random.poisson(mean * np.exp(0.3 * x) * frailty)})


@pytest.mark.parametrize(
    ("mean", "theta", "n"),
    [(0.03, 2.0, 60_000), (4.0, 0.01, 20_000), (1e6, 1e-5, 300), (5.0, 40.0, 2000)],
    ids=["rare", "mild", "large counts", "wild"],
)
def test_theta_maximizes_the_likelihood(mean, theta, n):
    rows = negative_binomial_rows(mean, theta, n, seed=1)
    model = fit(rows, "y", ["x"], family="negativebinomial", estimate_theta=True)
    mu = numbers(model.predict(rows))[:, 0]

    def minus_loglikelihood(log_theta):
        size = np.exp(-log_theta)
        return -stats.nbinom.logpmf(rows["y"], size, size / (size + mu)).sum()

    best = optimize.minimize_scalar(minus_loglikelihood, bounds=np.log(theta) + np.array([-3, 3]), method="bounded")
    assert model.converged and not model.warnings
    assert model.actual_params["theta"] == pytest.approx(np.exp(best.x), rel=2e-3)
    assert model.loglikelihood() == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("trials", [6, 4000])
def test_counts_that_vary_less_than_a_poissons_say_so(trials):
    random = np.random.default_rng(2)
    rows = pd.DataFrame({"x": random.normal(size=500), "y": random.binomial(trials, 0.5, 500)})
    model = fit(rows, "y", ["x"], family="negativebinomial", estimate_theta=True)
    assert warned(model, "Poisson", "lower limit")
    assert model.loglikelihood() == pytest.approx(fit(rows, "y", ["x"], family="poisson").loglikelihood(), abs=1e-3)


def skewed_rows(seed):
    random = np.random.default_rng(seed)
    x = random.lognormal(0, 1.5, (60, 2))
    return pd.DataFrame({"p": x[:, 0], "q": x[:, 1], "y": (1 + x @ [2, 1]) * random.lognormal(0, 0.7, 60)})


@pytest.mark.filterwarnings("error::RuntimeWarning:linkfit", "error::RuntimeWarning:numpy")
@pytest.mark.parametrize("seed", range(22))
@pytest.mark.parametrize("link", ["inverse", "log"])
def test_a_deviance_with_several_minima_ends_no_higher_than_from_rs_start(link, seed):
    rows = skewed_rows(seed)
    x = rows[["p", "q"]].to_numpy()
    model = fit(rows, "y", ["p", "q"], family="gaussian", link=link)
    links = {"inverse": sm.families.links.InversePower(), "log": sm.families.links.Log()}
    family = sm.families.Gaussian(links[link])
    # R starts from one weighted least squares step at mu = y.
    start = sm.WLS(family.link(rows["y"]), sm.add_constant(x), family.weights(rows["y"])).fit().params
    peer = sm.GLM(rows["y"], sm.add_constant(x), family).fit(start, maxiter=300)
    assert model.converged
    assert model.residual_deviance() <= peer.deviance * (1 + 1e-8)


def test_rows_of_negative_curvature_do_not_make_the_fit_crawl():
    random = np.random.default_rng(45)
    x = random.lognormal(size=(80, 3))
    rows = pd.DataFrame(x, columns=list("pqr")).assign(y=random.lognormal(0, 1.5, 80))
    model = fit(rows, "y", list("pqr"), family="gaussian", link="log")
    mu = numbers(model.predict(rows))[:, 0]
    assert model.converged and model.num_iterations() < 100
    np.testing.assert_allclose(x.T @ ((rows["y"] - mu) * mu) / (x.T @ mu**2), 0, atol=1e-7)


@pytest.mark.parametrize("seed", [11, 19, 20])
def test_no_step_crosses_the_pole_of_the_inverse_link(seed):
    """On these rows a lower deviance lies beyond it, with negative means for positive amounts."""
    rows = skewed_rows(seed)
    assert numbers(fit(rows, "y", ["p", "q"], link="inverse").predict(rows)).min() > 0


@pytest.mark.parametrize("solver", ["IRLSM", "L_BFGS", "COORDINATE_DESCENT"])
@pytest.mark.parametrize(("family", "large"), [("poisson", 1e7), ("poisson", 1e9), ("gamma", 1e8)])
def test_a_small_level_among_large_values_gets_its_own_mean(family, large, solver):
    random = np.random.default_rng(3)
    x = np.append(np.zeros(3), random.normal(size=20_000))
    y = np.append([1.0, 2.0, 6.0], random.poisson(large * np.exp(x[3:])))
    rows = pd.DataFrame({"level": ["rare"] * 3 + ["common", "usual"] * 10_000, "x": x, "y": y})
    model = fit(rows, "y", ["level", "x"], family=family, link="log", solver=solver)
    assert model.converged and not model.warnings
    assert numbers(model.predict(rows[:1]))[0, 0] == pytest.approx(3, rel=1e-4)


def test_a_first_order_solver_does_not_hide_separation(rows):
    rows.loc[:4, ["colour", "count"]] = ["violet", 0]
    model = fit(rows, "count", ["a", "colour"], family="poisson", solver="L_BFGS")
    assert not model.converged and warned(model, "separate", "colour.violet")


def test_a_level_that_rounding_hides_is_not_called_converged():
    y = np.random.default_rng(0).poisson(np.repeat([2.0, 1e13, 3e13], 30))
    model = fit(pd.DataFrame({"level": np.repeat(["a", "b", "c"], 30), "y": y}), "y", ["level"], family="poisson")
    assert not model.converged and warned(model, "did not converge")


def test_one_event_in_a_small_level_is_not_separation():
    random = np.random.default_rng(4)
    y = np.append([1, 0, 0, 0], random.random(100_000) < 0.4).astype(int)
    rows = pd.DataFrame({"level": ["small"] * 4 + ["large"] * 100_000, "y": y})
    model = fit(rows, "y", ["level"], family="binomial")
    assert model.converged and not model.warnings
    assert model.coef()["Intercept"] + model.coef()["level.small"] == pytest.approx(special.logit(0.25), abs=1e-6)


ALGORITHMS = {"glm": {}, "gam": {"gam_columns": ["u"]}, "hglm": {"group_column": "group"}}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("y", "family"), [("flag", "binomial"), ("count", "poisson")])
def test_a_level_without_events_is_named_in_every_algorithm(y, family, algorithm, rows):
    rows.loc[:4, ["colour", y]] = ["violet", 0]
    model = fit(rows, y, ["a", "colour"], family=family, **ALGORITHMS[algorithm])
    assert not model.converged and warned(model, "did not converge", "colour.violet")


def test_a_smooth_that_separates_the_classes_is_named(rows):
    rows["flag"] = ((rows["u"] > 0.25) & (rows["u"] < 0.6)).astype(int)
    model = fit(rows, "flag", [], family="binomial", gam_columns=["u"])
    assert not model.converged and warned(model, "separates", '"u')
    assert fit(rows, "flag", [], family="binomial", gam_columns=["u"], scale=[0.01]).converged


def test_groups_that_separate_the_classes_are_named(rows):
    rows["flag"] = (rows["group"] < "g2").astype(int)
    model = fit(rows, "flag", ["a"], family="binomial", group_column="group")
    assert not model.converged and warned(model, "separates", '"group"')


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_units_of_the_columns_change_nothing(algorithm, unit, rows):
    scaled = rows.assign(a=rows["a"] * unit, u=rows["u"] / unit, real=rows["real"] * unit)
    plain, model = (fit(one, "real", ["a", "colour"], **ALGORITHMS[algorithm]) for one in (rows, scaled))
    assert model.converged and not model.warnings
    np.testing.assert_allclose(numbers(model.predict(scaled)) / unit, numbers(plain.predict(rows)), atol=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_fit_that_runs_out_of_iterations_says_so(algorithm, rows):
    params = ALGORITHMS[algorithm] | ({"scale": [0.01]} if algorithm == "gam" else {})
    model = fit(rows, "count", ["a", "colour"], family="poisson", max_iterations=1, **params)
    assert not model.converged and warned(model, "did not converge")


def test_an_anova_of_rare_events_has_the_likelihood_ratio_test(rows):
    rows["rare"] = (rows["count"] > 5).astype(int)
    table = fit(rows, "rare", ["colour"], lf.ANOVAGLM, family="binomial").result()
    peer = sm.GLM.from_formula("rare ~ colour", rows, family=sm.families.Binomial()).fit()
    explained = peer.null_deviance - peer.deviance
    f = explained / 2 / (peer.deviance / peer.df_resid)
    assert table["p_value"][0] == pytest.approx(stats.chi2.sf(explained, 2), rel=1e-6)
    assert table["f_p_value"][0] == pytest.approx(stats.f.sf(f, 2, peer.df_resid), rel=1e-6)


def test_an_anova_with_a_dispersion_has_pearsons_f_test(rows):
    table = fit(rows, "positive", ["colour"], lf.ANOVAGLM, family="gamma", link="log", weights_column="w").result()
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM.from_formula("positive ~ colour", rows, family=family, var_weights=rows["w"]).fit()
    f = (peer.null_deviance - peer.deviance) / 2 / peer.scale
    assert table["p_value"][0] == pytest.approx(stats.f.sf(f, 2, peer.df_resid), rel=1e-5)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
def test_every_solver_reaches_the_same_coefficients_whatever_the_size_of_the_weights(name, rows):
    y = {"gaussian": "real", "poisson": "count", "binomial": "flag"}[name]
    wanted = flat(fit(rows, y, family=name, weights_column="w").coef())
    for solver in ("IRLSM", "L_BFGS"):
        for unit in (1e-8, 1e8):
            model = fit(rows.assign(w=rows["w"] * unit), y, family=name, weights_column="w", solver=solver)
            np.testing.assert_allclose(flat(model.coef()), wanted, atol=1e-5)


def test_theta_of_counts_that_are_all_zero_is_not_called_converged(rows):
    model = fit(rows.assign(count=0), "count", family="negativebinomial", estimate_theta=True)
    assert not model.converged and warned(model, "separate")
