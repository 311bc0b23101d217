"""The HTML report, and a model's table in a notebook. Jinja escapes all text, and figures are embedded images."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import jinja2

from linkfit.data.source import Source
from linkfit.parameters import PARAMS
from linkfit.report import summary
from linkfit.report.summary import Section
from linkfit.results import scoring
from linkfit.results.record import Record
from linkfit_scorer import __version__
from linkfit_scorer.errors import StateError, UnsupportedError

_MOST_COEFFICIENTS = 500
_MOST_PANELS = 6  # of one kind, such as smooths
_LONGEST_VALUE = 200


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals |= {"cell": summary.cell, "is_text": summary.is_text, "zip": zip}
    return environment


def fragment(record: Record) -> str:
    parts = {"facts": summary.facts(record), "sections": summary.sections(record, 40), "warnings": record.warnings}
    return _templates().get_template("notebook.html").render(title=summary.TITLES[record.algorithm], **parts)


def page(record: Record, source: Source | None) -> str:
    given = (
        {} if source is None else {"given rows": scoring.evaluate(record, source, source.executor(len(source.names)))}
    )
    return (
        _templates()
        .get_template("report.html")
        .render(
            title=summary.TITLES[record.algorithm],
            model_id=record.model_id,
            version=__version__,
            facts=summary.facts(record),
            warnings=record.warnings,
            sections=summary.sections(record, _MOST_COEFFICIENTS, given),
            model_figures=list(_drawn(_model_plots(record))),
            row_figures=[] if source is None else list(_drawn(_row_plots(record, source))),
            appendix=list(_appendix(record)),
        )
    )


def _appendix(record: Record) -> Iterator[Section]:
    if "data" in record.tables:
        yield Section("Training data", record.tables["data"])
    fields = PARAMS[record.algorithm].model_fields
    chosen = {name: value for name, value in record.actual.items() if name in fields and value != fields[name].default}
    values = {name: str(value) for name, value in (record.given | chosen).items()}
    table = {
        "parameter": list(values),
        "value": [
            value if len(value) < _LONGEST_VALUE else value[:_LONGEST_VALUE] + "..." for value in values.values()
        ],
        "source": ["given" if record.given.get(name) is not None else "chosen" for name in values],
    }
    yield Section("Parameters", table, "All others have their defaults.")


def _model_plots(record: Record) -> Iterator[Callable[[], Any]]:
    from linkfit.report.plots import Plots

    plots = Plots(record)
    yield from (partial(plots.smooth, smooth.name) for smooth, _ in list(record.design.smooths())[: 2 * _MOST_PANELS])
    yield from (
        partial(plots.random_effects, name) for name in (record.random.names[:_MOST_PANELS] if record.random else ())
    )
    yield from (plots.coefficients, plots.standardized_coefficients, plots.path)
    if record.metrics:
        yield from (plots.roc, plots.precision_recall)
    if record.facts.get("outcome") != "converged":
        yield plots.scoring_history


def _row_plots(record: Record, source: Source) -> Iterator[Callable[[], Any]]:
    from linkfit.report import row_plots
    from linkfit.report.observed import Observed

    design = record.design
    sizes = [
        (abs(record.beta[span]).max(), effect.columns)
        for effect, span in zip(design.effects, design.spans, strict=True)
    ]
    ranked = dict.fromkeys(name for _, columns in sorted(sizes, reverse=True) for name in columns)
    columns = (
        [name for name in ranked if name not in set(scoring.sparse_inputs(record))][:_MOST_PANELS]
        if len(ranked) < 1000
        else []
    )
    rows = Observed.of(record, source, columns)
    yield partial(row_plots.calibration, rows)
    if len(design.classes) <= 2:
        yield from (partial(plot, rows) for plot in (row_plots.lift, row_plots.lorenz))
        yield from (partial(plot, rows) for plot in (row_plots.residuals, row_plots.qq) if not design.classes)
        yield from (partial(row_plots.actual_vs_expected, rows, name) for name in columns)


def _drawn(plots: Iterator[Callable[[], Any]]) -> Iterator[tuple[str, str]]:
    """The title and image of each plot that suits the model."""
    for plot in plots:
        with suppress(StateError, UnsupportedError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure, image = plot(), io.BytesIO()
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
            yield figure.axes[0].get_title("left"), base64.b64encode(image.getvalue()).decode()
