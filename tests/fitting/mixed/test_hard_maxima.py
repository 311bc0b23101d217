"""Mixed models reach the greatest likelihood, whatever the size of the counts, the variances and the weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests.support.tables import fit, flat, numbers, warned


def grouped(groups, each, seed):
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), each)
    return random, pd.DataFrame({"g": group, "x": random.normal(size=len(group))})


def gaussian_loglikelihood(rows, ratio, weights, reml=False):
    """Of y ~ x + (1 | g) with the group's variance `ratio` times the residual's, profiled over the rest."""
    x = np.column_stack([np.ones(len(rows)), rows["x"]])
    y = rows["y"].to_numpy()
    same_group = rows["g"].to_numpy()[:, None] == rows["g"].to_numpy()
    covariance = np.diag(1 / weights) + ratio * same_group
    information = x.T @ np.linalg.solve(covariance, x)
    residuals = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(covariance, y))
    count = len(y) - 2 * reml
    variance = residuals @ np.linalg.solve(covariance, residuals) / count
    determinants = np.linalg.slogdet(covariance)[1] + reml * np.linalg.slogdet(information)[1]
    return -(count * (np.log(2 * np.pi * variance) + 1) + determinants) / 2


def greatest(loglikelihood, grid):
    """The maximum near the best point of a grid, as (where, value)."""
    start = max(grid, key=loglikelihood)
    spacing = grid[1] - grid[0]
    bounds = (start - spacing, start + spacing)
    best = optimize.minimize_scalar(lambda t: -loglikelihood(t), bounds=bounds, options={"xatol": 1e-8})
    return best.x, -best.fun


@pytest.mark.parametrize("sd", [0.3, 30.0, 1e4])
@pytest.mark.parametrize("reml", [False, True])
def test_a_variance_of_any_size_is_found(reml, sd):
    random, rows = grouped(8, 12, seed=1)
    rows["y"] = rows["x"] + random.normal(0, sd, 8)[rows["g"]] + random.normal(size=96)
    model = fit(rows, "y", ["x"], group_column="g", reml=reml)
    log_ratio, best = greatest(lambda t: gaussian_loglikelihood(rows, np.exp(t), np.ones(96), reml), range(-8, 22))
    assert model.converged and model.loglikelihood() == pytest.approx(best, abs=1e-5)
    assert model.matrix_T().iloc[0, 0] / model.residual_variance() == pytest.approx(np.exp(log_ratio), rel=1e-2)


def test_the_higher_of_two_maxima_is_found():
    """Two large groups that agree speak for no variance, and some small ones that differ for a large one."""
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(6), [100, 100, 1, 1, 1, 1])
    noise = random.normal(size=204)
    noise -= pd.Series(noise).groupby(group).transform("mean").to_numpy()
    for spread in (2.0, 2.4, 2.8, 3.2):
        effects = spread * np.array([0, 0, 1, -1, 1, -1])
        rows = pd.DataFrame({"g": group, "x": random.normal(size=204), "y": noise + effects[group]})
        _, best = greatest(lambda t, rows=rows: gaussian_loglikelihood(rows, np.exp(t), np.ones(204)), range(-20, 6))
        for start in (1e-4, 1e2):
            model = fit(rows, "y", ["x"], group_column="g", tau_u_var_init=start)
            assert model.loglikelihood() == pytest.approx(best, abs=1e-5)


def poisson_laplace(rows, intercept, slope, sd):
    group, y = rows["g"].to_numpy(), rows["y"].to_numpy()
    fixed = intercept + slope * rows["x"].to_numpy()
    modes = np.log(np.bincount(group, y) / np.bincount(group, np.exp(fixed)))
    for _ in range(20):
        mu = np.exp(fixed + modes[group])
        curvature = np.bincount(group, mu) + sd**-2
        modes += (np.bincount(group, y - mu) - modes / sd**2) / curvature
    return stats.poisson.logpmf(y, mu).sum() - (modes @ modes / sd**2 + np.log(sd**2 * curvature).sum()) / 2


@pytest.mark.parametrize(("mean", "sd"), [(1e4, 1.5), (1e6, 0.1), (1e6, 1e-3), (5.0, 0.3)])
def test_counts_of_any_size_maximize_the_laplace_likelihood(mean, sd):
    random, rows = grouped(6, 20, seed=2)
    rows["y"] = random.poisson(mean * np.exp(0.2 * rows["x"] + random.normal(0, sd, 6)[rows["g"]]))
    model = fit(rows, "y", ["x"], family="poisson", group_column="g")
    found = np.array([*flat(model.coef()), model.matrix_T().iloc[0, 0] ** 0.5])
    at_fit = poisson_laplace(rows, *found)
    assert model.converged and not model.warnings
    assert model.loglikelihood() == pytest.approx(at_fit, abs=1e-5)
    errors = [*model.coef_with_p_values()["std_error"], found[2] / 4]
    for step in 0.05 * np.diag(errors):
        assert max(poisson_laplace(rows, *found + step), poisson_laplace(rows, *found - step)) < at_fit


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_precision_weights_divide_the_residual_variance(unit, reml, either_cpu_path):
    random, rows = grouped(10, 6, seed=3)
    weights = random.uniform(0.2, 5, 60)
    rows["y"] = rows["x"] + random.normal(size=10)[rows["g"]] + random.normal(size=60) / np.sqrt(weights)
    params = {"group_column": "g", "weights_column": "w", "weights_kind": "precision", "reml": reml}
    model = fit(rows.assign(w=weights * unit), "y", ["x"], **params)
    log_ratio, best = greatest(lambda t: gaussian_loglikelihood(rows, np.exp(t), weights, reml), range(-8, 8))
    assert not model.warnings and model.loglikelihood() == pytest.approx(best, abs=1e-7)
    assert model.matrix_T().iloc[0, 0] * unit / model.residual_variance() == pytest.approx(np.exp(log_ratio), rel=1e-4)


@pytest.mark.parametrize(("y", "family"), [("real", "gaussian"), ("count", "poisson"), ("flag", "binomial")])
def test_weights_that_count_rows_but_are_not_whole_are_named(y, family, rows):
    params = {"family": family, "group_column": "group", "weights_column": "w"}
    assert warned(fit(rows.assign(w=rows["w"] / 7), y, ["a"], **params), '"w"', "not whole numbers")
    assert not fit(rows, y, ["a"], **params).warnings


def test_a_rate_weighted_by_its_exposure_is_the_count_with_an_offset(rows):
    rows["years"] = np.exp(rows["exposure"])
    rows["rate"] = rows["count"] / rows["years"]
    params = {"family": "poisson", "group_column": "group"}
    rate = fit(rows, "rate", ["a"], weights_column="years", **params)
    count = fit(rows, "count", ["a"], offset_column="exposure", **params)
    assert not rate.warnings
    np.testing.assert_allclose(numbers(rate.predict(rows)), numbers(count.predict(rows, offset=False)), rtol=1e-6)


def test_em_that_crawls_is_not_called_converged():
    random, rows = grouped(30, 4, seed=4)
    rows["y"] = random.normal(size=120)
    params = {"group_column": "g", "random_columns": ["x"]}
    model = fit(rows, "y", ["x"], method="em", em_epsilon=0.05, **params)
    assert model.loglikelihood() < fit(rows, "y", ["x"], **params).loglikelihood() - 0.01
    assert not model.converged and warned(model, "EM stopped", "em_epsilon")


def test_the_aic_counts_the_variances_and_their_covariance(rows):
    model = fit(rows, "real", ["a"], group_column="group", random_columns=["a"])
    fixed, covariances, residual = 2, 3, 1
    assert model.aic() == pytest.approx(2 * (fixed + covariances + residual - model.loglikelihood()))


@pytest.mark.parametrize("slopes", [[], ["a"]])
def test_a_variance_that_fixed_effects_absorb_is_said_to_be_arbitrary(slopes, rows):
    rows = rows.assign(copy=rows["group"])
    options = {"group_column": "group", "random_columns": slopes, "reml": True}
    assert warned(fit(rows, "real", ["a", "copy"], **options), "| group)", "arbitrary")
    assert not warned(fit(rows, "real", ["a", "colour"], **options), "arbitrary")
