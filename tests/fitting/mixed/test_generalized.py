"""Generalized mixed models, against Laplace's approximation written out and against numerical integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import linkfit as lf
from tests.support.mixed import INVERSE_LINKS, WrittenOut, fit, log_density, study
from tests.support.tables import flat, warned

ROWS = study(240)
_THETA = {"estimate_theta": True}
_TWEEDIE = {"tweedie_variance_power": 1.5}
# By family and link: the response, and the other parameters.
CASES = {
    ("gaussian", "log"): ("positive", {}),
    ("gaussian", "inverse"): ("positive", {}),
    ("binomial", "logit"): ("flag", {}),
    ("binomial", "probit"): ("flag", {}),
    ("binomial", "cloglog"): ("share", {"weights_column": "trials"}),
    ("binomial", "log"): ("share", {"weights_column": "trials"}),
    ("poisson", "log"): ("count", {}),
    ("poisson", "identity"): ("count", {}),
    ("negativebinomial", "log"): ("count", _THETA),
    ("negativebinomial", "identity"): ("count", _THETA),
    ("gamma", "log"): ("positive", {}),
    ("gamma", "inverse"): ("positive", {}),
    ("gamma", "identity"): ("positive", {}),
    ("tweedie", "log"): ("amount", _TWEEDIE),
    ("tweedie", "root"): ("positive", _TWEEDIE | {"tweedie_link_power": 0.5}),
}


def fitted(family, link, terms, rows=ROWS, **more):
    y, params = CASES[family, link]
    named_link = {} if family == "tweedie" else {"link": link}
    return fit(f"{y} ~ x + {terms}", rows, family=family, **named_link, **params | more)


def density_of(family, link, repeats=1, precisions=1):
    y, params = CASES[family, link]
    trials = ROWS["trials"].to_numpy() if "weights_column" in params else 1

    def of_rows(at, eta):
        mu = INVERSE_LINKS[link](eta)
        return repeats * log_density(family, ROWS[y].to_numpy(), mu, at.dispersion / precisions, at.theta, trials)

    return of_rows


def free_in(family):
    return {"binomial": [], "poisson": [], "negativebinomial": ["theta"]}.get(family, ["dispersion"])


def assert_is_laplace_maximum(model, density, free):
    full = WrittenOut(model, ROWS)
    step = 3e-3 * (1 if model.record.family.is_scale_free else abs(full.found.fixed[0]))
    at_fit, modes, variances = full.laplace(full.found, density, step)
    assert model.converged and model.loglikelihood() == pytest.approx(at_fit, abs=1e-6)
    assert max(full.laplace(other, density, step)[0] for other in full.neighbours(free)) < at_fit + 1e-7
    np.testing.assert_allclose(full.flat(model.coefs_random), modes, atol=1e-6 * abs(modes).max())
    np.testing.assert_allclose(full.flat(model.coefs_random_variance), variances, atol=1e-6 * variances.max())


@pytest.mark.parametrize("terms", ["(x | subject)", "(1 | subject) + (1 | item)"])
@pytest.mark.parametrize(("family", "link"), CASES)
def test_the_fit_maximizes_laplaces_approximation_with_the_observed_curvature(family, link, terms):
    assert_is_laplace_maximum(fitted(family, link, terms), density_of(family, link), free_in(family))


def test_nested_groups_with_slopes_go_through_the_sparse_columns(monkeypatch, either_cpu_path):
    monkeypatch.setattr("linkfit.linalg.sparse.structure._ALL_DENSE", 0)
    model = fitted("poisson", "log", "(x | subject) + (1 | school/room)")
    assert_is_laplace_maximum(model, density_of("poisson", "log"), [])


@pytest.mark.parametrize("kind", ["frequency", "precision"])
@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_a_weight_repeats_its_row_or_divides_its_dispersion(family, kind):
    model = fitted(family, "log", "(1 | subject)", weights_column="w", weights_kind=kind)
    meaning = {"repeats" if kind == "frequency" else "precisions": ROWS["w"].to_numpy()}
    assert_is_laplace_maximum(model, density_of(family, "log", **meaning), ["dispersion"])


def test_a_given_theta_is_kept_and_an_estimated_one_is_counted():
    terms = "(1 | subject)"
    given = fitted("negativebinomial", "log", terms, estimate_theta=False, theta=0.5, weights_column="w")
    estimated = fitted("negativebinomial", "log", terms, weights_column="w")
    density = density_of("negativebinomial", "log", repeats=ROWS["w"].to_numpy())
    assert given.actual_params["theta"] == 0.5
    assert_is_laplace_maximum(given, density, [])
    assert_is_laplace_maximum(estimated, density, ["theta"])
    assert [one.aic() / 2 + one.loglikelihood() for one in (given, estimated)] == pytest.approx([3, 4])
    by_default = lf.fit(f"count ~ x + {terms}", ROWS, family="negativebinomial", weights_column="w")
    assert by_default.actual_params["theta"] == pytest.approx(estimated.actual_params["theta"])


def test_counts_with_no_excess_variance_give_the_poisson_fit():
    rows = ROWS.assign(
        count=np.random.default_rng(0).binomial(20, special.expit(ROWS.groupby("item")["y"].transform("mean")))
    )
    model = fitted("negativebinomial", "log", "(1 | item)", rows)
    assert model.converged and warned(model, "lower limit")
    assert model.loglikelihood() == pytest.approx(
        fitted("poisson", "log", "(1 | item)", rows).loglikelihood(), abs=1e-5
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("link", ["log", "inverse", "identity"])
def test_the_unit_of_the_response_does_not_matter(link, unit):
    terms = "(1 | subject) + (1 | item)"
    plain = fitted("gamma", link, terms)
    scaled = fitted("gamma", link, terms, ROWS.assign(positive=ROWS["positive"] * unit))
    assert scaled.converged and not scaled.warnings
    assert scaled.loglikelihood() + len(ROWS) * np.log(unit) == pytest.approx(plain.loglikelihood(), abs=1e-7)
    assert scaled.icc("item") == pytest.approx(plain.icc("item"), rel=1e-5)


def test_standard_errors_allow_for_the_estimated_variance():
    """They come from the whole Hessian. With so few rows in a group, those for a known variance are far smaller."""
    rows = study(400, subjects=130)
    model = fit("flag ~ x + (1 | subject)", rows, family="binomial")
    full = WrittenOut(model, rows)

    def density(at, eta):
        return log_density("binomial", rows["flag"].to_numpy(), special.expit(eta), 1, 0)

    def loglikelihood(shift):
        at = full.found._replace(fixed=full.found.fixed + shift[:2], covariances=[full.found.covariances[0] + shift[2]])
        return full.laplace(at, density, 1e-2)[0]

    steps = 1e-2 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * loglikelihood(s * a + t * b) for s, t in signs) for a in steps] for b in steps]
    errors = np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-4).diagonal()[:2])
    np.testing.assert_allclose(model.coef_with_p_values()["std_error"], errors, rtol=1e-3)


def integrated(full, at, density, groups):
    """The log-likelihood by the trapezoid rule, which is exact to rounding for so smooth an integrand."""
    grid = np.linspace(-7, 7, 141)
    slopes = full.z.sum(axis=1) * np.sqrt(at.covariances[0][0, 0])
    by_node = [np.bincount(groups, density(at, full.x @ at.fixed + v * slopes)) - v**2 / 2 for v in grid]
    return (special.logsumexp(by_node, axis=0) + np.log(0.1 / np.sqrt(2 * np.pi))).sum()


@pytest.mark.parametrize(
    ("family", "link", "terms"),
    [
        ("binomial", "logit", "(1 | item)"),
        ("binomial", "probit", "(0 + x | subject)"),
        ("negativebinomial", "log", "(1 | item)"),
        ("gamma", "log", "(1 | item)"),
    ],
)
def test_quadrature_maximizes_the_exact_likelihood(family, link, terms, either_cpu_path):
    model = fitted(family, link, terms, quadrature_points=25)
    full = WrittenOut(model, ROWS)
    arguments = density_of(family, link), pd.factorize(ROWS[model.groups()[0]])[0]
    at_fit = integrated(full, full.found, *arguments)
    assert model.converged and model.loglikelihood() == pytest.approx(at_fit, abs=1e-6)
    assert max(integrated(full, other, *arguments) for other in full.neighbours(free_in(family))) < at_fit
    assert abs(fitted(family, link, terms).loglikelihood() - at_fit) > 1e-5
    assert "adaptive quadrature, 25 points" in model.summary()


@pytest.mark.parametrize(("family", "link"), [("gamma", "identity"), ("negativebinomial", "log")])
def test_the_gradient_with_few_points_is_exact_too(family, link, monkeypatch):
    """With many points the moving nodes hardly matter, so only a few can show an error in their derivatives."""
    seen = []
    monkeypatch.setattr("linkfit.fitting.mixed.generalized.laplace", lambda *arguments: seen.extend(arguments) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fitted(family, link, "(1 | subject)", study(60, subjects=30), quadrature_points=2)
    likelihood, fixed, *_ = seen
    x = np.array([*fixed / likelihood.eta_unit, 0.6, 0.4])
    _, by_others, by_root = likelihood(x[:3], x[3:, None])
    values = [[likelihood(at[:3], at[3:, None])[0] for at in (x + step, x - step)] for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose([*by_others, by_root.item()], np.array(values) @ [1, -1] / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("family", ["negativebinomial", "gamma", "tweedie"])
def test_simulated_responses_give_the_model_back(family):
    options = {"weights_column": "w", "weights_kind": "precision"} if family != "negativebinomial" else {}
    truth = fitted(family, "log", "(1 | subject)", **options)
    rows = pd.concat([ROWS] * 40, ignore_index=True)
    model = fitted(
        family,
        "log",
        "(1 | subject)",
        rows.assign(**{CASES[family, "log"][0]: truth.simulate(rows, seed=1)}),
        **options,
    )
    np.testing.assert_allclose(flat(model.coef()), flat(truth.coef()), atol=0.03)
    assert model.dispersion() == pytest.approx(truth.dispersion(), rel=0.05)
    assert model.actual_params["theta"] == pytest.approx(truth.actual_params["theta"], rel=0.1)


@pytest.mark.parametrize(
    ("terms", "params", "message"),
    [
        ("(x | subject)", {"family": "poisson", "quadrature_points": 5}, r"quadrature_points .*\(1 \+ x \| subject\)"),
        ("(1 | item) + (1 | f)", {"family": "poisson", "quadrature_points": 5}, "single random effect"),
        ("(1 | item)", {"family": "poisson", "df_method": "satterthwaite"}, "df_method"),
        ("(1 | item)", {"family": "gaussian", "link": "log", "reml": True}, "reml .* identity link"),
        ("(1 | item)", {"family": "poisson", "link": "logit"}, "no link"),
        ("(1 | item)", {"family": "quasipoisson"}, "family"),
        ("(1 | item)", {"family": "tweedie", "tweedie_variance_power": -1}, "power -1 lacks"),
        ("(1 | item)", {"family": "tweedie", "tweedie_variance_power": 1}, "power 1 lacks"),
        ("(1 | item)", {"family": "tweedie", "tweedie_variance_power": 0.5}, "between 0 and 1"),
        ("(x || item)", {"method": "em"}, "one random term"),
        ("(1 | item) + (1 | f)", {"initial_t_matrix": [[1]]}, "initial_t_matrix"),
        ("(x || item)", {"initial_t_matrix": [[2, 1], [1, 2]]}, "uncorrelated"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(terms, params, message):
    with pytest.raises(lf.LinkfitError, match=message):
        fit(f"count ~ x + {terms}", ROWS, **params)


def test_a_mode_on_the_edge_of_the_range_is_not_called_converged():
    """Under a square root, the best mean for rows of zeros is 0, where Laplace's approximation does not hold."""
    model = fit("amount ~ x + (x | subject)", ROWS, family="tweedie", **CASES["tweedie", "root"][1])
    assert not model.converged and warned(model, "tweedie_link_power=0")
    cut_short = fitted("gamma", "identity", "(1 | item)", max_iterations=1)
    assert warned(cut_short, "max_iterations") and not warned(cut_short, "Laplace")


