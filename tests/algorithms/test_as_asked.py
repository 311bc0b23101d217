"""What the user said is fitted, or else a warning names it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import linkfit as lf
from linkfit_scorer.model.file import oldest_format
from tests.support import scorers
from tests.support.tables import fit, flat, numbers, warned, with_gaps

POISSON = sm.families.Poisson()


@pytest.mark.parametrize("value", [1.0, -250.0, "yes"])
def test_a_constant_column_stands_in_for_the_intercept(value, rows, tmp_path):
    rows["one"] = value
    model = fit(rows, "count", ["one", "a"], family="poisson", intercept=False, compute_p_values=True)
    peer = sm.GLM.from_formula("count ~ a", rows, family=POISSON).fit()
    np.testing.assert_allclose(numbers(model.predict(rows))[:, 0], peer.fittedvalues, rtol=1e-7)
    np.testing.assert_allclose(abs(model.coef_with_p_values()["z_value"].dropna()), abs(peer.tvalues), rtol=1e-5)
    scorers.assert_agree(model, rows, tmp_path)


@pytest.mark.parametrize("params", [{"gam_columns": ["u"]}, {"group_column": "group"}], ids=["gam", "hglm"])
def test_a_column_of_ones_works_in_every_algorithm(params, rows):
    rows = rows.assign(one=1, real=rows["real"] + 10)
    model = fit(rows, "real", ["one", "a"], intercept=False, **params)
    np.testing.assert_allclose(model.predict(rows), fit(rows, "real", ["a"], **params).predict(rows), rtol=1e-6)


def test_a_constant_column_beside_the_intercept_is_named(rows):
    assert warned(fit(rows.assign(one=1), "real", ["one", "a"]), '"one"')


def test_the_weights_and_the_offset_can_be_terms(rows, tmp_path):
    formula = "count ~ a + w + exposure"
    model = lf.GLM(family="poisson", weights_column="w", offset_column="exposure", lambda_=0)
    model.train(formula=formula, training_frame=rows, validation_frame=rows)
    peer = sm.GLM.from_formula(formula, rows, family=POISSON, var_weights=rows["w"], offset=rows["exposure"]).fit()
    assert model.coef() == pytest.approx(peer.params.to_dict(), rel=1e-7)
    assert model.residual_deviance(valid=True) == pytest.approx(peer.deviance)
    np.testing.assert_allclose(numbers(model.predict(rows))[:, 0], peer.fittedvalues, rtol=1e-7)
    np.testing.assert_allclose(model.contributions(rows).sum(axis=1), np.log(peer.fittedvalues), atol=1e-7)
    without_offset = peer.fittedvalues / np.exp(rows["exposure"])
    np.testing.assert_allclose(numbers(model.predict(rows, offset=False))[:, 0], without_offset, rtol=1e-7)
    for offset in (True, False):
        scorers.assert_agree(model, rows, tmp_path, offset=offset)
    assert oldest_format(model.record.model) == 2


def test_an_offset_that_is_also_a_term_is_never_imputed(rows, tmp_path):
    model = lf.GLM(family="poisson", offset_column="exposure", lambda_=0)
    model.train(formula="count ~ exposure", training_frame=rows)
    new = pd.DataFrame({"exposure": [0.5, np.nan]})
    assert model.predict(new)["predict"].isna().tolist() == [False, True]
    scorers.assert_agree(model, new, tmp_path)


@pytest.mark.parametrize(
    "params",
    [{"gam_columns": ["{}"]}, {"interactions": ["a", "{}"]}, {"group_column": "group", "random_columns": ["{}"]}],
    ids=["smooth", "interaction", "random slope"],
)
@pytest.mark.parametrize("role", ["weights_column", "offset_column"])
def test_a_column_with_two_roles_is_fitted_as_its_copy_would_be(role, params, rows):
    rows["u"] += 1
    rows["copy"] = rows["u"]

    def fitted(name):
        named = {key: [one.format(name) for one in v] if isinstance(v, list) else v for key, v in params.items()}
        return numbers(fit(rows, "real", ["a"], **{role: "u"}, **named).predict(rows))

    np.testing.assert_allclose(fitted("u"), fitted("copy"), atol=1e-9)


def test_the_weights_among_x_are_left_out_with_a_warning(rows):
    model = fit(rows, "real", ["a", "w"], weights_column="w")
    assert warned(model, "Left out of x", '"w"') and "w" not in model.coef()


@pytest.mark.parametrize(
    ("idle", "others"),
    [
        ({"alpha": 0.3}, {}),
        ({"nlambdas": 7}, {"lambda_": 0.1}),
        ({"lambda_min_ratio": 0.2}, {"lambda_": 0.1}),
        ({"obj_reg": 0.5}, {}),
        ({"interactions": ["a"]}, {}),
        ({"theta": 0.5}, {}),
        ({"tweedie_variance_power": 1.5}, {}),
        ({"dispersion_parameter_method": "deviance"}, {"family": "poisson"}),
        ({"fold_assignment": "Modulo"}, {}),
        ({"keep_cross_validation_predictions": True}, {}),
        ({"stopping_tolerance": 0.1}, {}),
        ({"reference_levels": {"size": "small"}}, {}),
        ({"smoothing": "GCV"}, {"gam_columns": ["u"], "scale": [0.1]}),
        ({"scale_tp_penalty_mat": True}, {"gam_columns": ["u"]}),
        ({"spline_orders": [2]}, {"gam_columns": ["u"]}),
        ({"weights_kind": "precision"}, {"group_column": "group"}),
        ({"tau_e_var_init": 2.0}, {"group_column": "group", "family": "poisson"}),
    ],
    ids=lambda given: "+".join(given),
)
def test_a_parameter_that_changes_nothing_is_named(idle, others, rows):
    model, plain = (fit(rows, "count", ["a", "colour"], **others, **given) for given in (idle, {}))
    assert warned(model, *idle, "no effect") and not warned(plain, "no effect")
    np.testing.assert_allclose(flat(model.coef()), flat(plain.coef()), rtol=1e-9)


def test_parameters_that_have_an_effect_are_not_named(rows):
    path = {"lambda_search": True, "nlambdas": 4, "lambda_min_ratio": 0.1, "alpha": 0.3}
    assert not fit(rows, interactions=["a", "b"], nfolds=2, fold_assignment="Modulo", **path).warnings


GRADES = ["poor", "fair", "good", "excellent"]


@pytest.fixture
def graded(rows):
    return rows.assign(word=rows["grade"].map(dict(zip(["g1", "g2", "g3", "g4"], GRADES, strict=True))))


def test_an_alphabetical_order_of_classes_is_shown_in_a_warning(graded):
    model = fit(graded, "word", family="ordinal")
    assert warned(model, '"excellent" < "fair" < "good" < "poor"', "levels")
    assert not fit(graded, "grade", family="ordinal").warnings
    assert not fit(graded, "word", family="multinomial").warnings


@pytest.mark.parametrize("way", ["categorical", "levels"])
def test_a_given_order_of_classes_is_used_and_shown(way, graded):
    if way == "levels":
        frame = lf.read(graded, levels={"word": GRADES})
    else:
        frame = graded.assign(word=pd.Categorical(graded["word"], GRADES, ordered=True))
    model = fit(frame, "word", family="ordinal")
    assert model.classes == GRADES and not model.warnings and "poor < fair < good < excellent" in str(model)
    assert model.residual_deviance() == pytest.approx(fit(graded, "grade", family="ordinal").residual_deviance())


@pytest.mark.parametrize("params", [{}, {"gam_columns": ["u"]}, {"group_column": "group"}], ids=["glm", "gam", "hglm"])
def test_the_summary_counts_the_imputed_rows(params, rows):
    rows = with_gaps(rows)
    (line,) = [line for line in str(fit(rows, "real", ["a", "b", "colour"], **params)).splitlines() if "Imput" in line]
    assert f"a in {rows['a'].isna().sum()} rows, colour in {rows['colour'].isna().sum()} rows" in line
    assert "Imput" not in str(fit(rows, "real", ["a", "colour"], missing_values_handling="Skip", **params))


@pytest.fixture
def trials(rows):
    random = np.random.default_rng(5)
    n = random.integers(1, 12, len(rows))
    successes = random.binomial(n, 0.1 + 0.8 * rows["share"])
    return rows.assign(n=n, successes=successes, share=successes / n)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_shares_with_trials_are_successes_and_failures(link, trials, tmp_path, either_cpu_path):
    model = fit(trials, "share", ["a", "u"], family="binomial", link=link, weights_column="n", compute_p_values=True)
    counts = np.column_stack([trials["successes"], trials["n"] - trials["successes"]])
    family = sm.families.Binomial({"logit": sm.families.links.Logit(), "cloglog": sm.families.links.CLogLog()}[link])
    peer = sm.GLM(counts, sm.add_constant(trials[["a", "u"]]), family).fit(tol=1e-13)
    table = model.coef_with_p_values()
    assert not model.warnings and model.dispersion() == 1
    np.testing.assert_allclose(flat(model.coef()), peer.params, rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.bse, rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], peer.pvalues, rtol=1e-4)
    assert [model.residual_deviance(), model.null_deviance(), model.aic()] == pytest.approx(
        [peer.deviance, peer.null_deviance, peer.aic]
    )
    scorers.assert_agree(model, trials, tmp_path)


@pytest.mark.parametrize(
    "params", [{"group_column": "group", "random_columns": ["a"]}, {"gam_columns": ["u"], "knots": [[0, 0.3, 0.6, 1]]}]
)
def test_shares_fit_as_their_single_trials_do(params, trials):
    successes = trials.assign(share=1, n=trials["successes"])
    failures = trials.assign(share=0, n=trials["n"] - trials["successes"])
    model, single = (
        fit(one, "share", ["a"], family="binomial", weights_column="n", **params)
        for one in (trials, pd.concat([successes, failures]))
    )
    np.testing.assert_allclose(numbers(model.predict(trials))[:, 0], numbers(single.predict(trials))[:, 1], atol=1e-5)
    orders = stats.binom.logpmf(trials["successes"], trials["n"], 0.5) + trials["n"] * np.log(2)
    assert model.loglikelihood() == pytest.approx(single.loglikelihood() + orders.sum(), abs=1e-3)


def test_shares_without_their_trials_are_named(trials):
    assert warned(fit(trials, "share", ["a"], family="binomial"), "not whole numbers", "weights_column")
    with pytest.raises(lf.DataError, match="successes"):
        fit(trials, "successes", ["a"], family="binomial", weights_column="n")


def test_a_factor_that_is_declared_but_not_read_is_no_error(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    options = {"columns": ["a", "real", "w"], "categorical": ["colour"]}
    model = lf.GLM(lambda_=0, weights_column="w").train(["a"], "real", tmp_path / "rows.csv", **options)
    assert model.coef() == pytest.approx(fit(rows, x=["a"], weights_column="w").coef())


def test_rounded_shares_are_not_asked_for_the_trials_that_they_have(rows):
    rows = rows.assign(share=(rows["u"] * 777).round().div(777).round(3), trials=777)
    model = fit(rows, "share", family="binomial", weights_column="trials")
    assert warned(model, "rounded", '"trials"') and not warned(model, "as weights_column")


def test_a_tweedie_model_with_the_default_power_is_said_to_be_gaussian(rows):
    assert warned(fit(rows, "amount", family="tweedie"), "Gaussian")
    assert not warned(fit(rows, "amount", family="tweedie", tweedie_variance_power=0), "Gaussian")
