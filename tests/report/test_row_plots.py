"""Plots keep their outliers, and are the same for the same rows in any order."""

import numpy as np
import pandas as pd
import pytest

from linkfit.report.thinning import thinned_points
from tests.support.tables import fit


def drawn(figure):
    """Gather every number that a figure shows, and its texts."""
    numbers = []
    texts = []
    for axes in figure.axes:
        numbers += [line.get_xydata().ravel() for line in axes.lines]
        numbers += [np.asarray(points.get_offsets()).ravel() for points in axes.collections]
        numbers += [[bar.get_height()] for bar in axes.patches]
        texts += [axes.get_title("left"), *(label.get_text() for label in axes.get_xticklabels())]
    return np.concatenate(numbers), texts


def points(figure):
    return np.asarray(figure.axes[0].collections[0].get_offsets())


@pytest.fixture(scope="module")
def policies():
    random = np.random.default_rng(3)
    rows = pd.DataFrame({"zone": random.choice(list("nsew"), 4000), "agent": [f"a{k % 40}" for k in range(4000)]})
    rows["years"] = np.log(random.uniform(0.2, 3, 4000))
    rows["claims"] = random.poisson(np.exp(rows["years"]) * rows["zone"].map({"n": 0.2, "s": 0.4, "e": 0.5, "w": 1}))
    return rows


@pytest.mark.parametrize("plot", ["lorenz", "lift", "calibration", "residuals", "qq", "actual_vs_expected"])
def test_a_plot_is_the_same_for_rows_in_any_order(plot, policies):
    model = fit(policies, "claims", ["zone"], family="poisson", offset_column="years")
    draw = getattr(model.plot, plot)
    columns = ["agent"] if plot == "actual_vs_expected" else []
    first, first_texts = drawn(draw(policies.sort_values("claims"), *columns))
    second, second_texts = drawn(draw(policies.sort_values("claims", ascending=False), *columns))
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)
    assert first_texts == second_texts


def test_tied_rows_are_pooled_in_the_lorenz_curve_and_in_deciles():
    rows = pd.DataFrame({"zone": ["low"] * 3 + ["high"], "claims": [0, 0, 3, 9]})
    model = fit(rows, "claims", ["zone"], family="poisson")
    axes = model.plot.lorenz(rows).axes[0]
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[0, 0], [0.75, 0.25], [1, 1]])
    assert axes.get_title("left").endswith("Gini 0.500")
    heights = [bar.get_height() for bar in model.plot.lift(rows).axes[0].patches]
    np.testing.assert_allclose(heights, [1] * 7 + [5, 9, 9])


def test_rates_that_differ_only_by_the_rounding_of_an_offset_are_tied(policies):
    model = fit(policies, "claims", ["zone"], family="poisson", offset_column="years")
    assert len(model.plot.lorenz(policies).axes[0].lines[1].get_xdata()) == 5


def test_outliers_are_drawn_among_more_than_a_million_rows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=1_500_000)})
    rows["y"] = rows["x"] + random.normal(size=len(rows))
    model = fit(rows[:500], "y", ["x"])
    planted = np.arange(1, 21) * 70_001
    rows.loc[planted, "y"] += np.linspace(-200, 200, 20)
    wanted = model.residuals(rows.loc[planted]).to_numpy()
    shown = points(model.plot.residuals(rows))[:, 1]
    assert np.isin(wanted, shown).all() and len(shown) < 6000


def test_the_quantile_plot_draws_its_tails_in_full(policies):
    model = fit(policies, "claims", ["zone", "years"])
    ordered = np.sort(model.residuals(policies))
    shown = points(model.plot.qq(policies))[:, 1]
    np.testing.assert_allclose(shown[:100], ordered[:100])
    np.testing.assert_allclose(shown[-100:], ordered[-100:])


def test_a_lone_point_within_the_range_of_the_others_is_kept():
    angle = np.linspace(0, 2 * np.pi, 50_000)
    x = np.append(np.cos(angle), 0.1)
    y = np.append(np.sin(angle), 0.123)
    assert 50_000 in thinned_points(x, y, 300)


def test_residuals_that_cannot_be_drawn_are_counted():
    rows = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [9.0, 6, 5, 2]})
    model = fit(rows, "y", ["x"], family="gamma", link="identity")
    figure = model.plot.qq(pd.concat([rows, pd.DataFrame({"x": [40.0], "y": [1.0]})]))
    assert "1 out of range" in figure.axes[0].get_title("left") and len(points(figure)) == 4


def test_the_caterpillar_plot_draws_every_extreme_group():
    random = np.random.default_rng(1)
    effects = np.append(random.normal(size=1995), [8, 9, 10, 11, 12])
    rows = pd.DataFrame({"clinic": np.repeat([f"c{k}" for k in range(2000)], 3), "x": random.normal(size=6000)})
    rows["y"] = np.repeat(effects, 3) + random.normal(0, 0.3, 6000)
    shown = fit(rows, "y", ["x"], group_column="clinic").plot.random_effects().axes[0].lines[0].get_ydata()
    assert (np.asarray(shown, float) > 6).sum() == 5 and len(shown) < 500


def test_a_plot_of_some_coefficients_says_so(policies):
    axes = fit(policies, "claims", ["agent"]).plot.standardized_coefficients(most=5).axes[0]
    assert "5 largest of 39" in axes.get_xlabel()
