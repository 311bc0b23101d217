import numpy as np
import pytest

import linkfit as lf
from tests.support.tables import X, fit, flat, mixed, numbers, with_gaps

CASES = {
    "interactions": {"y": "count", "family": "poisson", "interactions": X, "compute_p_values": True},
    "lasso": {"y": "flag", "family": "binomial", "interactions": X, "lambda_": 0.003},
    "folds": {"interactions": X, "nfolds": 3, "seed": 1},
}


@pytest.fixture
def cross(monkeypatch):
    return lambda: monkeypatch.setattr("linkfit.design.build._JOINT_TABLE_ROWS", 0)


@pytest.mark.parametrize("case", CASES)
def test_a_joint_table_changes_no_result(case, cross, either_cpu_path, tmp_path):
    rows, held = with_gaps(mixed()), with_gaps(mixed(seed=1))
    held.loc[::7, "size"] = "unseen"
    apart = fit(rows, validation=held, **CASES[case])
    cross()
    joint = fit(rows, validation=held, **CASES[case])
    assert joint.record.design.layout.sparse_width != apart.record.design.layout.sparse_width
    np.testing.assert_allclose(flat(joint.coef()), flat(apart.coef()), atol=1e-6)
    assert joint.mse(valid=True) == pytest.approx(apart.mse(valid=True))
    joint.save(tmp_path / "model")
    loaded = lf.load(tmp_path / "model")
    assert loaded.model_performance(held).mse() == pytest.approx(apart.mse(valid=True))
    np.testing.assert_allclose(numbers(loaded.predict(held)), numbers(apart.predict(held)), atol=1e-6)


def test_many_small_factors_do_not_swell_the_layout(rows, cross):
    random = np.random.default_rng(0)
    factors = {f"f{k}": random.choice(list("abc"), len(rows)) for k in range(60)}
    apart = fit(rows.assign(**factors), x=list(factors))
    cross()
    joint = fit(rows.assign(**factors), x=list(factors))
    assert 0 < joint.record.design.layout.width - apart.record.design.layout.width <= 400
    np.testing.assert_allclose(flat(joint.coef()), flat(apart.coef()), atol=1e-8)


def test_a_joint_table_changes_no_sum_of_squares(rows, cross, either_cpu_path):
    apart = fit(rows, "real", ["colour", "size", "a"], lf.ANOVAGLM)
    cross()
    joint = fit(rows, "real", ["colour", "size", "a"], lf.ANOVAGLM)
    assert len(joint.record.design.layout.bands) < len(apart.record.design.layout.bands)
    np.testing.assert_allclose(joint.result()["ss"], apart.result()["ss"], rtol=1e-8)
