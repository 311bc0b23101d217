"""Figures of smooths: curves with bands, and the contours of surfaces."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.report.canvas import GREY, Figure, canvas, label, panels, styled
from linkfit.report.smooth_rows import ShownRows, axis_columns
from linkfit.results.curves import CURVE_POINTS, Curves, curve_of, grid
from linkfit.results.record import Record, Table
from linkfit.terms.smooths.effects import CurveEffect, Smooth
from linkfit.terms.smooths.varying import VaryingCurve
from linkfit_scorer.errors import StateError
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.model.evaluator import tabulated

_POINTS_PER_AXIS = 40  # of a surface
_CONTOUR_LEVELS = 14
_SLICES = (0.125, 0.375, 0.625, 0.875)  # the quantiles of a third covariate's knots at which its surface is drawn
_MOST_BANDS = 7  # With more curves than colours, bands and a legend would only hide them.
_MOST_PANELS = 16
_FENCE = 3  # interquartile ranges beyond the quartiles
_TOO_FAR = 0.1  # from the nearest row, as a share of the axes, as in mgcv
_ENDS = ("effect", "lower", "upper")


class PlotOptions(NamedTuple):
    level: float = 0.95
    scale: str = "link"
    has_residuals: bool = True


@styled
def smooth_figure(
    record: Record, smooths: list[Smooth], rows: Mapping[Smooth, ShownRows], options: PlotOptions
) -> Figure:
    """The smooths are those of one term."""
    curve = curve_of(smooths[0])
    if len(curve.covariates) > 3:
        raise StateError("A smooth of more than three columns cannot be drawn. smooth_curve gives its values.")
    drawing = _Drawing(Curves.of(record, options.level, options.scale), smooths, rows, options)
    return drawing.curves() if len(curve.covariates) == 1 else drawing.surfaces()


@dataclass(frozen=True)
class _Drawing:
    tables: Curves
    smooths: list[Smooth]
    rows: Mapping[Smooth, ShownRows]
    options: PlotOptions

    def curves(self) -> Figure:
        name, shown, values = _axis(self.tables.record, self._curve)
        figure, axes = canvas(self._title, label(name), self._effect_label)
        lines = [(smooth, *line) for smooth in self.smooths for line in _by_class(self._table(smooth, values))]
        has_bands = len(lines) <= _MOST_BANDS
        drawn = []
        for smooth, predictor, class_name, table in lines:
            # A legend would skip a name that starts with an underscore, but for the space.
            text = " " + ", ".join(label(part) for part in (smooth.level, class_name) if part is not None)
            (line,) = axes.plot(shown, table["effect"], label=text, linewidth=1.5 if has_bands else 0.8, zorder=3)
            colour = line.get_color()
            if has_bands:
                axes.fill_between(shown, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
            if smooth in self.rows:
                _draw_ticks(axes, np.unique(self.rows[smooth].places), colour, length=7)
                drawn.append((smooth, predictor, colour))
        if not self.rows and name == self._curve.covariates[0]:
            _draw_ticks(axes, self._curve.knots_by_covariate[0], GREY, length=12)
        if has_bands and len(lines) > 1:
            axes.legend()
        if self.options.has_residuals:
            self._draw_residuals(axes, drawn, np.concatenate([table[end] for *_, table in lines for end in _ENDS]))
        self._show_dates(axes, [name])
        return figure

    def surfaces(self) -> Figure:
        """There is a panel for each level, class and slice. All have the same colours."""
        x_knots, y_knots, *third_knots = self._curve.knots_by_covariate
        x, y = np.meshgrid(*(np.linspace(one.min(), one.max(), _POINTS_PER_AXIS) for one in (x_knots, y_knots)))
        slices = np.quantile(third_knots[0], _SLICES).tolist() if third_knots else [None]
        surfaces = []
        for smooth in self.smooths:
            for third in slices:
                places = [x.ravel(), y.ravel(), *([] if third is None else [np.full(x.size, third)])]
                at_third = None if third is None else f"{label(self._curve.covariates[2])} = {third:.4g}"
                for _, class_name, table in _by_class(self._table(smooth, np.column_stack(places))):
                    parts = [label(part) for part in (smooth.level, class_name) if part is not None]
                    title = ", ".join(filter(None, [*parts, at_third]))
                    surfaces.append((smooth, title, self._near_rows(smooth, x, y, table["effect"])))
        if len(surfaces) > _MOST_PANELS:
            raise StateError(f"That would take {len(surfaces)} panels. Name one level's smooth, or use smooth_curve.")

        figure, all_axes = panels(self._title, len(surfaces), *map(label, self._curve.covariates[:2]))
        colours = self._colours(np.concatenate([heights for _, _, heights in surfaces]))
        for axes, (smooth, title, heights) in zip(all_axes, surfaces, strict=True):
            contours = axes.contourf(x, y, heights.reshape(x.shape), **colours)
            self._show_dates(axes, self._curve.covariates)
            if len(all_axes) > 1:
                axes.set_title(title, fontsize=9, fontweight="normal")
            if smooth in self.rows:
                axes.plot(*self.rows[smooth].places[:2], "k.", markersize=1.5, alpha=0.4)
            elif not third_knots:
                axes.plot(*self._curve.knot_points.T, "k.", markersize=3)
        figure.colorbar(contours, ax=all_axes, label=self._effect_label)
        return figure

    def _draw_residuals(self, axes: Any, drawn: list[tuple[Smooth, int, str]], of_curves: Vector) -> None:
        """Those so far out that they would flatten the curves are drawn at the edge, as triangles."""
        by_line = [self._partial_residuals(smooth, predictor) for smooth, predictor, _ in drawn]
        if not by_line:
            return
        lowest, highest = self._limits(np.concatenate(by_line), of_curves)
        for (smooth, _, colour), heights in zip(drawn, by_line, strict=True):
            (places,) = self.rows[smooth].places
            shown = np.clip(heights, lowest, highest)
            for marker, kept in (("o", heights == shown), ("^", heights > shown), ("v", heights < shown)):
                if kept.any():
                    size = 6 if marker == "o" else 12
                    axes.scatter(places[kept], shown[kept], s=size, c=colour, marker=marker, alpha=0.35, linewidths=0)

    def _partial_residuals(self, smooth: Smooth, predictor: int) -> Vector:
        _, (x,), residuals = self.rows[smooth]
        shares = self._curve.basis({self._curve.covariates[0]: x}) @ self.tables.record.beta[smooth.span, predictor]
        return self.tables.partial_residuals(smooth, shares, residuals[predictor])

    def _limits(self, heights: Vector, of_curves: Vector) -> tuple[float, float]:
        """They are Tukey's outer fences, widened to hold the curves. A mean's stay within the family's range."""
        lower, upper = np.nanquantile(heights, [0.25, 0.75])
        fences = np.array([lower, upper]) + _FENCE * (upper - lower) * np.array([-1, 1])
        if self.options.scale == "response":
            fences = np.clip(fences, *self.tables.record.model.mean_range)
        held = np.append(of_curves[np.isfinite(of_curves)], fences)
        return held.min(), held.max()

    def _near_rows(self, smooth: Smooth, x: Array, y: Array, heights: Vector) -> Vector:
        """Blank the surface far from every row, where it only extrapolates."""
        from scipy.spatial import KDTree

        if smooth not in self.rows:
            return heights
        spans = np.array([np.ptp(x), np.ptp(y)])
        rows = KDTree(self.rows[smooth].places[:2].T / spans)
        distances, _ = rows.query(np.column_stack([x.ravel(), y.ravel()]) / spans)
        return np.where(distances <= max(_TOO_FAR, distances.min()), heights, np.nan)

    def _show_dates(self, axes: Any, names: Sequence[str]) -> None:
        """Matplotlib also counts dates in days since 1970."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        dates = {one.name for one in self.tables.record.model.inputs() if isinstance(one, Numeric) and one.is_date}
        for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=False):
            if name in dates:
                locator = AutoDateLocator(maxticks=7)  # type: ignore[no-untyped-call]
                axis.set_major_locator(locator)
                axis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]

    def _colours(self, heights: Vector) -> dict[str, Any]:
        """On the link scale they are symmetric about 0."""
        from matplotlib.ticker import MaxNLocator

        finite = heights[np.isfinite(heights)]
        levels = MaxNLocator(_CONTOUR_LEVELS).tick_values(finite.min(), finite.max())
        if self.options.scale == "response":
            return {"levels": levels, "cmap": "viridis"}
        limit = np.abs(levels).max()
        return {"levels": levels, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}

    def _table(self, smooth: Smooth, places: Array) -> Table:
        return self.tables.table([smooth], places)

    @property
    def _curve(self) -> CurveEffect:
        return curve_of(self.smooths[0])

    @property
    def _title(self) -> str:
        return f"Smooth of {label(self._curve.name if self.smooths[1:] else self.smooths[0].name)}"

    @property
    def _effect_label(self) -> str:
        curve = self._curve
        is_multiplied = isinstance(curve, VaryingCurve) and not curve.levels
        by = label(curve.by) if isinstance(curve, VaryingCurve) else ""
        if self.options.scale == "link":
            return f"Effect per unit of {by}" if is_multiplied else "Effect"
        mean = f"Mean of {label(self.tables.record.design.roles.y)}"
        return f"{mean}, at {by} = 1" if is_multiplied else mean


def _by_class(table: Table) -> Iterator[tuple[int, str | None, Table]]:
    """Yield each linear predictor's number, its class if it has one, and its rows of the table."""
    if "class" not in table:
        yield 0, None, table
        return
    for predictor, name in enumerate(dict.fromkeys(table["class"])):
        yield predictor, name, {column: values[table["class"] == name] for column, values in table.items()}


def _axis(record: Record, curve: CurveEffect) -> tuple[str, Vector, Vector]:
    """Return the horizontal axis's column, a grid of it, and the covariate's values there."""
    (covariate,) = curve.covariates
    (name,) = axis_columns(record, curve)
    if name == covariate:
        values = grid(curve).ravel()
        return name, values, values
    derivation = record.design.derivation
    raw, columns = tabulated(derivation, derivation.by_column[covariate], CURVE_POINTS)
    return name, raw, columns[covariate]


def _draw_ticks(axes: Any, places: Vector, colour: str, length: int) -> None:
    """Mark these places along the bottom."""
    bottom = np.zeros(len(places))
    axes.plot(places, bottom, "|", color=colour, transform=axes.get_xaxis_transform(), markersize=length, mew=0.6)
