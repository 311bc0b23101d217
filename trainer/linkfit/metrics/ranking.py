"""How well probabilities rank two classes: the ROC curve and all that follows from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.backend import sort_by_keys
from linkfit.metrics.criteria import CRITERIA, Counts, best_points

_BINS = 1 << 17
_LOG_ODDS = 24.0  # the histogram's bins are even in the log odds, up to this size
_TIED = 1e-13  # equal rows can get probabilities this far apart, relatively, by the order of additions
_KEPT_POINTS = 400
_SPREAD = np.linspace(0, 1, _KEPT_POINTS)
_BLOCK = 16_384
_GROUP_ENDS = np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])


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
    keys = ~((p.view(np.uint64) << np.uint64(1)) | y.astype(np.uint64))  # inverted, so that the highest sorts first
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
    keys, weights = sort_by_keys(*ranked.joined())
    np.invert(keys, out=keys)
    y, p = (keys.astype(np.uint8) & 1).astype(float), np.zeros(len(keys) + 1)
    np.right_shift(keys, np.uint64(1), out=p[:-1].view(np.uint64))
    del keys
    is_last = p[1:] < p[:-1] * (1 - _TIED)
    is_last[-1] = True
    if weights is None:
        tp, fp = y.cumsum(out=y), np.arange(1.0, len(y) + 1)
        fp -= tp
    else:
        tp, fp = (weights * y).cumsum(), (weights * (1 - y)).cumsum()
    last = slice(None) if is_last.all() else is_last
    return p[:-1][last], p[1:][last], tp[last], fp[last]


@np.errstate(all="ignore")  # with one class only, the ratios are NaN
def summarize(ranked: Kept | Array) -> tuple[dict[str, float], dict[str, dict[str, Array]]]:
    """Numbers, and tables. The table of thresholds is thinned, but holds every criterion's exact best."""
    p, lower, tp, fp = _curve(ranked)
    positives, negatives, above = tp[-1], fp[-1], tp + fp

    def counts(at: Any) -> Counts:
        true, false = tp[at], fp[at]
        return Counts(true, false, positives - true, negatives - false)

    (area, tied, precisions), corners = _along(tp, fp, above)
    at_corners = counts(corners)
    best = dict(zip(CRITERIA, corners[best_points(at_corners)].tolist(), strict=True))
    is_shown = np.full(len(p), len(p) <= _KEPT_POINTS)
    is_shown[above.searchsorted(_SPREAD * above[-1])] = is_shown[list(best.values())] = True
    rows = np.flatnonzero(is_shown)
    thresholds = {"threshold": (p[rows] + lower[rows]) / 2, **counts(rows)._asdict()}
    gains, f1, auc = _gains(p, tp, above), counts(best["f1"]), (area - tied) / (positives * negatives)
    numbers = {
        "auc": auc,
        "gini": 2 * auc - 1,
        "aucpr": precisions / positives,
        "auc_error_bound": 0.0 if isinstance(ranked, Kept) else tied / (positives * negatives),
        "threshold": (p[best["f1"]] + lower[best["f1"]]) / 2,
        "misclassification": 1 - CRITERIA["accuracy"](f1),
        "mean_per_class_error": 1 - CRITERIA["mean_per_class_accuracy"](f1),
        "lift_top_group": gains["lift"][0],
        "kolmogorov_smirnov": (at_corners.tp / positives - at_corners.fp / negatives).max(),
    }
    return {name: float(value) for name, value in numbers.items()}, {"thresholds": thresholds, "gains_lift": gains}


def _along(tp: Array, fp: Array, above: Array) -> tuple[Array, Array]:
    """Sums for the areas; and the points where the curve turns or ends.

    Only at those can a criterion be best. The work is done in blocks, whose temporaries stay in cache.
    """
    sums, corners = np.array([fp[0] * tp[0], fp[0] * tp[0] / 2, tp[0] * tp[0] / above[0]]), [np.zeros(1, np.intp)]
    for start in range(1, len(tp), _BLOCK):
        own, earlier = slice(start, start + _BLOCK), slice(start - 1, min(start + _BLOCK, len(tp)) - 1)
        new_tp, new_fp, next_fp = tp[own] - tp[earlier], fp[own] - fp[earlier], fp[start + 1 : start + 1 + _BLOCK]
        sums += new_fp @ tp[own], new_tp @ new_fp / 2, new_tp @ (tp[own] / above[own])
        turns = (new_tp[: len(next_fp)] > 0) & (next_fp > fp[own][: len(next_fp)])
        if tp[start] * fp[-1] < fp[own][-1] * tp[-1]:  # it may be below the diagonal, where the MCC is negative
            turns |= (new_fp[: len(next_fp)] > 0) & (tp[start + 1 : start + 1 + _BLOCK] > tp[own][: len(next_fp)])
        corners.append(start + turns.nonzero()[0])
    return sums, np.concatenate([*corners, [len(tp) - 1]])


def _steps(totals: Array) -> Array:
    steps = totals.copy()
    steps[1:] -= totals[:-1]
    return steps


def _gains(p: Array, tp: Array, above: Array) -> dict[str, Array]:
    ends = np.array(sorted(set(above.searchsorted(_GROUP_ENDS * (above[-1] * (1 - 1e-12))).tolist())))
    tp, above = tp[ends], above[ends]
    rate, cumulative_rate = _steps(tp) / _steps(above), tp / above
    lift, cumulative_lift = rate / cumulative_rate[-1], cumulative_rate / cumulative_rate[-1]
    return {
        "group": np.arange(1, len(ends) + 1),
        "cumulative_data_fraction": above / above[-1],
        "lower_threshold": p[ends],
        "lift": lift,
        "cumulative_lift": cumulative_lift,
        "response_rate": rate,
        "cumulative_response_rate": cumulative_rate,
        "capture_rate": _steps(tp) / tp[-1],
        "cumulative_capture_rate": tp / tp[-1],
        "gain": 100 * (lift - 1),
        "cumulative_gain": 100 * (cumulative_lift - 1),
    }