def test_a_row_whose_mean_is_out_of_range_gets_no_simulated_response():
    rows = ROWS[:2].assign(x=[1.0, 1e3])
    with pytest.warns(UserWarning, match="range"):
        assert fitted("gamma", "inverse", "(1 | item)").simulate(rows).isna().tolist() == [False, True]


@pytest.mark.parametrize(("family", "link"), CASES)
def test_the_third_derivative_of_the_loss_matches_finite_differences(family, link):
    record = fitted(family, link, "(1 | item)", max_iterations=0, estimate_theta=False, theta=0.3).record
    y = ROWS[CASES[family, link][0]].to_numpy(float)
    eta = record.null_intercepts * np.linspace(0.9, 1.1, len(y))
    step = 1e-5 * abs(eta)
    above, at, below = (record.family.expansion(y, eta + k * step, floored=False) for k in (1, 0, -1))
    differenced = (above.curvature - below.curvature) / (2 * step)
    exact = record.family.curvature_slope(y, eta, at.mean)
    np.testing.assert_allclose(exact, differenced, atol=1e-6 * abs(differenced).max())


def test_quadrature_is_said_to_have_no_effect_on_a_linear_model():
    assert warned(fit("y ~ (1 | item)", ROWS, quadrature_points=5), "quadrature_points", "no effect")
