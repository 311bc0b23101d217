"""The HTML report: one page for a reviewer to read from the top, and to sign. Its figures are embedded images."""

import base64
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from linkfit.data.source import Source
from linkfit.parameters import PARAMS
from linkfit.postestimation.influence import influence, most_influential
from linkfit.progress import recording_warnings, report
from linkfit.report import row_plots, summary
from linkfit.report.canvas import as_svg
from linkfit.report.formatting import Unlike
from linkfit.report.given_rows import GivenRows
from linkfit.report.notebook import templates
from linkfit.report.plots import Plots
from linkfit.report.summary import Section
from linkfit.report.term_sections import Plot, TermSection, TermSections, compared_columns
from linkfit.results.basis_check import basis_check
from linkfit.results.record import Record, Table
from linkfit.results.tables import with_row_numbers
from linkfit_scorer import __version__
from linkfit_scorer.errors import DataError, LimitError, StateError, UnsupportedError

_MOST_COEFFICIENTS = 500
_MOST_INFLUENTIAL = 10
_LONGEST_VALUE = 200  # A parameter's value is cut to so many characters.
_SHOWN_APART = ("Formula", "Rows used", "Left out", "Imputed")  # of the summary's facts


class Image(NamedTuple):
    title: str
    svg: str  # in base 64


def page(record: Record, source: Source | None) -> str:
    """With a source, the report also has the metrics and plots of those rows."""
    rows = None if source is None else GivenRows(record, source, compared_columns(record))
    facts = summary.facts(record)
    plots = Plots(record)
    terms = TermSections(record, rows)
    sections = list(terms)
    content = {
        "title": summary.TITLES[record.algorithm],
        "model_id": record.model_id,
        "version": __version__,
        "formula": facts["Formula"],
        "facts": {name: value for name, value in facts.items() if name not in _SHOWN_APART},
        "data": _data(record, facts),
        "warnings": record.warnings,
        "performance": _performance(record, rows),
        "curves": _drawn([plots.roc, plots.precision_recall] if record.metrics else []),
        "terms": list(_with_images(sections)),
        "test_kinds": {test.kind for section in sections for test in section.tests},
        "is_separated": record.is_separated,
        "terms_left_out": terms.left_out,
        "rows_title": rows and rows.title,
        "calibration": _drawn(_calibration_plots(record, rows)),
        "residuals": _drawn(
            [partial(draw, rows.observed) for draw in (row_plots.residuals, row_plots.qq)] if rows else []
        ),
        "checks": [*_knots(record, rows), _influential_rows(record, rows)],
        "details": list(_details(record)),
        "fit_figures": _drawn(_fit_plots(record, plots)),
    }
    return templates().get_template("report.html").render(content)


def _data(record: Record, facts: dict[str, str]) -> dict[str, str]:
    if "Rows used" not in facts:
        return {"Rows used": "none, since the model was made from another"}
    return {name: facts.get(name, "nothing") for name in _SHOWN_APART[1:]}


def _performance(record: Record, rows: GivenRows | None) -> Section | None:
    """What was measured on other rows than the training ones comes first."""
    by_set = {summary.SETS[name]: record.metrics[name] for name in ("valid", "xval") if name in record.metrics}
    if rows and not rows.are_training_rows:
        by_set["given rows"] = rows.metrics
    caution = "" if by_set else "No rows were held out, so these figures flatter the model. Use a validation_frame."
    if "train" in record.metrics:
        by_set[summary.SETS["train"]] = record.metrics["train"]
    if not by_set:
        return None
    _, table, note = summary.metrics_section(record, by_set)
    return Section("Performance", table, caution or note)


def _with_images(sections: list[TermSection]) -> Iterator[tuple[TermSection, list[Image]]]:
    for number, section in enumerate(sections):
        report("Drawing the terms", number / len(sections))
        yield section, _drawn(section.plots)


def _calibration_plots(record: Record, rows: GivenRows | None) -> list[Plot]:
    if rows is None:
        return []
    of_one_mean = [] if len(record.design.classes) > 2 else [row_plots.lift, row_plots.lorenz]
    return [partial(draw, rows.observed) for draw in (row_plots.calibration, *of_one_mean)]


def _knots(record: Record, rows: GivenRows | None) -> Iterator[Section]:
    """On other rows than the training ones, the fit's own errors would pass for a lack of knots."""
    if rows and rows.are_training_rows and record.design.curves and "smooths" in record.tables:
        note = "A small p-value shows a pattern that more knots could follow."
        yield Section("Knots", basis_check(record, rows.source), note)


def _influential_rows(record: Record, rows: GivenRows | None) -> Section:
    title = "Influential rows"
    if rows is None or not rows.are_training_rows:
        return Section(title, {}, "They are listed when the report is given the training rows.")
    try:
        with recording_warnings(aloud=False):  # The page has the fit's warnings already.
            table = most_influential(with_row_numbers(influence(record, rows.opened, with_fit=True)), _MOST_INFLUENTIAL)
    except (UnsupportedError, StateError, LimitError) as error:
        return Section(title, {}, f"None are listed, since {error}")
    note = "These have the greatest Cook's distances, of which one near 1 is large. Rows count from 1."
    return Section(title, table, note)


def _fit_plots(record: Record, plots: Plots) -> list[Plot]:
    history: list[Plot] = [] if record.facts.get("outcome") == "converged" else [plots.scoring_history]
    return [plots.standardized_coefficients, plots.path, *history]


def _details(record: Record) -> Iterator[Section]:
    yield from summary.model_sections(record, _MOST_COEFFICIENTS)
    if "data" in record.tables:
        described = {name: Unlike(values) for name, values in record.tables["data"].items()}
        yield Section("Training data", described, "This describes the rows that were used.")
    yield Section("Parameters", _parameters(record), "All others have their defaults.")


def _parameters(record: Record) -> Table:
    fields = PARAMS[record.algorithm].model_fields
    chosen = {name: value for name, value in record.actual.items() if name in fields and value != fields[name].default}
    parameters = record.given | chosen
    return {
        "parameter": list(parameters),
        "value": [_shortened(str(value)) for value in parameters.values()],
        "source": ["given" if record.given.get(name) is not None else "chosen" for name in parameters],
    }


def _shortened(text: str) -> str:
    return text if len(text) < _LONGEST_VALUE else text[:_LONGEST_VALUE] + "..."


def _drawn(plots: Iterable[Plot]) -> list[Image]:
    """A plot that does not suit the model raises, and is skipped."""
    images = []
    for plot in plots:
        with suppress(StateError, UnsupportedError, LimitError, DataError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = plot()
            title = figure.get_suptitle() or figure.axes[0].get_title("left")
            images.append(Image(title, base64.b64encode(as_svg(figure)).decode()))
    return images
