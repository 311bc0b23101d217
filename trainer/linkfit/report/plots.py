"""`model.plot`: each method returns a Matplotlib figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.metrics.metrics import Metrics
from linkfit.report import row_plots
from linkfit.report.canvas import BLUE, GREY, ORANGE, Figure, canvas, label, rows_canvas, styled
from linkfit.report.observed import Observed
from linkfit.report.summary import SETS
from linkfit.report.thinning import thinned_points
from linkfit.results import scoring, tables
from linkfit.results.record import Record
from linkfit.results.sources import source_for
from linkfit_scorer.errors import ParameterError, StateError
from linkfit_scorer.names import quote, suggestion

_MOST_LINES = 60
_MOST_GROUPS = 300


@dataclass(frozen=True)
class Plots:
    record: Record

    @styled
    def standardized_coefficients(self, most: int = 20) -> Figure:
        names, values, _, note = self._largest("standardized_coefficients", most)
        figure, axes = rows_canvas("Standardized coefficients", f"Effect on the linear predictor{note}", names)
        axes.barh(range(len(names)), values, color=[BLUE if value > 0 else ORANGE for value in values])
        return figure

    @styled
    def coefficients(self, level: float = 0.95, most: int = 20) -> Figure:
        """With their confidence intervals."""
        width = tables.critical_value(self.record, level)
        names, values, rows, note = self._largest("coefficients", most)
        figure, axes = rows_canvas(f"Coefficients, with {level:.0%} intervals", f"Estimate{note}", names)
        errors = width * np.nan_to_num(tables.coefficients(self.record)["std_error"][rows])
        axes.errorbar(values, range(len(names)), xerr=errors, fmt="o", markersize=4)
        return figure

    @styled
    def path(self) -> Figure:
        """Standardized coefficients along the lambda path, above the held-out deviance."""
        record, path = self.record, self.record.path
        if (
            path is None
            or len(points := np.flatnonzero((path.alphas == path.alphas[path.best]) & (path.lambdas > 0))) < 2
        ):
            raise StateError("The model has no path. Set lambda_search, or give several lambdas.")
        figure, top = canvas("Lambda path", "", "Standardized coefficient", height=4.8)
        top.set_subplotspec(figure.add_gridspec(2, 1)[0])
        bottom, x = figure.add_subplot(top.get_gridspec()[1], sharex=top), np.log10(path.lambdas[points])
        slopes = np.array(
            [path.vector(point, record.index.size)[record.index.columns > 0] for point in points.tolist()]
        )
        top.plot(x, slopes[:, np.argsort(-abs(slopes).max(axis=0))[:_MOST_LINES]], linewidth=1)
        for name, shown in SETS.items():
            if name in path.deviances:
                (line,) = bottom.plot(x, mean := path.deviances[name][points], label=shown)
                if name == "xval":
                    error = path.deviances["xval_se"][points]
                    bottom.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
        for axes in (top, bottom) if path.lambdas[path.best] else ():
            axes.axvline(np.log10(path.lambdas[path.best]), color=GREY, linestyle="--", linewidth=0.8)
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
        """Of the model's own sets of rows, or of a frame."""
        figure, axes = canvas("ROC curve", "False positive rate", "True positive rate")
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)
        for name, metrics in self._sets(frame).items():
            table = metrics.by_threshold()
            axes.plot(
                [0, *(1 - table["specificity"])], [0, *table["recall"]], label=f"{name}, AUC {metrics['auc']:.3f}"
            )
        axes.legend(loc="lower right")
        return figure

    @styled
    def precision_recall(self, frame: Any = None) -> Figure:
        figure, axes = canvas("Precision and recall", "Recall", "Precision")
        for name, metrics in self._sets(frame).items():
            table = metrics.by_threshold()
            axes.step(table["recall"], table["precision"], label=f"{name}, AUCPR {metrics['aucpr']:.3f}")
        axes.set_ylim(0, 1.03)
        axes.legend(loc="lower left")
        return figure

    @styled
    def smooth(self, name: str, level: float = 0.95) -> Figure:
        """A smooth of one column with its band, or the contours of a smooth of two."""
        smooth, curve = tables.find_smooth(self.record, name)[0], tables.curve(self.record, name, None, 200, level)
        if len(smooth.columns) > 2:
            raise StateError("A smooth of more than two columns cannot be drawn. smooth_curve gives its values.")
        x = list(curve.values())[: len(smooth.columns)]
        figure, axes = canvas(
            f"Smooth of {label(name)}", label(smooth.columns[0]), label(smooth.columns[1]) if len(x) > 1 else "Effect"
        )
        classes = curve.get("class", np.full(len(x[0]), ""))
        if len(x) > 1:  # of the last class, if there are several
            own, reach = classes == classes[-1], abs(curve["effect"]).max() or 1.0
            figure.colorbar(
                axes.tricontourf(
                    x[0][own], x[1][own], curve["effect"][own], 14, cmap="RdBu_r", vmin=-reach, vmax=reach
                ),
                label=f"Effect {label(classes[-1])}",
            )
            axes.plot(*smooth.knots.T, "k.", markersize=3)
            return figure
        for one in dict.fromkeys(classes):
            own = classes == one
            (line,) = axes.plot(x[0][own], curve["effect"][own], label=f" {label(one)}")
            axes.fill_between(
                x[0][own], curve["lower"][own], curve["upper"][own], color=line.get_color(), alpha=0.2, linewidth=0
            )
        axes.plot(
            smooth.knots.ravel(),
            np.zeros(len(smooth.knots)),
            "|",
            color=GREY,
            transform=axes.get_xaxis_transform(),
            markersize=12,
        )
        if classes[0]:
            axes.legend()
        return figure

    @styled
    def random_effects(self, name: str | None = None, level: float = 0.95) -> Figure:
        """The groups' effects in order, with intervals: a caterpillar plot."""
        random = self.record.random
        if random is None:
            raise StateError("Only a hierarchical model has random effects.")
        name = name or random.names[0]
        if name not in random.names:
            raise ParameterError(f"There is no random effect {quote(name)}. {suggestion(name, random.names)}")
        k = random.names.index(name)
        order = np.argsort(random.effects[:, k], kind="stable")
        ranks = thinned_points(np.arange(len(order), dtype=float), random.effects[order, k], _MOST_GROUPS)
        shown, title = order[ranks], f"{label(name)} by {label(random.group.name)}"
        effects, errors = (
            random.effects[shown, k],
            tables.critical_value(self.record, level) * np.sqrt(abs(random.variances[shown, k, k])),
        )
        if len(shown) <= 25:
            figure, axes = rows_canvas(title, "Random effect", [random.group.levels[group] for group in shown])
            axes.errorbar(effects, range(len(shown)), xerr=errors, fmt="o", markersize=4)
        else:
            figure, axes = canvas(title, "Group, by rank", "Random effect")
            axes.errorbar(ranks + 1, effects, yerr=errors, fmt=".", markersize=3, elinewidth=0.6, ecolor="#9db9da")
            axes.axhline(0, color=GREY, linewidth=0.8)
        return figure

    def calibration(self, frame: Any) -> Figure:
        return row_plots.calibration(self._rows(frame))

    def lift(self, frame: Any) -> Figure:
        return row_plots.lift(self._rows(frame))

    def lorenz(self, frame: Any) -> Figure:
        return row_plots.lorenz(self._rows(frame))

    def residuals(self, frame: Any) -> Figure:
        return row_plots.residuals(self._rows(frame))

    def qq(self, frame: Any) -> Figure:
        return row_plots.qq(self._rows(frame))

    def actual_vs_expected(self, frame: Any, column: str) -> Figure:
        """By the levels or ranges of any column, over bars of exposure."""
        return row_plots.actual_vs_expected(self._rows(frame, column), column)

    def _rows(self, frame: Any, *columns: str) -> Observed:
        return Observed.of(self.record, source_for(self.record, frame), list(columns))

    def _sets(self, frame: Any) -> dict[str, Metrics]:
        if frame is None:
            return {SETS[name]: metrics for name, metrics in self.record.metrics.items()}
        source = source_for(self.record, frame)
        return {"given rows": scoring.evaluate(self.record, source, source.executor(len(source.names)))}

    def _largest(self, column: str, most: int) -> tuple[list[str], Any, Any, str]:
        """Of the parametric slopes, by standardized size; and a note for the axis, if some are left out."""
        table, design = tables.coefficients(self.record), self.record.design
        slopes = set(design.names[1:]) - {name for smooth, _ in design.smooths() for name in smooth.names}
        rows = [
            j
            for j in np.argsort(-abs(table["standardized_coefficients"]), kind="stable")
            if table["names"][j] in slopes and table[column][j]
        ]
        note = f" (the {most} largest of {len(rows):,}, standardized)" if len(rows) > most else ""
        rows = rows[:most]
        if not rows:
            raise StateError("The model has no coefficients besides its intercept and smooths.")
        names = [table["names"][j] + (f" ({table['class'][j]})" if "class" in table else "") for j in rows]
        return names, table[column][rows], rows, note
