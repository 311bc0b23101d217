import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.interpolate import BSpline, CubicSpline, RBFInterpolator

import linkfit as lf
from linkfit.data import chunk
from tests.support import scorers
from tests.support.tables import FAMILIES, fit, mixed, numbers, warned, with_gaps

pytestmark = pytest.mark.usefixtures("either_cpu_path")

KNOTS = np.array([0.0, 0.2, 0.45, 0.7, 1.0])


def smooth(rows, y="real", x=(), **params):
    return fit(rows, y, list(x), **{"gam_columns": ["u"]} | params)


def predicted(model, **columns):
    return numbers(model.predict(pd.DataFrame(columns)))[:, -1]


def cubic_model(rows):
    """The basis and the penalty as the guide defines them, from SciPy's natural splines."""
    spline, grid = CubicSpline(KNOTS, np.eye(5), bc_type="natural"), (np.arange(20_000) + 0.5) / 20_000
    basis, penalty = spline(rows["u"]), spline(grid, 2).T @ spline(grid, 2)
    return basis, penalty * abs(basis).sum(axis=1).max() ** 2 / abs(penalty).sum(axis=1).max()


def test_a_cubic_smooth_has_its_closed_form(rows):
    model, (basis, penalty) = smooth(rows, knots=[KNOTS], scale=[0.05]), cubic_model(rows)
    hat = basis @ np.linalg.solve(basis.T @ basis + 2 * len(rows) * 0.05 * penalty, basis.T)
    np.testing.assert_allclose(predicted(model, u=rows["u"]), hat @ rows["real"], atol=1e-7)
    assert model.edf()["u"] == pytest.approx(hat.trace() - 1)
    curve = model.smooth_curve("u", rows["u"])
    assert curve["effect"].sum() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(
        curve["std_error"] ** 2, model.dispersion() * (hat.diagonal() - 1 / len(rows)), rtol=1e-6
    )


