"""The rows that a plot of a smooth shows, in its rug and as partial residuals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.source import Source
from linkfit.report.thinning import thinned_points
from linkfit.results.curves import curve_of
from linkfit.results.record import Record
from linkfit.results.working_rows import WorkingRows, each_working_rows
from linkfit.terms.smooths.effects import CurveEffect, Smooth

_MOST_POINTS = 1500  # for all the levels of a term; more would hide each other, and swell the report
_FEWEST_POINTS = 50  # for one level


class ShownRows(NamedTuple):
    """Some of the rows that one smooth bears on."""

    places: Array  # (axes, rows): where they are drawn
    covariates: Array  # (covariates, rows)
    residuals: Array  # (predictors, rows)

    def thinned(self, most: int) -> "ShownRows":
        heights = self.places[1] if len(self.places) > 1 else self.residuals[-1]
        kept = thinned_points(self.places[0], heights, most)
        return ShownRows(*(values[:, kept] for values in self))


def axis_columns(record: Record, curve: CurveEffect) -> tuple[str, ...]:
    """The curve of an expression of one raw column, such as log(x), is drawn over that column."""
    derived = record.design.derivation.of_one_raw_number(curve.covariates[0])
    return derived.sources if derived and len(curve.covariates) == 1 and not curve.is_cyclic else curve.covariates


def shown_rows(record: Record, smooths: list[Smooth], source: Source) -> dict[Smooth, ShownRows]:
    """As in mgcv, a working residual is scaled by its weight's root over the mean root, so all have one variance."""
    effects = [smooth.effect for smooth in smooths]
    counts = [max(_MOST_POINTS // effects.count(effect), _FEWEST_POINTS) for effect in effects]
    axes = [axis_columns(record, curve_of(smooth)) for smooth in smooths]
    by_chunk = list(
        each_working_rows(record, source, partial(_of_chunk, list(zip(smooths, axes, counts, strict=True))))
    )
    shown = {}
    for smooth, count, parts in zip(smooths, counts, zip(*by_chunk, strict=True), strict=True):
        thinned, root_sums, row_counts = zip(*parts, strict=True)
        rows = ShownRows(*map(np.hstack, zip(*thinned, strict=True))).thinned(count)
        if sum(row_counts):
            shown[smooth] = rows._replace(residuals=rows.residuals * sum(row_counts) / sum(root_sums))
    return shown


def _of_chunk(
    wanted: list[tuple[Smooth, tuple[str, ...], int]], of_all: WorkingRows
) -> list[tuple[ShownRows, Array, int]]:
    """Return each smooth's thinned rows, and the sum and the count of the roots of all its rows' weights."""
    parts = []
    for smooth, axes, count in wanted:
        curve = curve_of(smooth)
        rows = of_all.of_smooth(smooth)
        covariates = np.array(curve.wrapped(rows.values))
        places = covariates if axes == curve.covariates else np.array([rows.values[name] for name in axes])
        roots = np.sqrt(rows.weights)
        has_place = np.isfinite(places).all(axis=0)
        shown = ShownRows(*(values[:, has_place] for values in (places, covariates, rows.residuals * roots)))
        parts.append((shown.thinned(count), roots.sum(axis=1, keepdims=True), roots.shape[1]))
    return parts
