"""How well probabilities rank two classes: the ROC curve and all that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array

_BINS = 1 << 17
_LOG_ODDS = 24.0  # the histogram's bins are even in the log odds, up to this size
_TIED = 1e-13  # equal rows can get probabilities this far apart, relatively, by the order of additions
_KEPT_POINTS = 400
_BLOCK = 8192
_GROUP_ENDS = np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])


class Counts(NamedTuple):
    """Weights of the four outcomes, at each threshold."""

    tp: Array
    fp: Array
    fn: Array
    tn: Array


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


@dataclass(frozen=True)
class Kept:
    """Arrays with one value per row, which add up by joining."""

    parts: tuple[tuple[Array, ...], ...]

    def __add__(self, other: "Kept") -> "Kept":
        return Kept(self.parts + other.parts)

    def joined(self) -> list[Array]:
        return [np.concatenate(arrays) for arrays in zip(*self.parts, strict=True)]


def keep(p: Array, y: Array, weights: Array | None) -> Kept:
    """A probability's sign bit is free, so its bits can move up to make room for the class, and sort with it."""
    keys = (p.view(np.uint64) << np.uint64(1)) | y.astype(np.uint64)
    return Kept(((keys,) if weights is None else (keys, weights),))


def histogram(p: Array, y: Array, weights: Array | None) -> Array:
    """(bins, classes), for rows too many to sort."""
    log_odds = np.clip(np.log(p / (1 - p)), -_LOG_ODDS, _LOG_ODDS * (1 - 1e-9))
    bins = ((log_odds + _LOG_ODDS) * (_BINS / (2 * _LOG_ODDS))).astype(np.int64)
    return np.bincount(2 * bins + y.astype(np.int64), weights, 2 * _BINS).reshape(_BINS, 2)


def _curve(ranked: Kept | Array) -> tuple[Array, Array, Array, Array]:
    """For each distinct probability from the top: it, the next lower, and each class's weight down to it."""
    if not isinstance(ranked, Kept):
        used = np.flatnonzero(ranked.sum(axis=1))[::-1]
        edges = np.where(used > 0, 1 / (1 + np.exp(_LOG_ODDS * (1 - 2 * used / _BINS))), 0.0)
        return edges, edges, np.cumsum(ranked[used, 1], dtype=float), np.cumsum(ranked[used, 0], dtype=float)
    keys, *weights = ranked.joined()
    np.invert(keys, out=keys)  # so that the highest sorts first
    if weights:
        order = np.argsort(keys)
        keys, weights = keys[order], [weights[0][order]]
    else:
        keys.sort()
    np.invert(keys, out=keys)
    y = keys.astype(np.uint8) & 1
    keys >>= np.uint64(1)
    p = np.append(keys.view(np.float64), 0.0)
    del keys
    is_last = p[1:] < p[:-1] * (1 - _TIED)
    is_last[-1] = True
    tp = np.cumsum(weights[0] * y if weights else y, dtype=float)
    fp = np.cumsum(weights[0] * (1 - y) if weights else 1 - y, dtype=float)
    last = slice(None) if is_last.all() else is_last
    return p[:-1][last], p[1:][last], tp[last], fp[last]


@np.errstate(all="ignore")  # with one class only, the ratios are NaN
def summarize(ranked: Kept | Array) -> tuple[dict[str, float], dict[str, dict[str, Array]]]:
    """Numbers, and tables. The table of thresholds is thinned, but holds every criterion's exact best."""
    p, lower, tp, fp = _curve(ranked)
    positives, negatives = tp[-1], fp[-1]
    new_tp, new_fp, above = _steps(tp), _steps(fp), tp + fp
    tied = (new_tp @ new_fp) / (2 * positives * negatives)
    auc = (new_fp @ tp) / (positives * negatives) - tied

    def counts(at: Array) -> Counts:
        return Counts(tp[at], fp[at], positives - tp[at], negatives - fp[at])

    # A criterion can only be best where the curve turns from positives to negatives, or at an end.
    corners = np.concatenate([[0], np.flatnonzero((new_tp[:-1] > 0) & (new_fp[1:] > 0)), [len(p) - 1]])
    at_corners = counts(corners)
    best = {name: corners[_best(formula, at_corners)] for name, formula in CRITERIA.items()}
    spread = np.searchsorted(above, np.linspace(0, above[-1], _KEPT_POINTS)).clip(max=len(p) - 1)
    rows = np.union1d(spread if len(p) > _KEPT_POINTS else np.arange(len(p)), list(best.values()))
    thresholds = {"threshold": (p[rows] + lower[rows]) / 2, **counts(rows)._asdict()}
    gains = _gains(p, tp, above)
    f1 = counts(best["f1"])
    numbers = {
        "auc": auc,
        "gini": 2 * auc - 1,
        "aucpr": new_tp @ (tp / above) / positives,
        "auc_error_bound": 0.0 if isinstance(ranked, Kept) else tied,
        "threshold": (p[best["f1"]] + lower[best["f1"]]) / 2,
        "misclassification": 1 - CRITERIA["accuracy"](f1),
        "mean_per_class_error": 1 - CRITERIA["mean_per_class_accuracy"](f1),
        "lift_top_group": gains["lift"][0],
        "kolmogorov_smirnov": (at_corners.tp / positives - at_corners.fp / negatives).max(),
    }
    return {name: float(value) for name, value in numbers.items()}, {"thresholds": thresholds, "gains_lift": gains}


def _best(formula: Callable[[Counts], Array], counts: Counts) -> int:
    """In blocks, whose temporaries stay in cache."""
    blocks = (Counts(*(one[at : at + _BLOCK] for one in counts)) for at in range(0, len(counts.tp), _BLOCK))
    return int(np.concatenate([np.fmax(formula(block), -1.0) for block in blocks]).argmax())


def _steps(totals: Array) -> Array:
    steps = totals.copy()
    steps[1:] -= totals[:-1]
    return steps


def _gains(p: Array, tp: Array, above: Array) -> dict[str, Array]:
    ends = np.unique(np.searchsorted(above, _GROUP_ENDS * above[-1] * (1 - 1e-12)))
    rate, cumulative_rate = _steps(tp[ends]) / _steps(above[ends]), tp[ends] / above[ends]
    lift, cumulative_lift = rate / cumulative_rate[-1], cumulative_rate / cumulative_rate[-1]
    return {
        "group": np.arange(1, len(ends) + 1),
        "cumulative_data_fraction": above[ends] / above[-1],
        "lower_threshold": p[ends],
        "lift": lift,
        "cumulative_lift": cumulative_lift,
        "response_rate": rate,
        "cumulative_response_rate": cumulative_rate,
        "capture_rate": _steps(tp[ends]) / tp[-1],
        "cumulative_capture_rate": tp[ends] / tp[-1],
        "gain": 100 * (lift - 1),
        "cumulative_gain": 100 * (cumulative_lift - 1),
    }