@pytest.mark.parametrize("criterion", ["REML", "GCV"])
def test_the_chosen_scale_minimizes_its_criterion(criterion, rows):
    (basis, penalty), y, n = cubic_model(rows), rows["real"].to_numpy(), len(rows)

    def score(log_scale):
        matrix = basis.T @ basis + 2 * n * np.exp(log_scale) * penalty
        hat = basis @ np.linalg.solve(matrix, basis.T)
        if criterion == "GCV":
            return ((y - hat @ y) ** 2).sum() / (n - hat.trace()) ** 2
        return (n - 2) * np.log(y @ (y - hat @ y)) + np.linalg.slogdet(matrix)[1] - 3 * log_scale

    best = np.exp(optimize.minimize_scalar(score, bounds=(-9, 0), method="bounded").x)
    assert smooth(rows, knots=[KNOTS], smoothing=criterion).actual_params["scale"] == pytest.approx([best], rel=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_m_splines_span_the_b_splines_of_their_order(order, rows):
    basis = BSpline.design_matrix(rows["u"], np.pad(KNOTS, order - 1, "edge"), order - 1).toarray()
    model = smooth(rows, bs=[3], spline_orders=[order], knots=[KNOTS], scale=[0])
    np.testing.assert_allclose(
        predicted(model, u=rows["u"]), basis @ np.linalg.lstsq(basis, rows["real"])[0], atol=1e-9
    )


@pytest.mark.parametrize("rises", [True, False])
def test_i_splines_solve_the_bounded_least_squares(rises, rows):
    splines = BSpline.design_matrix(rows["u"], np.pad(KNOTS, 2, "edge"), 2).toarray()
    basis = splines[:, ::-1].cumsum(axis=1)[:, ::-1] * (1 if rises else -1)
    best = optimize.lsq_linear(basis, rows["real"], ([-np.inf] + [0] * 5, np.inf), "bvls").x
    model = smooth(rows, bs=[2], spline_orders=[2], splines_non_negative=[rises], knots=[KNOTS], scale=[0])
    np.testing.assert_allclose(predicted(model, u=rows["u"]), basis @ best, atol=1e-8)


def test_a_monotone_smooth_is_monotone_everywhere_with_a_log_link(rows):
    model = smooth(rows, "count", family="poisson", gam_columns=["a"], bs=[2])
    steps = np.diff(predicted(model, a=np.linspace(-50, 50, 5001)))
    assert steps.min() > -1e-12 and steps.max() > 0 and steps[0] == steps[-1] == 0


def test_a_thin_plate_with_every_row_as_a_knot_equals_scipys():
    rows = mixed(40)
    points, others = rows[["a", "u"]].to_numpy(), mixed(30, seed=9)
    model = smooth(rows, gam_columns=[["a", "u"]], knots=[points], scale=[1e-3])
    peer = RBFInterpolator(points, rows["real"], smoothing=2 * 40 * 1e-3 * 8 * np.pi)
    np.testing.assert_allclose(predicted(model, a=others["a"], u=others["u"]), peer(others[["a", "u"]]), atol=1e-7)


def test_thin_plate_options(rows):
    def fitted(rows, **options):
        return smooth(rows, gam_columns=[["a", "u"]], scale=[0.01], **options).predict(rows)["predict"]

    stretched = rows.assign(u=rows["u"] * 100)
    np.testing.assert_allclose(
        fitted(stretched, standardize_tp_gam_cols=True), fitted(rows, standardize_tp_gam_cols=True), atol=1e-8
    )
    np.testing.assert_allclose(
        fitted(stretched.assign(a=rows["a"] * 100), scale_tp_penalty_mat=True),
        fitted(rows, scale_tp_penalty_mat=True),
        atol=1e-8,
    )
    assert not np.allclose(fitted(stretched), fitted(rows)) and not np.allclose(fitted(rows, seed=4), fitted(rows))
    assert not np.allclose(fitted(rows, scale_tp_penalty_mat=True), fitted(rows))


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_finds_the_wave(name):
    rows, (y, params) = mixed(2500), FAMILIES[name]
    model = smooth(rows, y, X := ["a", "b", "colour"], **params)
    assert model.converged and not model.warnings and model.edf()["u"] > 2
    assert model.smooth_summary()["p_value"][0] < 1e-6
    assert model.residual_deviance() < fit(rows, y, [*X, "u"], **params).residual_deviance()


@pytest.mark.parametrize("kind", [0, 1, 2, 3])
def test_scorers_agree_at_knots_and_beyond_them(kind, rows, tmp_path):
    model = smooth(with_gaps(rows), "grade", ["colour"], bs=[kind], gam_columns=["u"])
    points = [*np.ravel(model.actual_params["knots"]), -3, 4, 0.123, np.nan]
    scorers.assert_agree(model, pd.DataFrame({"u": points, "colour": "red"}), tmp_path, rtol=1e-10)


@pytest.mark.parametrize("kind", [0, 1, 2, 3])
@pytest.mark.parametrize(("factor", "shift"), [(1e5, 0), (1, 1e9)])
def test_units_do_not_change_the_curve(kind, factor, shift, rows):
    rows["a"] = (rows["a"] * 2**16).round() / 2**16  # so that adding 1e9 loses no digit
    moved = rows.assign(a=rows["a"] * factor + shift, real=rows["real"] + np.tanh(3 * rows["a"]))
    near, far = (smooth(one, gam_columns=["a"], bs=[kind]).predict(one) for one in (moved.assign(a=rows["a"]), moved))
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_knots_are_exact_quantiles_over_shards(monkeypatch):
    monkeypatch.setattr(chunk, "SHARD_ROWS", 4096)
    rows = with_gaps(mixed(30_000)).sort_values("a")
    knots = smooth(rows, gam_columns=["u", "a"], num_knots=[7, 12]).actual_params["knots"]
    for own, name in zip(knots, "ua", strict=True):
        np.testing.assert_allclose(own, np.nanquantile(rows[name], np.linspace(0, 1, len(own))), rtol=1e-12)


def test_tied_quantiles_and_few_values(rows):
    zeros = smooth(rows.assign(u=rows["u"] * (rows.index % 5 == 0)))
    assert zeros.converged and len(set(zeros.actual_params["knots"][0])) == 10
    assert warned(smooth(rows.assign(u=rows.index % 4)), "4 knots, not 10")
    assert warned(smooth(rows.assign(u=rows.index % 2)), "straight line")
    assert smooth(rows, knots=[[1, 0, 0.5, 0.5]]).actual_params["knots"] == [[0, 0.5, 1]]


def test_each_smooth_keeps_its_own_settings_in_any_order(rows):
    settings = {
        "gam_columns": ["u", "a", ["b", "exposure"]],
        "bs": [3, 2, 1],
        "num_knots": [5, 4, 8],
        "scale": [0.01, 0.5, 2],
        "knots": [KNOTS, None, None],
    }
    one, other = smooth(rows, **settings), smooth(rows, **{name: values[::-1] for name, values in settings.items()})
    np.testing.assert_allclose(one.predict(rows), other.predict(rows), atol=1e-8)
    assert one.edf() == pytest.approx(other.edf())


def test_a_straight_effect_converges_to_a_line(rows):
    noise = np.tile([1.0, -1.0], 250)
    rows = rows.assign(u=np.repeat(rows["u"][:250], 2).to_numpy())
    for slope in (0, 2):
        model = smooth(rows.assign(real=slope * rows["u"] + noise))
        assert model.converged and not model.warnings and model.edf()["u"] == pytest.approx(1, abs=1e-4)


def test_missing_values_duplicates_kept_columns_and_folds(rows):
    gaps = with_gaps(rows)
    model = smooth(gaps, x=["u", "a"], keep_gam_cols=True, nfolds=3, seed=1, lambda_search=True, nlambdas=4)
    assert warned(model, "linear term", '"u"') and model.mse(xval=True) > model.mse()
    assert predicted(model, u=[np.nan], a=[0]) == pytest.approx(predicted(model, u=[gaps["u"].mean()], a=[0]))
    columns = model.transformed_columns()
    np.testing.assert_allclose(
        columns @ pd.Series(model.coef())[columns.columns], model.contributions(gaps)["u"], atol=1e-12
    )
    assert (
        model.cross_validation_models()[0].record.design.effects[-1].knots.tolist() != model.actual_params["knots"][0]
    )
    assert np.isnan(predicted(smooth(gaps, missing_values_handling="Skip"), u=[np.nan]))
    assert smooth(rows, knot_ids=[pd.DataFrame({"k": KNOTS})]).actual_params["knots"] == [KNOTS.tolist()]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"gam_columns": ["colour"]}, "is categorical"),
        ({"gam_columns": []}, "gam_columns must list"),
        ({"bs": [0, 1]}, "bs has 2 value"),
        ({"num_knots": [2]}, "at least 3"),
        ({"gam_columns": [["a", "u"]], "bs": [0]}, "thin plate"),
        ({"knots": [["x", 1]]}, "finite points"),
    ],
)
def test_bad_smooths_are_named(params, message, rows):
    with pytest.raises(lf.LinkfitError, match=message):
        smooth(rows, **params)
