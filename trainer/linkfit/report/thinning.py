"""Chooses the points of a crowded plot, so that it loses no outlier and does not depend on the order of the rows."""

import numpy as np

from linkfit.arrays import Array

_GRID = 60  # With so many cells along each axis, a cell is about as wide as a marker.


def thinned_ranks(count: int, most: int) -> Array:
    """Pick evenly spaced ranks, and every rank in the two tails, where the outliers of a sorted list are."""
    tail = min(count, most // 10)
    even = np.linspace(0, count - 1, most).round().astype(np.intp)
    return np.unique(np.concatenate([even, np.arange(tail), np.arange(count - tail, count)]))


def thinned_points(x: Array, y: Array, most: int) -> Array:
    """Pick positions of finite points, by rising y: an even share, the extremes, and one from each cell of a grid.

    The even share shows where points are dense. The grid keeps any point that stands apart from the others.
    """
    order = np.lexsort((x, y))
    if len(order) <= most:
        return order
    x = x[order]
    y = y[order]
    _, one_per_cell = np.unique(_cell(x) * (_GRID + 1) + _cell(y), return_index=True)
    extremes_of_x = [x.argmin(), x.argmax()]
    return order[np.unique(np.concatenate([thinned_ranks(len(order), most), one_per_cell, extremes_of_x]))]


def _cell(values: Array) -> Array:
    return ((values - values.min()) / (np.ptp(values) or 1.0) * _GRID).astype(np.intp)
