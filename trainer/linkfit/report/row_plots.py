"""Figures of how a model does on some rows."""

import numpy as np
import pandas as pd
from scipy import special

from linkfit.arrays import Array
from linkfit.postestimation.observed import Observed
from linkfit.report.canvas import BLUE, GREY, ORANGE, PALE, Figure, canvas, fix_margins, label, name_ticks, styled
from linkfit.report.thinning import thinned_points
from linkfit.results.record import Table
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.names import distinct

_MOST_POINTS = 1500  # More points would hide each other, and swell the report.
_MOST_GROUPS = 16
_RANGES_IF_COMBINED = 3


@styled
def calibration(rows: Observed) -> Figure:
    actual, expected = rows.deciles()
    figure, axes = canvas("Calibration", "Expected, by decile", "Actual")
    ends = [np.nanmin([actual, expected]), np.nanmax([actual, expected])]
    axes.plot(ends, ends, color=GREY, linestyle="--", linewidth=0.8)
    axes.plot(expected, actual, "o-")
    return figure


@styled
def lift(rows: Observed) -> Figure:
    actual, expected = rows.deciles()
    figure, axes = canvas("Lift", "Decile of the prediction", "Mean response")
    deciles = np.arange(len(actual)) + 1
    axes.bar(deciles, actual, color=BLUE, label="actual")
    axes.plot(deciles, expected, "o-", color=ORANGE, label="expected")
    axes.set_xticks(deciles)
    axes.legend()
    return figure


@styled
def double_lift(table: Table) -> Figure:
    figure, axes = canvas("Double lift", "Group of equal exposure, by a over b", "Mean response")
    axes.bar(table["group"], table["actual"], color=PALE, label="actual")
    axes.plot(table["group"], table["expected_a"], "o-", color=BLUE, label="a")
    axes.plot(table["group"], table["expected_b"], "s--", color=ORANGE, label="b")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


