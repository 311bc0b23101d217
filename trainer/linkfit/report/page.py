"""The HTML report, and a model's table in a notebook. Jinja escapes all text, and figures are embedded images."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain, groupby
from typing import Any

import jinja2

from linkfit.data.source import Source
from linkfit.design.design import Design
from linkfit.metrics.metrics import Metrics
from linkfit.parameters import PARAMS
from linkfit.report import summary
from linkfit.report.summary import Section
from linkfit.results import evaluation
from linkfit.results.basis_check import basis_check
from linkfit.results.groups import groups_of
from linkfit.results.record import Record
from linkfit.results.sources import sparse_inputs
from linkfit.terms.smooths.effects import Smooth
from linkfit_scorer import __version__
from linkfit_scorer.errors import StateError, UnsupportedError

_MOST_COEFFICIENTS = 500
_MOST_NOTEBOOK_COEFFICIENTS = 40
_MOST_PANELS = 6  # A page has so many plots of random effects, or of predictors.
_MOST_SMOOTHS = 12
_WIDE_MODEL = 1000  # With so many predictors, a few panels would say little, so there are none.
_LONGEST_VALUE = 200  # A parameter's value is cut to so many characters.

Plot = Callable[[], Any]  # It draws a figure when it is called.


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals |= {"cell": summary.cell, "is_text": summary.is_text, "zip": zip}
    return environment


def fragment(record: Record) -> str:
    """Render the summary as a notebook shows it."""
    template = _templates().get_template("notebook.html")
    return template.render(
        title=summary.TITLES[record.algorithm],
        facts=summary.facts(record),
        sections=summary.sections(record, _MOST_NOTEBOOK_COEFFICIENTS),
        warnings=record.warnings,
    )


def page(record: Record, source: Source | None) -> str:
    """Render the whole report. With a source, it also has the metrics and plots of those rows."""
    source_metrics = {}
    if source is not None:
        source_metrics["given rows"] = evaluation.evaluate(record, source, source.executor(len(source.names)))
    knots = _basis_check(record, source, source_metrics.get("given rows"))
    template = _templates().get_template("report.html")
    return template.render(
        title=summary.TITLES[record.algorithm],
        model_id=record.model_id,
        version=__version__,
        facts=summary.facts(record),
        warnings=record.warnings,
        sections=[*summary.sections(record, _MOST_COEFFICIENTS, source_metrics), *knots],
        model_figures=list(_drawn(_model_plots(record, source))),
        row_figures=[] if source is None else list(_drawn(_row_plots(record, source))),
        appendix=list(_appendix(record)),
    )


def _appendix(record: Record) -> Iterator[Section]:
    if "data" in record.tables:
        yield Section("Training data", record.tables["data"])
    fields = PARAMS[record.algorithm].model_fields
    chosen = {name: value for name, value in record.actual.items() if name in fields and value != fields[name].default}
    parameters = record.given | chosen
    table = {
        "parameter": list(parameters),
        "value": [_shortened(str(value)) for value in parameters.values()],
        "source": ["given" if record.given.get(name) is not None else "chosen" for name in parameters],
    }
    yield Section("Parameters", table, "All others have their defaults.")


def _shortened(text: str) -> str:
    return text if len(text) < _LONGEST_VALUE else text[:_LONGEST_VALUE] + "..."


def _curves_by_term(record: Record) -> list[list[Smooth]]:
    return [list(smooths) for _, smooths in groupby(record.design.curves, lambda smooth: smooth.effect)]


def _basis_check(record: Record, source: Source | None, metrics: Metrics | None) -> Iterator[Section]:
    """On other rows than the training ones, the fit's own errors would pass for a lack of knots."""
    trained = record.metrics.get("train")
    if not (source and metrics and trained and record.design.curves and "smooths" in record.tables):
        return
    if math.isclose(metrics["residual_deviance"], trained["residual_deviance"], rel_tol=1e-6):
        yield Section(
            "Knots", basis_check(record, source), "A small p-value shows a pattern that more knots could follow."
        )


def _model_plots(record: Record, source: Source | None) -> Iterator[Plot]:
    from linkfit.report.plots import Plots
    from linkfit.report.smooth_plots import PlotOptions, smooth_figure
    from linkfit.report.smooth_rows import shown_rows

    plots = Plots(record)
    by_term = _curves_by_term(record)[:_MOST_SMOOTHS]
    rows = shown_rows(record, list(chain.from_iterable(by_term)), source) if by_term and source else {}
    for smooths in by_term:
        yield partial(smooth_figure, record, smooths, rows, PlotOptions())
    for group in groups_of(record):
        for name in group.names[:_MOST_PANELS]:
            yield partial(plots.random_effects, name, group=group.name)
    yield from (plots.coefficients, plots.standardized_coefficients, plots.path)
    if record.metrics:
        yield from (plots.roc, plots.precision_recall)
    if record.facts.get("outcome") != "converged":
        yield plots.scoring_history


def _row_plots(record: Record, source: Source) -> Iterator[Plot]:
    from linkfit.report import row_plots
    from linkfit.report.observed import Observed

    columns = _strongest_predictors(record)
    rows = Observed.of(record, source, columns)
    yield partial(row_plots.calibration, rows)
    if len(record.design.classes) > 2:
        return
    yield partial(row_plots.lift, rows)
    yield partial(row_plots.lorenz, rows)
    if not record.design.classes:
        yield partial(row_plots.residuals, rows)
        yield partial(row_plots.qq, rows)
    for name in columns:
        yield partial(row_plots.actual_vs_expected, rows, name)


def _strongest_predictors(record: Record) -> list[str]:
    """Pick the columns whose effects have the largest coefficients, leaving out sparse ones."""
    design = record.design
    strengths = []
    for effect, span in zip(design.effects, design.spans, strict=True):
        strengths.append((abs(record.beta[span]).max(), effect.columns))
    ranked = dict.fromkeys(name for _, columns in sorted(strengths, reverse=True) for name in _plotted(design, columns))
    if len(ranked) >= _WIDE_MODEL:
        return []
    sparse_columns = set(sparse_inputs(record))
    return [name for name in ranked if name not in sparse_columns][:_MOST_PANELS]


def _plotted(design: Design, columns: tuple[str, ...]) -> Iterator[str]:
    """Bands and other derived factors are plotted by their levels, and derived numbers by their raw columns."""
    for name in columns:
        derived = design.derivation.by_column.get(name)
        yield from derived.sources if derived and not derived.levels else [name]


def _drawn(plots: Iterator[Plot]) -> Iterator[tuple[str, str]]:
    """Yield the title and the SVG, in base 64, of each plot that suits the model. The others raise, and are skipped."""
    for plot in plots:
        with suppress(StateError, UnsupportedError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = plot()
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
            title = figure.get_suptitle() or figure.axes[0].get_title("left")
            yield title, base64.b64encode(image.getvalue()).decode()
