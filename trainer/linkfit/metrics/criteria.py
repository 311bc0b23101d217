"""The measures by which a threshold can be best, and the search for each one's best.

A point is one threshold. Points come in order of falling threshold, so `tp` and `fp` never decrease along them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array

_BLOCK = 16_384  # The temporaries of so many points stay in cache.
_RUN = 256  # So many neighbouring points are bounded together, and skipped if none of them can be best.


class Counts(NamedTuple):
    """Holds the weights of the true and false positives, and of the false and true negatives, at each point."""

    tp: Array
    fp: Array
    fn: Array
    tn: Array

    def at(self, points: Array) -> "Counts":
        return Counts(*(weights[points] for weights in self))


def _f_score(counts: Counts, beta: float) -> Array:
    """The F score is the harmonic mean of precision and recall, in which recall has the weight beta^2."""
    tp, fp, fn, _ = counts
    return (1 + beta**2) * tp / ((1 + beta**2) * tp + beta**2 * fn + fp)


def _accuracy(counts: Counts) -> Array:
    tp, fp, fn, tn = counts
    return (tp + tn) / (tp + tn + fp + fn)


def _precision(counts: Counts) -> Array:
    return counts.tp / (counts.tp + counts.fp)


def _recall(counts: Counts) -> Array:
    return counts.tp / (counts.tp + counts.fn)


def _specificity(counts: Counts) -> Array:
    return counts.tn / (counts.tn + counts.fp)


def _absolute_mcc(counts: Counts) -> Array:
    """Matthews' coefficient is the correlation between the predicted class and the actual one."""
    tp, fp, fn, tn = counts
    return abs(tp * tn - fp * fn) / np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))


CRITERIA: dict[str, Callable[[Counts], Array]] = {
    "f1": partial(_f_score, beta=1.0),
    "f2": partial(_f_score, beta=2.0),
    "f0point5": partial(_f_score, beta=0.5),
    "accuracy": _accuracy,
    "precision": _precision,
    "recall": _recall,
    "specificity": _specificity,
    "absolute_mcc": _absolute_mcc,
    "min_per_class_accuracy": lambda counts: np.minimum(_recall(counts), _specificity(counts)),
    "mean_per_class_accuracy": lambda counts: (_recall(counts) + _specificity(counts)) / 2,
}


def best_points(counts: Counts) -> Array:
    """Return, for each criterion, the first point at which it is highest."""
    if len(counts.tp) <= _BLOCK:
        return _scores(counts).argmax(axis=1)
    candidates = _candidates(counts)
    blocks = np.array_split(candidates, math.ceil(len(candidates) / _BLOCK))
    block_winners = np.concatenate([_best_among(block, counts) for block in blocks])
    block_winners.sort()
    return _best_among(block_winners, counts)


def _best_among(points: Array, counts: Counts) -> Array:
    return points[_scores(counts.at(points)).argmax(axis=1)]


def _candidates(counts: Counts) -> Array:
    """Return the points of the runs in which some criterion could reach its best value at the start of any run."""
    point_count = len(counts.tp)
    starts = np.arange(0, point_count, _RUN)
    ends = np.append(starts[1:], point_count) - 1
    first = counts.at(starts)
    last = counts.at(ends)
    # On the ROC plot a run lies within a box, and every criterion is highest at one of these two corners of it.
    upper_left = Counts(last.tp, first.fp, last.fn, first.tn)
    lower_right = Counts(first.tp, last.fp, first.fn, last.tn)
    upper_bounds = np.maximum(_bounds(upper_left), _bounds(lower_right))
    best_at_starts = _scores(first).max(axis=1, keepdims=True)
    may_hold_best = (upper_bounds >= best_at_starts).any(axis=0)
    return np.flatnonzero(may_hold_best.repeat(_RUN)[:point_count])


def _scores(counts: Counts) -> Array:
    """Return a row for each criterion and a column for each point. An undefined value is -1, so that it never wins."""
    return np.fmax([formula(counts) for formula in CRITERIA.values()], -1.0)


def _bounds(counts: Counts) -> Array:
    """Return the same as `_scores`, but with infinity for an undefined value, so that it rules nothing out."""
    return np.fmin([formula(counts) for formula in CRITERIA.values()], np.inf)