@styled
def lorenz(rows: Observed) -> Figure:
    x, y = rows.lorenz_curve()
    gini = round(rows.gini(), 3) + 0.0  # Adding 0 turns -0.000 into 0.000.
    title = f"Lorenz curve, Gini {gini:.3f}"
    figure, axes = canvas(title, "Share of exposure, lowest prediction first", "Share of the response")
    axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)
    # Points are spaced along the curve, and a step is kept with both its ends, so one large claim stays a jump.
    after = np.searchsorted(x + y, np.linspace(0, 2, _MOST_POINTS // 2)).clip(1, len(x) - 1)
    shown = np.unique(np.concatenate([after - 1, after, [len(x) - 1]]))
    axes.plot(x[shown], y[shown])
    return figure


@styled
def residuals(rows: Observed) -> Figure:
    expected, values, note = _finite_residuals(rows)
    figure, axes = canvas(f"Residuals{note}", "Prediction", f"{rows.residual_kind.capitalize()} residual")
    shown = thinned_points(expected, values, _MOST_POINTS)
    axes.scatter(expected[shown], values[shown], s=9, alpha=0.45, linewidths=0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    return figure


@styled
def qq(rows: Observed) -> Figure:
    """The reference line goes through the quartiles, as R's qqline does."""
    _, values, note = _finite_residuals(rows)
    ordered = np.sort(values)
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    figure, axes = canvas(f"Normal Q-Q{note}", "Normal quantile", f"{rows.residual_kind.capitalize()} residual")
    low, high = np.quantile(ordered, [0.25, 0.75])
    slope = (high - low) / (2 * special.ndtri(0.75))
    ends = normal[[0, -1]]
    axes.plot(ends, (low + high) / 2 + slope * ends, color=GREY, linestyle="--", linewidth=0.8)
    shown = thinned_points(normal, ordered, _MOST_POINTS)
    axes.scatter(normal[shown], ordered[shown], s=9, linewidths=0)
    return figure


@styled
def actual_vs_expected(rows: Observed, *columns: str) -> Figure:
    values = rows.column(columns[0]) if len(columns) == 1 else _combined(rows, columns)
    groups, names = _groups(values, rows.exposure)
    exposure, actual, expected = rows.by(groups)
    figure, bars = canvas(
        f"Actual and expected by {label(':'.join(columns))}", "", "Rows" if (rows.exposure == 1).all() else "Exposure"
    )
    bars.bar(range(len(exposure)), exposure, color=PALE)
    name_ticks(bars, names[: len(exposure)])
    bars.grid(visible=False)
    lines = bars.twinx()
    are_joined = len(columns) == 1  # Neighbouring combinations are not in any order.
    lines.plot(actual, "o-" if are_joined else "o", color=BLUE, label="actual")
    lines.plot(expected, "s--" if are_joined else "s", color=ORANGE, label="expected", markersize=4)
    lines.set_ylabel("Mean response")
    for axes, side in ((bars, "right"), (lines, "left")):
        axes.yaxis.set_ticks_position(side)
        axes.yaxis.set_label_position(side)
    lines.legend()
    fix_margins(figure)
    return figure


def _combined(rows: Observed, columns: tuple[str, ...]) -> pd.Categorical:
    """Return each row's combination of the columns' groups. Numbers are cut more coarsely than on their own."""
    by_column = [_groups(rows.column(name), rows.exposure, _RANGES_IF_COMBINED) for name in columns]
    combinations, codes = np.unique([groups for groups, _ in by_column], axis=1, return_inverse=True)
    names = [", ".join(names[k] for k, (_, names) in zip(cell, by_column, strict=True)) for cell in combinations.T]
    return pd.Categorical.from_codes(codes.ravel(), distinct(names))


def _groups(values: object, exposure: Array, ranges: int = 10) -> tuple[Array, list[str]]:
    """Return each row's group, and the groups' names. Missing values are the last group."""
    series = pd.Series(values)
    if not hasattr(series, "cat") and series.nunique() > min(_MOST_GROUPS, 2 * ranges):
        return _range_groups(series, ranges)
    return _level_groups(series, exposure)


def _range_groups(series: pd.Series, ranges: int) -> tuple[Array, list[str]]:
    """Cut numbers or dates into ranges of about equal size, which are named by their upper ends."""
    codes, edges = pd.qcut(series, ranges, labels=False, retbins=True, duplicates="drop")
    names = [f"\u2264 {_edge(edge)}" for edge in edges[1:]]
    return codes.fillna(len(names)).to_numpy(int), [*names, "missing"]


def _edge(value: object) -> str:
    if not isinstance(value, float):
        return str(value)[:10]  # It is a date.
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _level_groups(series: pd.Series, exposure: Array) -> tuple[Array, list[str]]:
    """Keep the levels with the most exposure, and pool the others."""
    levels = series.astype("category").cat.remove_unused_categories().cat
    codes = levels.codes.to_numpy(int)
    # Equal shares must tie whatever the order in which their rows were added up.
    shares = (np.bincount(codes[codes >= 0], exposure[codes >= 0]) / exposure.sum()).round(10)
    kept = np.sort(np.argsort(-shares, kind="stable")[:_MOST_GROUPS])
    names = [label(levels.categories[code]) for code in kept]
    if len(kept) < len(levels.categories):
        names.append("others")
    group_of_code = np.full(len(levels.categories) + 1, len(kept))
    group_of_code[kept] = np.arange(len(kept))
    group_of_code[-1] = len(names)  # The code -1 is a missing value.
    return group_of_code[codes], [*names, "missing"]


def _finite_residuals(rows: Observed) -> tuple[Array, Array, str]:
    """Return the predictions and residuals that can be drawn, and a note for the title that counts the others."""
    if rows.residuals is None:
        raise UnsupportedError("Multinomial and ordinal models have no residuals.")
    is_drawn = np.isfinite(rows.residuals) & np.isfinite(rows.expected)
    if not is_drawn.any():
        raise UnsupportedError("No row has a residual, since every prediction is outside the family's range.")
    undrawn = len(is_drawn) - int(is_drawn.sum())
    note = f" ({undrawn:,} out of range, not drawn)" if undrawn else ""
    return rows.expected[is_drawn], rows.residuals[is_drawn], note
