"""How well probabilities rank two classes: the ROC curve and all that follows from it.

`p` is a row's probability of the positive class, and `y` is 1 if the row has that class. `tp` and `fp` are the weights
of the true and the false positives at a threshold.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.metrics.criteria import CRITERIA, Counts, best_points

_BINS = 1 << 17
_MOST_LOG_ODDS = 24.0  # The histogram's bins are even in the log odds, from minus this to this.
_TOP_BIN_LOG_ODDS = _MOST_LOG_ODDS * (1 - 1e-9)  # The upper edge itself would fall outside the last bin.
_TIED = 1e-13  # Equal rows can get probabilities this far apart, relatively, by the order of additions.
_SHOWN_POINTS = 400  # The table of thresholds is thinned to about so many rows.
_SHOWN_FRACTIONS = np.linspace(0, 1, _SHOWN_POINTS)
_BLOCK = 16_384  # The temporaries of so many points stay in cache.
# The groups of the gains table end at these fractions of the total weight.
_GROUP_ENDS = np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])
_GROUP_END_SLACK = 1e-12  # This keeps rounding from pushing a group's end past a point that lies exactly on it.


@dataclass(frozen=True)
class Kept:
    """Arrays with one value per row, which add up by joining."""

    parts: tuple[tuple[Array, ...], ...]

    def __add__(self, other: "Kept") -> "Kept":
        return Kept(self.parts + other.parts)

    def joined(self) -> list[Array]:
        return [np.concatenate(arrays) for arrays in zip(*self.parts, strict=True)]


def keep(p: Array, y: Array, weights: Array | None) -> Kept:
    """Pack each row's probability and class into one integer key, for an exact curve.

    A probability's sign bit is free, so its bits move up to make room for the class. The key is inverted, so that the
    highest probability sorts first.
    """
    keys = ~((p.view(np.uint64) << np.uint64(1)) | y.astype(np.uint64))
    arrays = (keys,) if weights is None else (keys, weights)
    return Kept((arrays,))


def histogram(p: Array, y: Array, weights: Array | None) -> Array:
    """Return the weight in each bin of the log odds, with a column for each class. It serves rows too many to sort."""
    log_odds = np.clip(np.log(p / (1 - p)), -_MOST_LOG_ODDS, _TOP_BIN_LOG_ODDS)
    bins_per_unit = _BINS / (2 * _MOST_LOG_ODDS)
    bins = ((log_odds + _MOST_LOG_ODDS) * bins_per_unit).astype(np.int64)
    cells = 2 * bins + y.astype(np.int64)
    return np.bincount(cells, weights, 2 * _BINS).reshape(_BINS, 2)


class _Curve(NamedTuple):
    """The ROC curve has a point for each distinct probability, from the highest down."""

    p: Array
    next_p: Array  # This is the next lower probability, or 0 after the lowest.
    tp: Array
    fp: Array

    def counts(self, points: Any) -> Counts:
        tp = self.tp[points]
        fp = self.fp[points]
        return Counts(tp, fp, fn=self.tp[-1] - tp, tn=self.fp[-1] - fp)

    def thresholds(self, points: Any) -> Array:
        """A threshold lies halfway to the next probability, where rounding cannot move a row across it."""
        return (self.p[points] + self.next_p[points]) / 2


def _binned_curve(bin_weights: Array) -> _Curve:
    """Each bin that holds any weight is a point, whose threshold is the bin's lower edge."""
    used = np.flatnonzero(bin_weights.sum(axis=1))[::-1]
    log_odds = _MOST_LOG_ODDS * (2 * used / _BINS - 1)
    edges = np.where(used > 0, 1 / (1 + np.exp(-log_odds)), 0.0)
    tp = np.cumsum(bin_weights[used, 1], dtype=float)
    fp = np.cumsum(bin_weights[used, 0], dtype=float)
    return _Curve(edges, edges, tp, fp)


