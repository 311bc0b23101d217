"""`model.plot`: each method returns a Matplotlib figure."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.metrics.metrics import Metrics
from linkfit.postestimation.observed import Observed
from linkfit.postestimation.requirements import required_covariance
from linkfit.rating.lift import double_lift
from linkfit.report import row_plots
from linkfit.report.canvas import BLUE, GREY, ORANGE, Figure, canvas, label, rows_canvas, styled
from linkfit.report.effect_plots import effect_figure
from linkfit.report.smooth_plots import PlotOptions, smooth_figure
from linkfit.report.smooth_rows import shown_rows
from linkfit.report.summary import SETS
from linkfit.report.thinning import thinned_points
from linkfit.results import evaluation, tables
from linkfit.results.curves import check_scale, find_smooths, only_term
from linkfit.results.fixed_part import fixed_part
from linkfit.results.groups import groups_of
from linkfit.results.random_effects import find_effect
from linkfit.results.record import Record
from linkfit.results.sources import source_for
from linkfit.terms.smooths.random import RandomSmooth
from linkfit_scorer.errors import StateError
from linkfit_scorer.names import spaced_alike

_MOST_LINES = 60  # A path shows so many of its largest coefficients.
_MOST_GROUPS = 300  # A caterpillar plot is thinned to about so many groups.
_MOST_NAMED_GROUPS = 25  # With more groups than this, their names would overlap.
_NO_PATH = "The model has no path. Set lambda_search, or give several lambdas."


class _Slopes(NamedTuple):
    """The coefficients that a plot has room for."""

    names: list[str]
    values: Array
    rows: list[int]  # These are their rows in the table of coefficients.
    note: str  # It tells the axis's reader if some are left out.


@dataclass(frozen=True)
class Plots:
    record: Record

    @styled
    def standardized_coefficients(self, most: int = 20) -> Figure:
        slopes = self._largest_slopes("standardized_coefficients", most)
        axis_label = f"Effect on the linear predictor{slopes.note}"
        figure, axes = rows_canvas("Standardized coefficients", axis_label, slopes.names)
        colors = [BLUE if value > 0 else ORANGE for value in slopes.values]
        axes.barh(range(len(slopes.names)), slopes.values, color=colors)
        return figure

    @styled
    def coefficients(self, level: float = 0.95, most: int = 20) -> Figure:
        """Draw the largest coefficients with their confidence intervals."""
        critical_value = tables.critical_value(self.record, level)
        slopes = self._largest_slopes("coefficients", most)
        figure, axes = rows_canvas(f"Coefficients, with {level:.0%} intervals", f"Estimate{slopes.note}", slopes.names)
        standard_errors = np.nan_to_num(tables.coefficients(self.record)["std_error"][slopes.rows])
        margins = critical_value * standard_errors
        axes.errorbar(slopes.values, range(len(slopes.names)), xerr=margins, fmt="o", markersize=4)
        return figure

    @styled
    def path(self) -> Figure:
        """Draw the standardized coefficients along the best alpha's lambda path, above the deviances."""
        path = self.record.path
        if path is None:
            raise StateError(_NO_PATH)
        points = np.flatnonzero((path.alphas == path.alphas[path.best]) & (path.lambdas > 0))
        if len(points) < 2:
            raise StateError(_NO_PATH)
        figure, top = canvas("Lambda path", "", "Standardized coefficient", height=4.8)
        top.set_subplotspec(figure.add_gridspec(2, 1)[0])
        bottom = figure.add_subplot(top.get_gridspec()[1], sharex=top)
        log_lambdas = np.log10(path.lambdas[points])
        is_slope = self.record.index.columns > 0
        slopes = np.array([path.vector(point, self.record.index.size)[is_slope] for point in points.tolist()])
        largest = np.argsort(-abs(slopes).max(axis=0))[:_MOST_LINES]
        top.plot(log_lambdas, slopes[:, largest], linewidth=1)
        _draw_deviances(bottom, log_lambdas, path.deviances, points)
        if best_lambda := path.lambdas[path.best]:
            for axes in (top, bottom):
                axes.axvline(np.log10(best_lambda), color=GREY, linestyle="--", linewidth=0.8)
        bottom.set(xlabel="log10 lambda", ylabel="Mean deviance")
        bottom.legend()
        return figure

    @styled
    def scoring_history(self) -> Figure:
        objectives = self.record.tables.get("history", {}).get("objective", [])
        if not len(objectives):
            raise StateError("The model has no scoring history.")
        is_path = "lambda" in self.record.tables["history"]
        figure, axes = canvas("Scoring history", "Lambda, by number" if is_path else "Iteration", "Objective")
        axes.plot(range(1, len(objectives) + 1), objectives, "o-", markersize=3)
        axes.locator_params(axis="x", integer=True)
        return figure

    @styled
    def roc(self, frame: Any = None) -> Figure:
        """Draw the ROC curve of a frame, or by default of the training, validation and cross-validation rows."""
        figure, axes = canvas("ROC curve", "False positive rate", "True positive rate")
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)
        for name, metrics in self._metrics_by_set(frame).items():
            table = metrics.by_threshold()
            false_positive_rates = [0, *(1 - table["specificity"])]
            true_positive_rates = [0, *table["recall"]]
            axes.plot(false_positive_rates, true_positive_rates, label=f"{name}, AUC {metrics['auc']:.3f}")
        axes.legend(loc="lower right")
        return figure

    @styled
    def precision_recall(self, frame: Any = None) -> Figure:
        figure, axes = canvas("Precision and recall", "Recall", "Precision")
        for name, metrics in self._metrics_by_set(frame).items():
            table = metrics.by_threshold()
            axes.step(table["recall"], table["precision"], label=f"{name}, AUCPR {metrics['aucpr']:.3f}")
        axes.set_ylim(0, 1.03)
        axes.legend(loc="lower left")
        return figure

    def smooth(
        self,
        name: str | None = None,
        level: float = 0.95,
        *,
        frame: Any = None,
        scale: str = "link",
        residuals: bool = True,
    ) -> Figure:
        """Draw a smooth with its band, a curve for each level of its `by`, or the contours of a surface.

        The name may be left out if there is one such term. A frame adds a rug of its rows and, unless `residuals` is
        off, their partial residuals. `scale` is "link" or "response", as in `smooth_curve`. A random effect gets the
        plot of `random_effects`, on the link scale and without rows.
        """
        check_scale(scale)
        smooths = only_term(self.record) if name is None else find_smooths(self.record, name)
        effect = smooths[0].effect
        if isinstance(effect, RandomSmooth):
            last_class = f".{self.record.design.classes[-1]}" if self.record.family.has_slopes_by_class else ""
            return self.random_effects(effect.effect_name + last_class, level, group=effect.group)
        rows = {} if frame is None else shown_rows(self.record, smooths, source_for(self.record, frame))
        return smooth_figure(self.record, smooths, rows, PlotOptions(level, scale, residuals))

    @styled
    def random_effects(self, name: str | None = None, level: float = 0.95, *, group: str | None = None) -> Figure:
        """Draw one effect of a group's levels in order, with intervals: a caterpillar plot.

        By default it is the first effect of the first group that has it. `name` may also be just a group's.
        """
        random, name = find_effect(groups_of(self.record), group, name)
        k = random.names.index(name)
        order = np.argsort(random.effects[:, k], kind="stable")
        ranks = thinned_points(np.arange(len(order), dtype=float), random.effects[order, k], _MOST_GROUPS)
        shown = order[ranks]
        title = f"{label(name)} by {label(random.name)}"
        effects = random.effects[shown, k]
        margins = tables.critical_value(self.record, level) * np.sqrt(abs(random.variances[shown, k, k]))
        if len(shown) <= _MOST_NAMED_GROUPS:
            figure, axes = rows_canvas(title, "Random effect", [random.factor.levels[code] for code in shown])
            axes.errorbar(effects, range(len(shown)), xerr=margins, fmt="o", markersize=4)
        else:
            figure, axes = canvas(title, "Group, by rank", "Random effect")
            axes.errorbar(ranks + 1, effects, yerr=margins, fmt=".", markersize=3, elinewidth=0.6, ecolor="#9db9da")
            axes.axhline(0, color=GREY, linewidth=0.8)
        return figure

    def effect(self, column: str, by: str | None = None, level: float = 0.95) -> Figure:
        """Draw a column's marginal means with their limits, and with a line for each value of `by`."""
        required_covariance(fixed_part(self.record), "An effect plot")
        return effect_figure(self.record, [column] if by is None else [column, by], level)

    def calibration(self, frame: Any) -> Figure:
        return row_plots.calibration(self._rows(frame))

    def lift(self, frame: Any) -> Figure:
        return row_plots.lift(self._rows(frame))

    def double_lift(self, other: Any, frame: Any, groups: int = 10) -> Figure:
        """Draw `linkfit.double_lift` of this model, a, and the other, b."""
        rows = [Observed.of(record, source_for(record, frame), []) for record in (self.record, other.record)]
        return row_plots.double_lift(double_lift(rows[0], rows[1], groups))

    def lorenz(self, frame: Any) -> Figure:
        return row_plots.lorenz(self._rows(frame))

    def residuals(self, frame: Any, kind: str = "deviance") -> Figure:
        """`kind` may also be "quantile", here and in `qq`."""
        return row_plots.residuals(self._rows(frame, kind=kind))

    def qq(self, frame: Any, kind: str = "deviance") -> Figure:
        return row_plots.qq(self._rows(frame, kind=kind))

    def actual_vs_expected(self, frame: Any, column: str) -> Figure:
        """Compare the two by the levels or ranges of any column, over bars of exposure."""
        column = spaced_alike(column, self.record.design.derivation.by_column) or column
        return row_plots.actual_vs_expected(self._rows(frame, column), column)

    def _rows(self, frame: Any, *columns: str, kind: str = "deviance") -> Observed:
        return Observed.of(self.record, source_for(self.record, frame), list(columns), kind)

    def _metrics_by_set(self, frame: Any) -> dict[str, Metrics]:
        if frame is None:
            return {SETS[name]: metrics for name, metrics in self.record.metrics.items()}
        source = source_for(self.record, frame)
        return {"given rows": evaluation.evaluate(self.record, source, source.executor(len(source.names)))}

    def _largest_slopes(self, column: str, most: int) -> _Slopes:
        """Take a column of the table of coefficients, for the parametric slopes of the largest standardized size."""
        table = tables.coefficients(self.record)
        design = self.record.design
        parametric = set(compress(design.names[1:], ~design.is_smooth[1:]))
        by_size = np.argsort(-abs(table["standardized_coefficients"]), kind="stable")
        rows = [j for j in by_size if table["names"][j] in parametric and table[column][j]]
        note = f" (the {most} largest of {len(rows):,}, standardized)" if len(rows) > most else ""
        rows = _with_bands_in_order(self.record, table["names"], rows[:most])
        if not rows:
            raise StateError("The model has no coefficients besides its intercept and smooths.")
        names = [table["names"][j] + (f" ({table['class'][j]})" if "class" in table else "") for j in rows]
        return _Slopes(names, table[column][rows], rows, note)


def _with_bands_in_order(record: Record, names: list[str], rows: list[int]) -> list[int]:
    """Keep the levels of a derived factor together and in their order, at the place of the first that is listed."""
    design = record.design
    of_effects = [
        effect for effect in design.effects if not design.derivation.by_column.keys().isdisjoint(effect.columns)
    ]
    effect_of = {name: effect for effect in of_effects for name in effect.names}
    groups: dict[object, list[int]] = {}
    for row in rows:
        groups.setdefault(effect_of.get(names[row], row), []).append(row)
    return [row for group in groups.values() for row in sorted(group)]


def _draw_deviances(axes: Any, log_lambdas: Array, deviances: dict[str, Array], points: Array) -> None:
    """Draw a line for each set of rows. That of cross-validation has a band of one standard error."""
    for name, title in SETS.items():
        if name not in deviances:
            continue
        mean = deviances[name][points]
        (line,) = axes.plot(log_lambdas, mean, label=title)
        if name == "xval":
            error = deviances["xval_se"][points]
            axes.fill_between(log_lambdas, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
