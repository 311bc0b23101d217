import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import linkfit as lf
from linkfit.data.source import Source
from linkfit.postestimation.observed import Observed
from linkfit.report.row_plots import actual_vs_expected
from tests.support.tables import fit, mixed, one_of_each, with_gaps

HOSTILE = "<img src=x onerror=alert(1)>$\\frac$"

# The page allows no script, so a frame around it takes the measurements.
_MEASURE = """<iframe src="report.html" style="width: %dpx; border: 0" onload="
  const page = this.contentDocument, images = [...page.images];
  document.body.textContent = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: images.map((image) => image.src.startsWith('data:') && image.naturalWidth > 0),
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
    text: page.body.innerText,
  })"></iframe>"""


@pytest.fixture(scope="module")
def models():
    rows = mixed()
    return one_of_each(rows) | {"path": fit(rows, "grade", lambda_search=True, nlambdas=8, nfolds=2, seed=1)}


def in_browser(folder, width):
    (folder / "frame.html").write_text(_MEASURE % width)
    quiet = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
    flags = [
        *quiet.split(),
        "--disable-sync",
        "--allow-file-access-from-files",
        f"--user-data-dir={folder}/profile",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    done = subprocess.run(
        ["chromium", *flags, "--dump-dom", (folder / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    return json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout, re.DOTALL)[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("glm", "Coefficients"),
        ("gam", "Smooths"),
        ("anova", "Type III"),
        ("hglm", "Random effects"),
        ("path", "cross-validation"),
    ],
)
def test_a_report_renders_wide_and_narrow_with_no_network(name, heading, models, rows, tmp_path):
    models[name].report(tmp_path / "report.html", rows)
    for width in (1200, 360):
        page = in_browser(tmp_path, width)
        assert heading in page["text"] and page["overflow"] == page["requests"] == 0
        assert len(page["drawn"]) >= 3 and all(page["drawn"])


def headings(page):
    return re.findall("<h[23]>(.*?)</h[23]>", page)


def test_a_report_reads_from_the_data_to_the_terms_to_the_checks():
    rows = with_gaps(mixed())
    model = lf.fit("count ~ log(u) + colour * size", rows, family="poisson", validation_frame=mixed(seed=1))
    page = model.report(frame=rows)
    assert headings(page)[:13] == [
        *("Model", "Data", "Warnings", "Performance", "Terms", "log(u)", "colour", "size", "colour:size"),
        *("Calibration, on the training rows", "Residuals, on the training rows", "Influential rows", "Review"),
    ]
    assert "count ~ log(u) + colour * size" in page and page.index(">validation<") < page.index(">training<")
    assert "30 rows in which u is missing; 36 rows in which colour is missing" in page
    for columns in ("u", "colour", "size", "colour:size"):
        assert f'alt="Effect of {columns}"' in page and f'alt="Actual and expected by {columns}"' in page
    assert f"Wald χ² = {model.wald_test('colour:size')['statistic'][0]:.2f} on 2 df" in page
    first_listed = re.search(r"Influential rows.*?<td.*?>(\d+)<", page, re.DOTALL)[1]
    assert int(first_listed) == model.influence(rows)["cooks_distance"].idxmax() + 1


def test_a_report_says_whether_any_rows_were_held_out(rows):
    model = fit(rows, x=["a"], lambda_=0.01)
    assert "No rows were held out" in model.report()
    page = model.report(frame=mixed(seed=1))
    assert "No rows were held out" not in page and "Calibration, on the given rows" in page
    assert 'alt="Effect of a"' in page and "There are no tests" in page


def test_a_separated_models_report_tests_by_refitting(rows):
    rows["flag"] |= rows["colour"] == "red"
    model = lf.fit("flag ~ colour", rows, family="binomial")
    assert f"drop1 χ² = {model.drop1(rows)['statistic'][0]:.2f}" in model.report(frame=rows)


def test_a_report_says_that_errors_are_clustered_and_shows_no_wald_test_under_separation(rows):
    rows["flag"] |= rows["colour"] == "red"
    page = lf.fit("flag ~ colour", rows, family="binomial", cluster_column="group").report()
    assert page.index("clustered by group") < page.index("<h2>Data") and "χ²" not in page


def test_an_effect_plot_shows_the_marginal_means(rows):
    model = lf.fit("count ~ poly(a, 2) * size + colour", rows, family="poisson")
    axes = model.plot.effect("colour").axes[0]
    means = model.marginal_means("colour")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), means["estimate"])
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 1], means[["lower", "upper"]])
    x, y = model.plot.effect("a", by="size").axes[0].lines[1].get_data()
    np.testing.assert_allclose(y, model.marginal_means("a", at={"a": x, "size": "small"})["estimate"])
    assert (x[0], x[-1]) == (rows["a"].min(), rows["a"].max())


