"""`basis_check` says when a smooth has too few knots, and seldom otherwise."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import linkfit as lf
from linkfit_scorer.errors import StateError
from tests.support.smooths import gam


def waves(seed=0, n=1500):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.uniform(size=(n, 3)), columns=["x", "z", "v"]).assign(f=random.choice(["p", "q"], n))
    fast = np.sin(22 * rows["x"])
    noise = random.normal(size=n)
    return rows.assign(
        real=fast + rows["z"] ** 2 + noise,
        count=random.poisson(np.exp(fast / 2)),
        event=1 * (fast > random.logistic(size=n)),
        grade=np.array(["a", "b", "c"])[np.digitize(fast + random.logistic(size=n), [-1, 1])],
        of_one_level=fast * (rows["f"] == "q") + noise,
        of_a_product=fast * (rows["v"] - 0.5) * 4 + noise,
        surface=np.sin(9 * rows["x"]) * np.sin(9 * rows["z"]) + noise,
    )


@pytest.mark.parametrize(
    ("formula", "family", "flagged"),
    [
        ("real ~ s(x, k={k}) + s(z)", "gaussian", ["x"]),
        ("count ~ s(x, k={k}) + (1 | f)", "poisson", ["x"]),
        ("event ~ s(x, k={k}, bs='tp')", "binomial", ["x"]),
        ("grade ~ s(x, k={k})", "ordinal", ["x"]),
        ("grade ~ s(x, k={k})", "multinomial", ["x"]),
        ("of_one_level ~ f + s(x, k={k}, by=f)", "gaussian", ["x:f.q"]),
        ("of_a_product ~ s(x, k={k}, by=I(v - 0.5))", "gaussian", ["x:I(v - 0.5)"]),
        ("real ~ s(x, k={k}, bs='cc', period=c(0, 0.571199))", "gaussian", ["x"]),
        ("surface ~ te(x, z, k=c({k}, 7))", "gaussian", ["x_z"]),
    ],
)
def test_too_few_knots_are_flagged_and_enough_are_not(formula, family, flagged):
    rows = waves()
    few, enough = (gam(formula.format(k=k), rows, family=family).basis_check(rows) for k in (4, 20))
    assert few["smooth"][few["k_too_small"]].tolist() == flagged
    assert (few["k_index"][few["k_too_small"]] < 0.98).all() and not enough["k_too_small"].any()


def test_it_is_the_weighted_analysis_of_variance_of_the_residuals():
    rows = waves(n=300).assign(w=lambda rows: 1 + rows["v"])
    model = gam("real ~ s(z, k=4)", rows, weights_column="w", knots=[[0, 1 / 3, 2 / 3, 1]])
    rows = rows.assign(residual=model.residuals(rows, "response"), cell=np.floor(16 * rows["z"]))
    peer = smf.wls("residual ~ C(cell)", rows, weights=rows["w"]).fit()
    check = model.basis_check(rows).iloc[0]
    assert check["most_edf"] == 3
    assert check["k_index"] == pytest.approx(peer.mse_resid / (peer.centered_tss / (299 - check["edf"])))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_adequate_basis_is_seldom_doubted(family):
    p_values = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        x = np.sort(random.uniform(size=200))
        rows = {"x": x, "y": random.poisson(np.exp(1 + np.sin(4 * x)))}
        rows["y"] = rows["y"] if family == "poisson" else random.normal(np.sin(4 * x))
        p_values.append(gam("y ~ s(x, k=8)", rows, family=family).basis_check(rows)["p_value"][0])
    assert 0.03 < np.mean(np.array(p_values) < 0.1) < 0.18


def test_a_cyclic_covariate_is_checked_within_its_period():
    rows = waves()
    model = gam("real ~ s(x, bs='cc', k=4, period=c(0, 1))", rows)
    pd.testing.assert_frame_equal(model.basis_check(rows.assign(x=rows["x"] + 3)), model.basis_check(rows))


def test_a_knot_at_every_value_leaves_nothing_to_test():
    rows = waves().assign(x=lambda rows: (5 * rows["x"]).round())
    check = gam("real ~ s(x, k=6)", rows).basis_check(rows).iloc[0]
    assert np.isnan(check["p_value"]) and not check["k_too_small"]


def test_the_rows_may_be_in_several_files_and_have_gaps(tmp_path):
    rows = waves()
    rows.loc[::7, "x"] = rows.loc[::11, "real"] = np.nan
    model = gam("real ~ s(sqrt(x), k=4)", rows, missing_values_handling="Skip")
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
    pd.testing.assert_frame_equal(model.basis_check(tmp_path), model.basis_check(rows.dropna()))


def test_it_needs_knots_and_rows():
    rows = waves()
    with pytest.raises(StateError, match="has knots"):
        gam("real ~ (1 | f)", rows).basis_check(rows)
    with pytest.raises(lf.DataError, match="No row"):
        gam("real ~ s(x)", rows).basis_check(rows.assign(real=np.nan))
    with pytest.warns(lf.FitWarning, match="was fitted to 1,500"):
        gam("real ~ s(x)", rows).basis_check(rows[:500])
