"""Tables and figures of smooths show the model's own numbers."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.contour import ContourSet

import linkfit as lf
from tests.support.smooths import KINDS, gam
from tests.support.tables import mixed

ROWS = mixed()


def drawn(axes, kind):
    return [one for one in axes.collections if isinstance(one, kind)]


def points(axes):
    return np.vstack([one.get_offsets() for one in drawn(axes, PathCollection)])


def rugs(axes):
    return [line.get_xdata() for line in axes.lines if line.get_marker() == "|"]


@pytest.fixture(scope="module")
def by_colour():
    return gam("count ~ colour + s(u, by=colour, k=5) + (1 | group)", ROWS, family="poisson")


def test_a_curve_on_the_response_scale_is_the_prediction_with_its_interval(by_colour):
    curve = by_colour.smooth_curve("u:colour", at=[0.2, 1.3], level=0.9, scale="response")
    assert curve["level"].tolist() == ["blue", "blue", "green", "green", "red", "red"]
    predicted = by_colour.predict(curve.assign(colour=curve["level"]), interval=0.9, random=False)
    np.testing.assert_allclose(curve[["effect", "lower", "upper"]], predicted[["predict", "lower", "upper"]])


@pytest.mark.parametrize(
    ("terms", "params"),
    [
        ("colour * b + size", {"reference_levels": {"size": "large"}}),
        ("0 + colour + b", {}),
        ("size + b:a + colour:size", {"lambda_": 0.01}),
    ],
)
def test_the_baseline_has_numbers_at_their_means_and_factors_at_their_references(terms, params):
    model = gam(f"flag ~ {terms} + s(u, by=colour, k=3)", ROWS, family="binomial", **params)
    curve = model.smooth_curve("u", points=3, scale="response")
    rows = curve.assign(colour=curve["level"], size="large", a=ROWS["a"].mean(), b=ROWS["b"].mean())
    np.testing.assert_allclose(curve["effect"], model.predict(rows)["p1"])


def test_the_baseline_of_nearly_collinear_columns_is_their_means():
    rows = ROWS.assign(near=ROWS["a"] + 1e-7 * ROWS["b"])
    model = gam("real ~ 0 + size + a + near + te(u, w, k=3)", rows, reference_levels={"size": "large"})
    at = rows[["w", "u"]][:4]
    predicted = model.predict(at.assign(size="large", a=rows["a"].mean(), near=rows["near"].mean()))["predict"]
    assert model.record.design.replaced_columns
    np.testing.assert_allclose(model.smooth_curve("te(u, w)", at, scale="response")["effect"], predicted, atol=1e-6)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_each_level_has_a_curve_a_band_and_its_own_rows(by_colour, scale):
    (axes,) = by_colour.plot.smooth("u", frame=ROWS, scale=scale).axes
    assert [text.get_text().strip() for text in axes.get_legend().get_texts()] == ["blue", "green", "red"]
    curves = [line.get_ydata() for line in axes.lines if line.get_marker() != "|"]
    np.testing.assert_allclose(np.ravel(curves), by_colour.smooth_curve("u:colour", scale=scale)["effect"])
    assert len(drawn(axes, PolyCollection)) == 3 and len(points(axes)) == len(ROWS)
    np.testing.assert_array_equal(rugs(axes)[2], np.sort(ROWS["u"][ROWS["colour"] == "red"]))
    assert not drawn(by_colour.plot.smooth("u", frame=ROWS, residuals=False).axes[0], PathCollection)


def test_partial_residuals_are_the_smooth_plus_the_residuals_over_the_raw_column():
    model = gam("real ~ a + s(log(b))", ROWS)
    x, y = points(model.plot.smooth("b", frame=ROWS).axes[0]).T
    rows = ROWS.assign(y=model.contributions(ROWS)["b"] + model.residuals(ROWS, "response")).sort_values("b")
    np.testing.assert_allclose(x[np.argsort(x)], rows["b"])
    np.testing.assert_allclose(y[np.argsort(x)], rows["y"], atol=1e-10)


def test_partial_residuals_on_the_response_scale_are_the_responses_of_a_lone_smooth():
    model = gam("positive ~ s(u)", ROWS, family="gamma", link="log")
    heights = points(model.plot.smooth(frame=ROWS, scale="response").axes[0])[:, 1]
    np.testing.assert_allclose(np.sort(heights)[:-2], np.sort(ROWS["positive"])[:-2])  # Two are at the edge.


def test_a_far_residual_is_drawn_at_the_edge():
    rows = ROWS.assign(real=ROWS["real"].where(ROWS.index > 0, 500))
    axes = gam("real ~ s(u)", rows).plot.smooth(frame=rows).axes[0]
    assert len(points(axes)) == len(rows) and axes.get_ylim()[1] < 20


def test_a_date_is_given_and_drawn_as_a_date():
    rows = ROWS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta((ROWS["u"] * 366).round(), "D"))
    model = gam("real ~ s(day, bs='cc', period=c('2020-01-01', '2021-01-01'))", rows)
    expected = model.predict(rows[:3])["predict"] - model.coef()["Intercept"]
    for at in (rows[:3], rows["day"][:3], list(rows["day"][:3].astype(str)), list(rows["day"][:3])):
        np.testing.assert_allclose(model.smooth_curve("day", at)["effect"], expected)
    figure = model.plot.smooth()
    figure.draw_without_rendering()
    assert "Jul" in [tick.get_text() for tick in figure.axes[0].get_xticklabels()]


def test_a_surface_is_blank_far_from_the_rows():
    rows = ROWS.assign(near=ROWS["u"] + ROWS["a"] / 50)
    model = gam("real ~ te(u, near, k=3)", rows)
    whole, near_rows = (drawn(model.plot.smooth(frame=frame).axes[0], ContourSet)[0] for frame in (None, rows))
    corners = [np.vstack([path.vertices for path in one.get_paths()]) for one in (whole, near_rows)]
    assert abs(np.diff(corners[0])).max() > 0.9 and abs(np.diff(corners[1])).max() < 0.3


@pytest.mark.parametrize(
    ("term", "panels"), [("te(u, a)", 1), ("te(u, a, by=colour, k=3)", 3), ("te(u, a, b, k=3)", 4)]
)
def test_a_surface_has_contours_for_each_level_and_slice(term, panels):
    model = gam(f"real ~ {term}", ROWS)
    figure = model.plot.smooth(term.split(", by")[0].split(", k")[0].rstrip(")") + ")", frame=ROWS)
    contours = [one for axes in figure.axes for one in drawn(axes, ContourSet)]
    assert len(contours) == panels and all((one.levels == contours[0].levels).all() for one in contours)
    if panels == 1:
        effect = model.smooth_curve("u_a")["effect"]
        (whole,) = drawn(model.plot.smooth().axes[0], ContourSet)
        assert (whole.zmin, whole.zmax) == pytest.approx((effect.min(), effect.max()))
        assert len(figure.axes[0].lines[0].get_xdata()) == len(ROWS)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_drawn_for_every_class(kind):
    model = gam(f"grade ~ {KINDS[kind]}", ROWS[:200])
    for smooth in model.record.design.curves:
        figure = model.plot.smooth(smooth.name, frame=ROWS[:200])
        bands, contours = (
            [one for axes in figure.axes for one in drawn(axes, kind)] for kind in (PolyCollection, ContourSet)
        )
        assert len(bands + contours) == len(model.classes) * (4 if kind == "te of three" else 1)


def test_a_report_draws_each_term_once_and_checks_the_knots_only_on_the_training_rows(by_colour):
    page = by_colour.report(frame=ROWS)
    assert page.count('alt="Smooth of') == 1 and "Intercept by group" in page and page.count(">no</td>") == 3
    assert "<h2>Knots" not in by_colour.report(frame=mixed(seed=5))


def test_what_cannot_be_shown_is_refused_by_name(by_colour):
    with pytest.raises(lf.ParameterError, match='"link", "response"'):
        by_colour.plot.smooth("u", scale="log")
    with pytest.raises(lf.UnsupportedError, match="random_effects"):
        by_colour.smooth_curve("group")
    with pytest.raises(lf.UnsupportedError, match='scale="link"'):
        gam("grade ~ s(u)", ROWS).smooth_curve("u", scale="response")
    with pytest.raises(lf.ParameterError, match='"u"'):
        by_colour.smooth_curve("u", at={"x": [1]})
    with pytest.raises(lf.ParameterError, match='"link", "response"'):
        by_colour.plot.smooth("group", scale="log")
    surfaces = gam("real ~ te(u, a, k=3) + s(b, by=size, k=3) + s(b, by=w, k=3)", ROWS)
    for at in ([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], {"a": [0.1], "U": [0.9]}, ROWS[["a", "b"]]):
        with pytest.raises(lf.ParameterError, match='"u", "a"'):
            surfaces.smooth_curve("u_a", at)
    with pytest.raises(lf.ParameterError, match="several smooths"):
        surfaces.smooth_curve("s(b)")
    with pytest.raises(lf.ParameterError, match="Name the smooth"):
        surfaces.plot.smooth()