def _exact_curve(rows: Kept) -> _Curve:
    """Sort the keys of `keep` and unpack them. These arrays have a value per row, so the work is done in place."""
    keys, weights = sort_by_keys(*rows.joined())
    np.invert(keys, out=keys)
    y = (keys.astype(np.uint8) & 1).astype(float)
    padded_p = np.zeros(len(keys) + 1)
    p = padded_p[:-1]
    next_p = padded_p[1:]
    np.right_shift(keys, np.uint64(1), out=p.view(np.uint64))
    del keys
    ends_tie = next_p < p * (1 - _TIED)
    ends_tie[-1] = True
    if weights is None:
        tp = y.cumsum(out=y)
        fp = np.arange(1.0, len(y) + 1)
        fp -= tp
    else:
        tp = (weights * y).cumsum()
        fp = (weights * (1 - y)).cumsum()
    points = slice(None) if ends_tie.all() else ends_tie  # Without ties, a slice spares the copies.
    return _Curve(p[points], next_p[points], tp[points], fp[points])


@np.errstate(all="ignore")  # With one class only, the ratios are NaN.
def summarize(ranked: Kept | Array) -> tuple[dict[str, float], dict[str, dict[str, Array]]]:
    """Return the numbers and the tables that follow from the sum of `keep` or of `histogram` over all rows.

    The AUC is the weighted share of pairs of a positive and a negative row in which the positive has the higher
    probability. A tie counts half. Ties within a bin could go either way, which bounds the histogram's error.
    """
    is_exact = isinstance(ranked, Kept)
    curve = _exact_curve(ranked) if isinstance(ranked, Kept) else _binned_curve(ranked)
    positives = curve.tp[-1]
    negatives = curve.fp[-1]
    pairs = positives * negatives
    weight_above = curve.tp + curve.fp

    sums, corners = _walk(curve, weight_above)
    auc = (sums.ordered_or_tied - sums.half_tied) / pairs
    at_corners = curve.counts(corners)
    best = dict(zip(CRITERIA, corners[best_points(at_corners)].tolist(), strict=True))
    at_best_f1 = curve.counts(best["f1"])
    thresholds = _threshold_table(curve, weight_above, list(best.values()))
    gains = _gains_table(curve, weight_above)
    numbers = {
        "auc": auc,
        "gini": 2 * auc - 1,
        "aucpr": sums.precision_sum / positives,
        "auc_error_bound": 0.0 if is_exact else sums.half_tied / pairs,
        "threshold": curve.thresholds(best["f1"]),
        "misclassification": 1 - CRITERIA["accuracy"](at_best_f1),
        "mean_per_class_error": 1 - CRITERIA["mean_per_class_accuracy"](at_best_f1),
        "lift_top_group": gains["lift"][0],
        "kolmogorov_smirnov": (at_corners.tp / positives - at_corners.fp / negatives).max(),
    }
    tables = {"thresholds": thresholds, "gains_lift": gains}
    return {name: float(value) for name, value in numbers.items()}, tables


class _AreaSums(NamedTuple):
    """Holds three sums over the points, in which d(tp) and d(fp) are the steps from the point before."""

    ordered_or_tied: float  # The sum of d(fp) tp weighs the pairs whose positive ranks no lower than its negative.
    half_tied: float  # The sum of d(fp) d(tp) / 2 is half the weight of the tied pairs.
    precision_sum: float  # The sum of d(tp) tp / (tp + fp) is the average precision times the positives' weight.