def test_actual_and_expected_are_compared_in_the_cells_of_an_interaction(rows):
    observed = Observed.of(fit(rows).record, Source(rows), ["colour", "size"], "quantile")
    _, lines = actual_vs_expected(observed, "colour", "size").axes
    np.testing.assert_allclose(lines.lines[0].get_ydata(), rows.groupby(["colour", "size"])["real"].mean())


def test_users_text_is_escaped_in_reports_and_notebooks(rows):
    rows = rows.rename(columns={"a": HOSTILE, "flag": HOSTILE + "y"})
    rows["colour"] += HOSTILE
    rows[HOSTILE + "c"] = 1
    model = fit(
        rows,
        HOSTILE + "y",
        [HOSTILE, "colour", HOSTILE + "c"],
        family="binomial",
        compute_p_values=True,
        model_id=HOSTILE,
    )
    for page in (model.report(frame=rows), model._repr_html_()):
        assert "<img src=x" not in page and "&lt;img src=x" in page and "same value" in page


def test_the_bars_are_the_standardized_coefficients(models):
    glm = models["glm"]
    bars = glm.plot.standardized_coefficients().axes[0].patches
    slopes = list(glm.coef_norm().values())[1:]
    assert sorted(bar.get_width() for bar in bars) == sorted(slopes)


def test_the_roc_and_the_smooth_show_the_models_numbers(models):
    gam = models["gam"]
    x, y = gam.plot.roc().axes[0].lines[1].get_data()
    assert np.trapezoid(y, x) == pytest.approx(gam.auc(), abs=1e-3)
    np.testing.assert_allclose(gam.plot.smooth("u").axes[0].lines[0].get_ydata(), gam.smooth_curve("u")["effect"])


def test_the_caterpillar_plot_shows_the_random_effects_in_order(models):
    hglm = models["hglm"]
    shown = hglm.plot.random_effects().axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(shown, sorted(effects["Intercept"] for effects in hglm.coefs_random().values()))


def test_plots_of_rows_show_their_exposure_rates_and_residuals(models, rows):
    glm = models["glm"]
    bars, lines = glm.plot.actual_vs_expected(rows, "grade").axes
    exposure = np.exp(rows["exposure"]).groupby(rows["grade"]).sum()
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], exposure)
    np.testing.assert_allclose(lines.lines[0].get_ydata(), rows.groupby("grade")["count"].sum() / exposure)
    quantiles = glm.plot.qq(rows).axes[0].collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(quantiles, np.sort(glm.residuals(rows)))


def test_the_path_and_the_history_show_the_models_numbers(models):
    deviances = models["path"].plot.path().axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(deviances, models["path"].regularization_path()["deviance_xval"])
    objectives = models["glm"].plot.scoring_history().axes[0].lines[0].get_ydata()
    assert objectives.tolist() == models["glm"].scoring_history()["objective"].tolist()


def test_a_figure_shows_in_a_notebook(models, rows):
    plots = models["glm"].plot
    for plot in (plots.calibration, plots.lift, plots.lorenz, plots.residuals, models["gam"].plot.precision_recall):
        assert plot(rows)._repr_png_().startswith(b"\x89PNG")


def test_a_plot_that_does_not_suit_the_model_is_refused(models):
    plots = models["glm"].plot
    for plot in (plots.path, plots.roc, plots.random_effects):
        with pytest.raises(lf.LinkfitError):
            plot()
