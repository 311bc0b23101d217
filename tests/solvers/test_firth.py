"""Firth's correction, by closed forms and by its modified score."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import linkfit as lf
from tests.support.tables import fit, mixed, warned

TABLE = pd.DataFrame({"dose": [0, 0, 1], "died": [0, 1, 1], "count": [7, 3, 5]})


def test_in_a_table_of_two_by_two_it_adds_a_half_to_each_cell():
    model = lf.fit("died ~ dose", TABLE, family="binomial", weights_column="count", firth=True)
    assert list(model.coef().values()) == pytest.approx([np.log(3.5 / 7.5), np.log(5.5 / 0.5 * 7.5 / 3.5)])
    assert model.converged and not model.warnings and "Firth" in model.summary()


def test_a_poisson_level_without_counts_gets_half_a_count():
    rows = pd.DataFrame({"zone": list("aabbb"), "claims": [0, 0, 1, 2, 4]})
    model = lf.GLM(family="poisson", firth=True).train(["zone"], "claims", rows)
    np.testing.assert_allclose(model.predict(rows)["predict"], [0.25, 0.25, 2.5, 2.5, 2.5])


@pytest.mark.parametrize("seed", range(12))
def test_the_modified_score_is_zero_on_separated_rows(seed, either_cpu_path):
    random = np.random.default_rng(seed)
    x = random.normal(size=(random.integers(8, 200), random.integers(1, 6)))
    y = 1.0 * (x[:, 0] > np.median(x[:, 0]))
    model = lf.GLM(family="binomial", firth=True).train(y=y, training_frame=x)
    matrix = np.column_stack([np.ones(len(x)), x])
    p = special.expit(matrix @ list(model.coef().values()))
    leverage = p * (1 - p) * (matrix @ np.linalg.inv(matrix.T * (p * (1 - p)) @ matrix) * matrix).sum(axis=1)
    assert model.converged
    np.testing.assert_allclose((y - p + leverage * (0.5 - p)) @ matrix, 0, atol=1e-6)


def test_its_tests_and_limits_are_of_the_penalized_likelihood():
    def least_deviance(slope):
        def penalized(intercept):
            p, q = special.expit([intercept, intercept + slope])
            loglikelihood = 7 * np.log(1 - p) + 3 * np.log(p) + 5 * np.log(q)
            return -2 * loglikelihood - np.log(10 * p * (1 - p) * 5 * q * (1 - q))

        return optimize.minimize_scalar(penalized, (-2, 1)).fun

    model = lf.fit("died ~ dose", TABLE, family="binomial", weights_column="count", firth=True)
    least = least_deviance(model.coef()["dose"])
    assert model.drop1(TABLE)["statistic"][0] == pytest.approx(least_deviance(0) - least)
    for limit in model.confint(method="profile", frame=TABLE).loc[1, ["lower", "upper"]]:
        assert least_deviance(limit) - least == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


def test_each_fold_is_corrected_too():
    rows = mixed(60).assign(fold=np.arange(60) % 2)
    model = fit(rows, "flag", ["a"], family="binomial", firth=True, fold_column="fold")
    alone = fit(rows[1::2], "flag", ["a"], family="binomial", firth=True)
    assert model.cross_validation_models()[0].coef() == pytest.approx(alone.coef())


@pytest.mark.parametrize(
    ("params", "way_out"),
    [
        ({}, "Set firth=True, "),
        ({"link": "probit"}, 'firth=True with link="logit"'),
        ({"family": "quasibinomial"}, ". Merge"),
    ],
)
def test_the_warning_of_separation_names_it_where_it_applies(params, way_out):
    assert warned(fit(TABLE, "died", ["dose"], **{"family": "binomial"} | params), "separate", way_out)


@pytest.mark.parametrize(
    ("formula", "params"),
    [
        ("flag ~ a", {"family": "gaussian"}),
        ("flag ~ a", {"link": "probit"}),
        ("flag ~ a", {"lambda_": 0.1}),
        ("flag ~ a", {"solver": "L_BFGS"}),
        ("flag ~ s(a)", {}),
        ("flag ~ a + (1 | group)", {}),
    ],
)
def test_it_is_refused_by_name_elsewhere(formula, params):
    with pytest.raises(lf.LinkfitError, match="firth"):
        lf.fit(formula, mixed(60), firth=True, **{"family": "binomial"} | params)
