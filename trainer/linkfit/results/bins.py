"""The bins in which the training rows and later rows are counted, for the stability index."""

import numpy as np

from linkfit.arrays import Array
from linkfit_scorer.model.columns import UNSEEN, Categorical, Column, Values
from linkfit_scorer.model.model import Model, Rows

_DECILES = np.arange(1, 10) / 10


def decile_edges(values: Array) -> Array:
    """Return R's type 7 deciles of the values that are present."""
    ordered = np.sort(values)
    count = np.searchsorted(ordered, np.nan)
    return np.interp(_DECILES * (count - 1), np.arange(count), ordered[:count]) if count else np.zeros(0)


def bins_of(column: Column | None, values: Values, edges: Array, first_row: int = 0) -> Array:
    """Count the values by level, or between the edges, closed on the right. Missing and unseen ones have own bins."""
    if isinstance(column, Categorical):
        return np.bincount(column.codes(values) - UNSEEN, minlength=len(column.levels) - UNSEEN)
    numbers = np.asarray(values) if column is None else column.numbers(values, first_row)
    return np.bincount(np.append(edges, np.inf).searchsorted(numbers), minlength=len(edges) + 2)  # NaN sorts last.


def score_of(model: Model, rows: Rows) -> Array:
    """Return the mean, or the probability of the last class."""
    mean, probabilities = model.respond(model.linear_predictor(rows))
    return mean if probabilities is None else probabilities[:, -1]
