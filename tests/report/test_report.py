import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import linkfit as lf
from tests.support.tables import fit, mixed, one_of_each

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
