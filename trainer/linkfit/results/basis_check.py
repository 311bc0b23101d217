"""Whether each smooth has knots enough: a test of lack of fit, on cells that are finer than its knots.

If the basis can follow the true function, the working residuals have a mean of 0 in every cell. So their variance
between cells is compared with that within them, as in a one-way analysis of variance. It needs only sums over rows.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.data.source import Source
from linkfit.engine.executors.base import combine
from linkfit.progress import warn
from linkfit.results.curves import curve_of
from linkfit.results.record import Record, Table
from linkfit.results.working_rows import WorkingRows, each_working_rows
from linkfit.terms.smooths.effects import CurveEffect, Smooth
from linkfit_scorer.errors import DataError, StateError
from linkfit_scorer.expressions.tables import row_major_position

_CELLS_PER_KNOT = 4
_SIGNIFICANT = 0.01  # A model has several smooths, and a false alarm costs a refit.


class _CellSums(NamedTuple):
    """With r the residuals and w their weights. All but `rows` are by linear predictor first."""

    rows: Array  # in each cell
    weights: Array  # in each cell
    residuals: Array  # the sum of w r in each cell
    squares: Vector  # the sum of w r^2 in all


class _LackOfFit(NamedTuple):
    p_value: float
    k_index: float  # the residuals' variance within cells, over their whole variance


_UNTESTED = _LackOfFit(math.nan, math.nan)


def basis_check(record: Record, source: Source) -> Table:
    smooths = record.design.curves
    if not smooths or "smooths" not in record.tables:
        raise StateError("basis_check needs a model with a smooth that has knots, and with its degrees of freedom.")
    edf_of = dict(zip(record.tables["smooths"]["smooth"], record.tables["smooths"]["edf"], strict=True))
    rows, sums = reduce(combine, each_working_rows(record, source, partial(_sums_by_smooth, smooths)))
    if not rows:
        raise DataError("No row has both a response and a prediction, so there is nothing to check.")
    if "train" in record.metrics and rows != (trained := record.metrics["train"]["nobs"]):
        warn(
            f"basis_check got {rows:,} usable rows, but the model was fitted to {trained:,}. On other rows than those, "
            "the fit's own errors can pass for a lack of knots."
        )

    coefficient_counts = [sum(map(len, record.index.groups(smooth.span))) for smooth in smooths]
    predictors = [len(record.index.groups(smooth.span)) or 1 for smooth in smooths]
    tests = [
        _lack_of_fit(of_smooth, edf_of[smooth.name] / count, coefficients / count)
        for smooth, of_smooth, coefficients, count in zip(smooths, sums, coefficient_counts, predictors, strict=True)
    ]
    return {
        "smooth": [smooth.name for smooth in smooths],
        "knots": [curve_of(smooth).knot_count for smooth in smooths],
        "most_edf": coefficient_counts,
        "edf": [edf_of[smooth.name] for smooth in smooths],
        "k_index": [test.k_index for test in tests],
        "p_value": [test.p_value for test in tests],
        "k_too_small": [test.p_value < _SIGNIFICANT for test in tests],
    }


def _sums_by_smooth(smooths: list[Smooth], rows: WorkingRows) -> tuple[int, list[_CellSums]]:
    return rows.weights.shape[1], [_sums(curve_of(smooth), rows.of_smooth(smooth)) for smooth in smooths]


def _sums(curve: CurveEffect, rows: WorkingRows) -> _CellSums:
    edges = _cell_edges(curve)
    shape = [len(of_covariate) + 1 for of_covariate in edges]
    covariates = curve.wrapped(rows.values)
    cells = row_major_position(shape, *map(np.searchsorted, edges, covariates))
    by_cell = partial(np.bincount, cells, minlength=math.prod(shape))
    weighted = rows.weights * rows.residuals
    return _CellSums(
        rows=by_cell(),
        weights=np.array(list(map(by_cell, rows.weights)), float),
        residuals=np.array(list(map(by_cell, weighted)), float),
        squares=(weighted * rows.residuals).sum(axis=1),
    )


def _cell_edges(curve: CurveEffect) -> list[Vector]:
    """They lie at quantiles of each covariate's knots, which are denser where the rows are."""
    knots = curve.knots_by_covariate
    refinement = (_CELLS_PER_KNOT * curve.knot_count / math.prod(map(len, knots))) ** (1 / len(knots))
    counts = [max(round(refinement * len(of_covariate)), 2) for of_covariate in knots]
    return [np.quantile(one, np.arange(1, count) / count) for one, count in zip(knots, counts, strict=True)]


def _lack_of_fit(sums: _CellSums, edf: float, most_edf: float) -> _LackOfFit:
    """Of several linear predictors, that with the worst fit counts, with Bonferroni's correction."""
    is_occupied = sums.rows > 0
    cells = int(is_occupied.sum())
    within_df = int(sums.rows.sum()) - cells
    if cells <= most_edf + 1 or within_df < 1:  # Either more knots could fit nothing more, or there is no pure error.
        return _UNTESTED
    between_df = cells - 1 - edf
    weights = sums.weights[:, is_occupied]
    totals = sums.residuals[:, is_occupied]
    of_means = (totals**2 / weights).sum(axis=1)
    between = of_means - totals.sum(axis=1) ** 2 / weights.sum(axis=1)
    within = np.maximum(sums.squares - of_means, 0.0)
    with np.errstate(all="ignore"):
        p_values = special.fdtrc(between_df, within_df, (between / between_df) / (within / within_df))
        k_indices = (within / within_df) / ((within + between) / (within_df + between_df))
    worst = int(np.argmin(p_values))
    return _LackOfFit(min(float(p_values[worst]) * len(p_values), 1.0), float(k_indices[worst]))
