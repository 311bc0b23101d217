"""The measures by which a threshold can be best, and the search for each one's best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array

_BLOCK = 16_384  # points whose temporaries stay in cache
_RUN = 256


class Counts(NamedTuple):
    """Weights of the four outcomes, at each threshold."""

    tp: Array
    fp: Array
    fn: Array
    tn: Array

    def at(self, points: Array) -> "Counts":
        return Counts(*(one[points] for one in self))


def _f(beta: float) -> Callable[[Counts], Array]:
    return lambda c: (1 + beta**2) * c.tp / ((1 + beta**2) * c.tp + beta**2 * c.fn + c.fp)


def _recall(c: Counts) -> Array:
    return c.tp / (c.tp + c.fn)


def _specificity(c: Counts) -> Array:
    return c.tn / (c.tn + c.fp)


CRITERIA: dict[str, Callable[[Counts], Array]] = {
    "f1": _f(1.0),
    "f2": _f(2.0),
    "f0point5": _f(0.5),
    "accuracy": lambda c: (c.tp + c.tn) / (c.tp + c.tn + c.fp + c.fn),
    "precision": lambda c: c.tp / (c.tp + c.fp),
    "recall": _recall,
    "specificity": _specificity,
    "absolute_mcc": lambda c: (
        abs(c.tp * c.tn - c.fp * c.fn) / np.sqrt((c.tp + c.fp) * (c.tp + c.fn) * (c.tn + c.fp) * (c.tn + c.fn))
    ),
    "min_per_class_accuracy": lambda c: np.minimum(_recall(c), _specificity(c)),
    "mean_per_class_accuracy": lambda c: (_recall(c) + _specificity(c)) / 2,
}


def best_points(counts: Counts) -> Array:
    """Where each criterion is highest. Of many points, it tries the runs that could beat the best start of a run."""
    if len(counts.tp) <= _BLOCK:
        return _scores(counts).argmax(axis=1)
    starts = np.arange(0, len(counts.tp), _RUN)
    first, last = counts.at(starts), counts.at(np.append(starts[1:], len(counts.tp)) - 1)
    # Every criterion is highest at one of these two corners of the box that a run lies in.
    corners = Counts(last.tp, first.fp, last.fn, first.tn), Counts(first.tp, last.fp, first.fn, last.tn)
    is_open = np.maximum(*map(_bounds, corners)) >= _scores(first).max(axis=1, keepdims=True)
    tried = np.flatnonzero(is_open.any(axis=0).repeat(_RUN)[: len(counts.tp)])
    found = np.concatenate([block[_scores(counts.at(block)).argmax(axis=1)] for block in _blocks(tried)])
    found.sort()
    return found[_scores(counts.at(found)).argmax(axis=1)]


def _blocks(values: Array) -> list[Array]:
    return np.array_split(values, -(-len(values) // _BLOCK))


def _scores(counts: Counts) -> Array:
    """(criteria, points), with -1 where one is not defined."""
    return np.fmax([formula(counts) for formula in CRITERIA.values()], -1.0)


def _bounds(counts: Counts) -> Array:
    """Likewise, but with no bound there."""
    return np.fmin([formula(counts) for formula in CRITERIA.values()], np.inf)