def _walk(curve: _Curve, weight_above: Array) -> tuple[_AreaSums, Array]:
    """Return the sums for the areas, and the points where the curve turns or ends.

    A criterion can be best only at such a corner. The work is done in blocks, whose temporaries stay in cache.
    """
    tp = curve.tp
    fp = curve.fp
    ordered_or_tied = fp[0] * tp[0]
    half_tied = fp[0] * tp[0] / 2
    precision_sum = tp[0] * tp[0] / weight_above[0]
    corners = [np.zeros(1, np.intp)]
    for start in range(1, len(tp), _BLOCK):
        stop = min(start + _BLOCK, len(tp))
        block = slice(start, stop)
        previous = slice(start - 1, stop - 1)
        tp_steps = tp[block] - tp[previous]
        fp_steps = fp[block] - fp[previous]
        ordered_or_tied += fp_steps @ tp[block]
        half_tied += tp_steps @ fp_steps / 2
        precision_sum += tp_steps @ (tp[block] / weight_above[block])
        corners.append(start + _turns(curve, block, tp_steps, fp_steps))
    last_point = len(tp) - 1
    return _AreaSums(ordered_or_tied, half_tied, precision_sum), np.concatenate([*corners, [last_point]])


def _turns(curve: _Curve, block: slice, tp_steps: Array, fp_steps: Array) -> Array:
    """Return the positions in the block at which the curve has gone up and next goes right.

    Below the diagonal the MCC is negative, and its size is highest where the curve has gone right and next goes up.
    """
    tp = curve.tp[block]
    fp = curve.fp[block]
    following = slice(block.start + 1, block.stop + 1)
    next_tp = curve.tp[following]
    next_fp = curve.fp[following]
    count = len(next_fp)  # The curve's last point has none after it.
    is_turn = (tp_steps[:count] > 0) & (next_fp > fp[:count])
    may_be_below_diagonal = tp[0] * curve.fp[-1] < fp[-1] * curve.tp[-1]
    if may_be_below_diagonal:
        is_turn |= (fp_steps[:count] > 0) & (next_tp > tp[:count])
    return is_turn.nonzero()[0]


def _threshold_table(curve: _Curve, weight_above: Array, best: list[int]) -> dict[str, Array]:
    """Thin a long curve to points evenly spread by weight, but keep those at which some criterion is best."""
    point_count = len(curve.p)
    is_shown = np.full(point_count, point_count <= _SHOWN_POINTS)
    evenly_spread = weight_above.searchsorted(_SHOWN_FRACTIONS * weight_above[-1])
    is_shown[evenly_spread] = True
    is_shown[best] = True
    points = np.flatnonzero(is_shown)
    return {"threshold": curve.thresholds(points), **curve.counts(points)._asdict()}


def _steps(totals: Array) -> Array:
    """Undo a cumulative sum."""
    steps = totals.copy()
    steps[1:] -= totals[:-1]
    return steps


def _gains_table(curve: _Curve, weight_above: Array) -> dict[str, Array]:
    """Group the rows by falling probability. A group's lift is its rate of positives over that of all rows."""
    total_weight = weight_above[-1] * (1 - _GROUP_END_SLACK)
    end_points = weight_above.searchsorted(_GROUP_ENDS * total_weight)
    ends = np.array(sorted(set(end_points.tolist())))  # Tied probabilities can merge groups.
    tp = curve.tp[ends]
    weight = weight_above[ends]
    rate = _steps(tp) / _steps(weight)
    cumulative_rate = tp / weight
    overall_rate = cumulative_rate[-1]
    lift = rate / overall_rate
    cumulative_lift = cumulative_rate / overall_rate
    return {
        "group": np.arange(1, len(ends) + 1),
        "cumulative_data_fraction": weight / weight[-1],
        "lower_threshold": curve.p[ends],
        "lift": lift,
        "cumulative_lift": cumulative_lift,
        "response_rate": rate,
        "cumulative_response_rate": cumulative_rate,
        "capture_rate": _steps(tp) / tp[-1],
        "cumulative_capture_rate": tp / tp[-1],
        "gain": 100 * (lift - 1),
        "cumulative_gain": 100 * (cumulative_lift - 1),
    }


def sort_by_keys(keys: Array, weights: Array | None = None) -> tuple[Array, Array | None]:
    """Both arrays, which may be overwritten, sorted by the unsigned keys."""
    if weights is None:
        keys.sort()
        return keys, None
    order = keys.argsort()
    return keys[order], weights[order]
