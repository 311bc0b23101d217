"""`lf.fit` picks the estimator, and has R's defaults."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import linkfit as lf
from tests.support.tables import with_gaps


def test_its_defaults_are_those_of_rs_lm(rows):
    rows = with_gaps(rows).assign(twice=lambda rows: 2 * rows["a"])
    model = lf.fit("real ~ a + twice + colour", rows)
    peer = smf.ols("real ~ a + colour", rows).fit()
    np.testing.assert_allclose(sorted(model.coef_with_p_values()["std_error"].dropna()), sorted(peer.bse))
    assert f"{peer.nobs:.0f} of 500" in model.summary()


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("real ~ I(a > 0 | u > 0.5)", lf.GLM),
        ("real ~ a + s(log(u))", lf.GAM),
        ("real ~ (abs(a) | group) - 1 + a", lf.HGLM),
    ],
)
def test_the_formula_picks_the_class(formula, kind, rows):
    model = lf.fit(formula, rows)
    assert type(model) is kind and model.record.inference is not None


@pytest.mark.parametrize(
    "params", [{"lambda_": 0.1}, {"lambda": 0.1}, {"lambda_search": True}, {"alpha": 1}, {"non_negative": True}]
)
def test_a_penalty_or_a_bound_turns_the_standard_errors_off(params, rows):
    unpenalized = {"lambda_": 0} if "non_negative" in params else {}
    expected = lf.GLM(**params, **unpenalized).train(["a", "b"], "real", rows)
    assert lf.fit("real ~ a + b", rows, **params).coef() == expected.coef()


def test_theta_is_estimated_unless_it_is_given(rows):
    assert lf.fit("count ~ a", rows, family="negativebinomial").actual_params["theta"] > 0.1
    assert lf.fit("count ~ a", rows, family="negativebinomial", theta=0.05).actual_params["theta"] == 0.05


def test_it_passes_on_the_arguments_of_train(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", sep=";", decimal=",", index=False)
    model = lf.fit("real ~ log(b) + w", tmp_path / "rows.csv", categorical=["w"], validation_frame=rows[:50])
    assert model.coef_names() == ["Intercept", "log(b)", "w.2", "w.3"] and model.mse(valid=True) > 0
