"""Loops over the columns of a working set."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.jit import kernel
from linkfit.solvers.sweeps import best_coordinate


class Columns(NamedTuple):
    """Column j is `dense[dense_rows[j]]`, or if that is -1, the entries from `starts[j]` to `starts[j + 1]`."""

    dense_rows: Array
    dense: Array
    starts: Array
    rows: Array
    values: Array


class Curvatures(NamedTuple):
    """Of the quadratic model. A free intercept follows each step, which is the same as centring the columns."""

    weights: Array  # of the rows
    total_weight: float
    means: Array  # of the columns under those weights, or zeros if there is no free intercept
    diagonal: Array  # their sums of squares about those means


class ColumnPenalty(NamedTuple):
    """l1 |b| + ridge b^2 / 2 + linear b, with lower <= b <= upper"""

    l1: Array
    lower: Array
    upper: Array
    ridge: Array
    linear: Array


@kernel
def copy_entries(part: tuple[Array, Array, Array], first_row: int, places: Array, rows: Array, values: Array) -> None:
    """Put a shard's entries of each column at that column's place, which then moves on."""
    starts, part_rows, part_values = part
    for j in range(len(places)):
        place = places[j]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            rows[place] = first_row + part_rows[entry]
            values[place] = part_values[entry]
            place += np.uint64(1)
        places[j] = place


@kernel
def add_columns(columns: Columns, classes: Array, b: Array, all_eta: Array) -> None:
    """Add each column times its coefficient to its own linear predictor."""
    dense_rows, dense, starts, rows, values = columns
    for j in range(len(b)):
        slope = b[j]
        eta = all_eta[classes[j]]
        if slope and dense_rows[j] >= 0:
            column = dense[dense_rows[j]]
            for i in range(len(eta)):
                eta[i] += slope * column[i]
        elif slope:
            for entry in range(starts[j], starts[j + 1]):
                eta[rows[entry]] += slope * values[entry]


@kernel
def weighted_moments(columns: Columns, classes: Array, chosen: Array, all_weights: Array, out: Array) -> None:
    """Fill in sum(w x) and sum(w x^2) for the chosen columns."""
    dense_rows, dense, starts, rows, values = columns
    for j in chosen:
        weights = all_weights[classes[j]]
        first = 0.0
        second = 0.0
        if dense_rows[j] >= 0:
            column = dense[dense_rows[j]]
            for i in range(len(weights)):
                first += weights[i] * column[i]
                second += weights[i] * column[i] * column[i]
        else:
            for entry in range(starts[j], starts[j + 1]):
                product = weights[rows[entry]] * values[entry]
                first += product
                second += product * values[entry]
        out[0, j] = first
        out[1, j] = second


@kernel
def sweep(
    columns: Columns, curvatures: Curvatures, penalty: ColumnPenalty, chosen: Array, b: Array, scores: Array
) -> tuple[float, float]:
    """Move each chosen coefficient to its optimum in turn, and keep the model's scores up to date.

    Return the sum of the squared steps in the Hessian's norm, and the step of the intercept.
    """
    dense_rows, dense, starts, rows, values = columns
    weights, total_weight, means, diagonal = curvatures
    l1, lower, upper, ridge, linear = penalty
    squared_length = 0.0
    intercept_step = 0.0  # It reaches the scores only at the end, so that a sparse column touches just its own rows.
    for j in chosen:
        product = 0.0
        if dense_rows[j] >= 0:
            column = dense[dense_rows[j]]
            for i in range(len(scores)):
                product += column[i] * scores[i]
        else:
            for entry in range(starts[j], starts[j + 1]):
                product += values[entry] * scores[rows[entry]]
        gradient = product + intercept_step * total_weight * means[j] + ridge[j] * b[j] + linear[j]
        curvature = diagonal[j] + ridge[j]
        best = best_coordinate(b[j], gradient, curvature, l1[j], lower[j], upper[j])
        step = best - b[j]
        if not step:
            continue
        b[j] = best
        squared_length += curvature * step * step
        intercept_step -= step * means[j]
        if dense_rows[j] >= 0:
            column = dense[dense_rows[j]]
            for i in range(len(scores)):
                scores[i] += step * weights[i] * column[i]
        else:
            for entry in range(starts[j], starts[j + 1]):
                scores[rows[entry]] += step * weights[rows[entry]] * values[entry]
    for i in range(len(scores)):
        scores[i] += intercept_step * weights[i]
    return squared_length, intercept_step
