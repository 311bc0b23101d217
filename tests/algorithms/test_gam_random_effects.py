"""A GAM's random effects are a mixed model's."""

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit_scorer.errors import StateError
from tests.support import scorers
from tests.support.smooths import gam
from tests.support.tables import mixed, numbers

ROWS = mixed()


def grouped(levels, rows_per_level, seed=0):
    random = np.random.default_rng(seed)
    level = np.arange(levels).repeat(rows_per_level)
    rows = pd.DataFrame({"g": level, "h": random.integers(8, size=len(level)), "x": random.uniform(size=len(level))})
    rows["z"] = random.normal(size=len(level))
    eta = np.sin(6 * rows["x"]) + (0.8 * random.normal(size=levels))[level] + 0.3 * np.cos(rows["h"] * 2.0)
    eta += (0.4 * random.normal(size=levels))[level] * rows["z"]
    return rows.assign(y=eta + random.normal(size=len(level)), event=1 * (eta > random.logistic(size=len(level))))


@pytest.mark.parametrize("levels", [20, 120])  # The larger one's block of the Hessian is kept as a diagonal.
@pytest.mark.parametrize("terms", ["(1 | g)", "(z || g) + (1 | h)", "(1 | h/g)", "(0 + z | g)"])
def test_a_linear_model_equals_the_hglm_by_reml(terms, levels):
    rows = grouped(levels, 12)
    peer = lf.HGLM(reml=True).train(formula=f"y ~ x + {terms}", training_frame=rows)
    model = gam(f"y ~ x + {terms}", rows)
    pd.testing.assert_frame_equal(model.variance_components(), peer.variance_components(), rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(model.random_effects()["estimate"], peer.random_effects()["estimate"], atol=1e-4)
    for random in (True, False):
        np.testing.assert_allclose(model.predict(rows, random=random), peer.predict(rows, random=random), atol=1e-4)
    assert model.coef_with_p_values()["std_error"][1] == pytest.approx(peer.coef_with_p_values()["std_error"][1], 1e-4)


@pytest.mark.parametrize(
    ("as_in_mgcv", "as_in_lme4"),
    [
        ("s(g, bs='re')", "(1 | g)"),
        ("s(g, bs='re') + s(z, g, bs='re')", "(z || g)"),
        ("s(g, by=z, bs='re')", "(0 + z | g)"),
        ("s(factor(g), z, bs='re')", "(0 + z | g)"),
        ("s(factor(h), band(z, 2), bs='re')", "(1 | factor(h):band(z, 2))"),
    ],
)
def test_mgcvs_spelling_is_the_same_model(as_in_mgcv, as_in_lme4):
    rows = grouped(30, 10)
    first, second = (gam(f"y ~ s(x) + {terms}", rows) for terms in (as_in_mgcv, as_in_lme4))
    np.testing.assert_allclose(first.predict(rows), second.predict(rows), atol=1e-8)


@pytest.fixture(scope="module")
def many():
    rows = grouped(3000, 6)
    return rows, lf.fit("event ~ s(x) + (1 | g)", rows, family="binomial")


def test_thousands_of_levels_keep_their_variance_bands_and_tests(many):
    rows, model = many
    assert isinstance(model, lf.GAM) and model.converged and model.groups() == ["g"]
    # That one maximizes over the fixed effects, where a GAM integrates them out. The working model would be far off.
    peer = lf.fit("event ~ ns(x, 6) + (1 | g)", rows, family="binomial")
    assert model.matrix_T().iloc[0, 0] == pytest.approx(peer.matrix_T().iloc[0, 0], rel=0.05)
    assert (model.smooth_summary()["p_value"] < 1e-10).all()
    curve = model.smooth_curve("x")
    assert np.corrcoef(curve["effect"], np.sin(6 * curve["x"]))[0, 1] > 0.99
    assert 0.02 < curve["std_error"].median() < 0.08


def test_intervals_without_the_random_effects_need_no_whole_covariance(many, tmp_path):
    rows, model = many
    model = lf.load(model.save(tmp_path / "many.linkfit"))
    limits = model.predict(rows[["x"]][:5], interval=0.95, random=False)
    assert ((limits["lower"] < limits["p1"]) & (limits["p1"] < limits["upper"])).all()
    with pytest.raises(StateError, match="random=False"):
        model.predict(rows, interval=0.95)


def test_the_covariance_that_is_kept_is_a_block_of_the_whole(monkeypatch):
    rows = grouped(60, 5)
    whole = gam("y ~ z + s(x) + (1 | g)", rows).predict(rows, interval=0.9, random=False)
    monkeypatch.setattr("linkfit.inference.standard_errors.MOST_STORED", 30)
    pd.testing.assert_frame_equal(gam("y ~ z + s(x) + (1 | g)", rows).predict(rows, interval=0.9, random=False), whole)


@pytest.mark.parametrize("y", ["real", "grade"])
def test_an_unseen_or_missing_level_adds_nothing(y, tmp_path):
    model = gam(f"{y} ~ colour + s(u) + (1 | group) + (1 | colour:size)", ROWS)
    fixed = model.predict(ROWS[["colour", "u"]], random=False)
    for level in ("new", None):
        pd.testing.assert_frame_equal(model.predict(ROWS.assign(group=level, size=level), unseen="ignore"), fixed)
    assert abs(numbers(model.predict(ROWS)) - numbers(fixed)).max() > 0.01
    scorers.assert_agree(model.fixed_part(), ROWS[["colour", "u"]], tmp_path)
    assert list(model.fixed_part().edf()) == ["u"] and "Random effects" in model.summary()
    with pytest.raises(lf.DataError, match="random=False"):
        model.predict(ROWS[["colour", "u"]])


def test_nearly_collinear_columns_survive_the_loss_of_the_random_effects():
    rows = ROWS.assign(year=2000 + ROWS["a"])
    model = gam("real ~ year + I(year^2) + I(year^3) + s(u) + (1 | group)", rows)
    assert model.record.design.replaced_columns
    unseen = model.predict(rows.assign(group="new"), unseen="ignore", interval=0.9)
    pd.testing.assert_frame_equal(model.predict(rows, random=False, interval=0.9), unseen, atol=1e-5)


def test_a_variance_of_zero_is_a_converged_fit():
    rows = grouped(400, 4).assign(y=np.tile([1.0, -1, 2, -2], 400))
    model = gam("y ~ (1 | g)", rows)
    assert model.converged and model.matrix_T().iloc[0, 0] < 1e-6 and model.smooth_summary()["p_value"][0] > 0.99


def test_a_level_for_each_row_is_refused_where_the_dispersion_is_the_same_variance():
    rows = ROWS.assign(row=ROWS.index)
    with pytest.raises(lf.DataError, match='"row" has one row'):
        gam("real ~ s(u) + (1 | row)", rows)
    assert gam("count ~ s(u) + (1 | row)", rows, family="poisson").matrix_T().iloc[0, 0] > 0.1


@pytest.mark.parametrize("params", [{"cov_type": "HC1"}, {"cluster_column": "group"}])
def test_a_levels_variance_stays_that_of_the_model_beside_robust_errors(params):
    plain, robust = (gam("real ~ a + s(u) + (1 | group)", ROWS, **given) for given in ({}, params))
    pd.testing.assert_frame_equal(robust.random_effects(), plain.random_effects())
    assert robust.coef_with_p_values()["std_error"][1] != pytest.approx(plain.coef_with_p_values()["std_error"][1])


def test_the_elastic_net_leaves_random_effects_alone():
    model = gam("real ~ a + (1 | group)", ROWS, lambda_=1.0, alpha=1)
    assert model.coef()["a"] == 0 and model.random_effects()["estimate"].std() > 0.3


def test_effects_are_named_by_slope_and_by_class():
    assert list(gam("real ~ (a || group) + (1 | colour:size)", ROWS).edf()) == ["group", "a|group", "colour:size"]
    assert gam("grade ~ (1 | group)", ROWS).coefs_random_names() == ["Intercept.g2", "Intercept.g3", "Intercept.g4"]


def test_a_model_without_random_effects_says_so():
    with pytest.raises(StateError, match="no random effects"):
        gam("real ~ s(u)", ROWS).variance_components()
