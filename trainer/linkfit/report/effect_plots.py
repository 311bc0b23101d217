"""The figure of a column's effect: its marginal means, with their limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.postestimation.marginal_means import means_table
from linkfit.postestimation.reference_grid import reference_grid
from linkfit.postestimation.requirements import require_dense_columns
from linkfit.postestimation.variables import Variable, focal_variable, typical_variables
from linkfit.report.canvas import Figure, canvas, fix_margins, label, name_ticks, styled
from linkfit.report.formatting import cell
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record
from linkfit.results.tables import check_level
from linkfit.terms.parametric.effects import FactorEffect
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.columns import Categorical

_POINTS = 60  # of a curve
_LARGEST = 1e100  # Matplotlib draws no line to infinity.
_MOST_LEVELS = 24  # along the axis
_MOST_LINES = 6
_DODGE = 0.4  # the width over which the points of one level are spread
_MOST_BEYOND = 3.0  # spans of the estimates, that the axis reaches beyond them for the sake of their limits


@styled
def effect_figure(record: Record, columns: Sequence[str], level: float) -> Figure:
    """The first column is the axis. A second gets a line for each of its values, as do a response's many classes."""
    check_level(level)
    require_dense_columns(record, "An effect plot")
    record = fixed_part(record)
    has_classes = record.family.has_many_classes
    if len(columns) > (1 if has_classes else 2):
        raise UnsupportedError("An effect plot shows two columns, or one if the response has several classes.")
    typical = typical_variables(record, {}, offset=False)
    variables = [focal_variable(record, name, typical) for name in columns]
    at = {one.name: _values(record, one, is_axis=one is variables[0]) for one in variables}
    grid = reference_grid(record, [one.name for one in variables], at, offset=False)
    # An empty cell of another term only shifts the whole curve, which is still worth seeing.
    table = means_table(record, grid._replace(is_estimable=grid.is_comparable), level, "response")

    axis, *others = grid.focal
    is_curve = len(axis) == _POINTS and not isinstance(axis.column, Categorical)
    left_out = f" ({len(axis)} of {len(variables[0]):,} levels)" if len(axis) < len(variables[0]) else ""
    axis_label = label(columns[0]) if is_curve else ""  # Levels name themselves.
    figure, axes = canvas(f"Effect of {label(':'.join(columns))}{left_out}", axis_label, _mean_label(record))
    names = record.design.classes if has_classes else [cell(value) for one in others for value in one.shown] or [""]
    estimates, lower, upper = (table[name].reshape(len(names), len(axis)) for name in ("estimate", "lower", "upper"))
    for k, name in enumerate(names):
        text = f" {label(name)}"  # A legend would skip a name that starts with an underscore, but for the space.
        if is_curve:
            (line,) = axes.plot(axis.shown, estimates[k], label=text)
            axes.fill_between(axis.shown, lower[k], upper[k], color=line.get_color(), alpha=0.18, linewidth=0)
        else:
            places = np.arange(len(axis)) + _DODGE * ((k + 0.5) / len(names) - 0.5)
            (line,) = axes.plot(places, estimates[k], "o", markersize=5, label=text)
            axes.vlines(places, lower[k], np.minimum(upper[k], _LARGEST), color=line.get_color(), linewidth=1.3)
    if not is_curve:
        name_ticks(axes, [label(cell(value)) for value in axis.shown])
        axes.set_xlim(-0.5, len(axis) - 0.5)
    if len(names) > 1:
        axes.legend(title=label(columns[1]) if others else None)
    _keep_estimates_apart(axes, estimates, np.array([lower, upper]))
    fix_margins(figure)
    return figure


def _values(record: Record, variable: Variable, is_axis: bool) -> Array:
    if isinstance(variable.column, Categorical):
        return variable.shown[_commonest(record, variable, _MOST_LEVELS if is_axis else _MOST_LINES)]
    if len(variable) > 1:
        return variable.values
    ranges = record.tables["ranges"]
    row = ranges["column"].index(variable.name)
    lowest, mean, highest = (ranges[name][row] for name in ("lowest", "mean", "highest"))
    if is_axis:
        return np.linspace(lowest, highest, _POINTS)
    return np.array([(lowest + mean) / 2, mean, (mean + highest) / 2])


def _commonest(record: Record, variable: Variable, most: int) -> Array:
    """Return the positions of so many levels, in their order."""
    shares: Array = np.zeros(len(variable))
    for effect in record.design.effects:
        if isinstance(effect, FactorEffect) and effect.columns == (variable.name,):
            shares = np.bincount(effect.cells, effect.shares, effect.shape[0])[variable.values]
    return np.sort(np.argsort(-shares, kind="stable")[:most])


def _mean_label(record: Record) -> str:
    design = record.design
    if design.classes:
        return "Probability" if record.family.has_many_classes else f"Probability of {label(design.classes[1])}"
    return f"Mean of {label(design.roles.y)}" + (", without the offset" if design.roles.offset else "")


def _keep_estimates_apart(axes: Any, estimates: Array, limits: Array) -> None:
    """A separated level's limit is so far out that it would flatten all the others."""
    finite = estimates[np.isfinite(estimates)]
    if not len(finite) or np.isnan(limits).all():
        return
    reach = _MOST_BEYOND * max(np.ptp(finite), abs(finite).max(), np.nanmin(limits[1] - limits[0]))
    lowest = max(np.nanmin(limits), finite.min() - reach)
    highest = min(np.nanmax(limits), finite.max() + reach)
    if lowest < highest < np.inf:
        margin = (highest - lowest) / 20
        axes.set_ylim(lowest - margin, highest + margin)
