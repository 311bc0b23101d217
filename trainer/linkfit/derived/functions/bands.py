"""Functions that cut numbers into bands."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from linkfit.columns.quantiles import SortedColumn, value_range
from linkfit.derived.coercion import as_texts
from linkfit.derived.notation import as_dates, shortest
from linkfit.derived.operators import spelled_number
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import Constants, Levels, Misuse, Number, Result
from linkfit_scorer.expressions.logic import choose, either
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.tables import interval, look_up
from linkfit_scorer.model.cells import MOST_DAYS

_MOST_BANDS = 1000
_MARGIN = 1000  # As in R, equal bands reach beyond the data by its range over this.
_LEEWAY = 0.02  # of a band's weight, by which its edge may move to be a round number
_FEWEST_DIGITS = 7  # in the labels of equal bands; R's 3 would mislead whoever applies a table by its labels
_ALL_DIGITS = 17


def cut(
    rows: TrainingRows,
    x: Number,
    breaks: Constants,
    labels: Constants | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Result:
    """R's cut. One number of breaks asks for so many bands of equal width. A value outside all bands is invalid."""
    if None in breaks.values:
        raise Misuse("cannot have NA among its breaks")
    given = [spelled_number(value, beside=x) for value in breaks.values if value is not None]
    is_count = len(given) == 1
    edges = _equal_widths(rows, x, given[0]) if is_count else sorted(given)
    if len(set(edges)) < len(edges) or not 1 <= len(edges) - 1 <= _MOST_BANDS:
        raise Misuse(f"needs distinct breaks, for 1 to {_MOST_BANDS:,} bands")
    lowest = edges[0]
    highest = edges[-1]
    has_lowest = include_lowest or not right
    has_highest = include_lowest or right
    is_below = math.isfinite(lowest) and (x.value < lowest if has_lowest else x.value <= lowest)
    is_above = math.isfinite(highest) and (x.value > highest if has_highest else x.value >= highest)
    gaps = x.gaps.invalid_where(either(is_below, is_above))
    code = _band_of(x.value, edges[1:-1], right)
    if labels is not None and labels.values == (False,):
        return Number(code + 1.0, gaps)

    texts = _rounded_texts(edges) if is_count and not x.is_date else _texts(edges, x.is_date)
    names = _interval_names(texts, right, include_lowest) if labels is None else as_texts(labels)
    if len(names) != len(edges) - 1:
        raise Misuse(f"has {len(edges) - 1} band(s), but {len(names)} label(s)")
    levels = tuple(dict.fromkeys(names))  # Bands with one label are one level.
    return Levels(code, tuple(names), gaps).regrouped(levels)


def band(rows: TrainingRows, x: Number, n: int = 10, special: Constants | None = None) -> Levels:
    """Each `special` code is a level of its own after the bands, and has no part in their edges."""
    if special is None:
        return _equal_weights(rows, x, n)
    if None in special.values:
        raise Misuse("cannot have NA among its special codes. Put addNA() around it")
    codes = sorted({spelled_number(value, beside=x) for value in special.values if value is not None})
    is_code = [x.value == code for code in codes]
    ordinary = replace(x, gaps=x.gaps._replace(is_missing=either(x.gaps.is_missing, *is_code)))
    bands = _equal_weights(rows, ordinary, n)
    position = bands.code
    for level, condition in enumerate(is_code, len(bands.levels)):
        position = choose(condition, float(level), position)
    return Levels(position, (*bands.levels, *_texts(codes, x.is_date)), x.gaps)


def _equal_weights(rows: TrainingRows, x: Number, n: int) -> Levels:
    """Bands of about equal weight, closed on the right, with the outer ones open-ended. Ties may make them fewer."""
    if not 2 <= n <= _MOST_BANDS:
        raise Misuse(f"takes from 2 to {_MOST_BANDS:,} bands")
    column = SortedColumn.of(rows.weighted_values_of(x))
    band_weight = column.weight / n
    steps = np.arange(1, n)
    lows, highs = np.split(column.reaching(np.concatenate([steps - _LEEWAY, steps + _LEEWAY]) * band_weight), 2)
    limits = column.next_above(highs)
    has_rows_above = limits < math.inf
    found = list(map(_roundest, lows[has_rows_above].tolist(), limits[has_rows_above].tolist()))
    if not has_rows_above[-1]:  # The largest value is a heavy one, so the last edge goes just below it.
        found += _edge_below(column, highs[-1])
    inner = np.unique(found)  # Two edges that fall between the same values round alike, so no band is empty.
    edges = [-math.inf, *inner.tolist(), math.inf]
    rows.notes.keep(breaks=edges)
    names = _interval_names(_texts(edges, x.is_date), right=True, include_lowest=False)
    return Levels(_band_of(x.value, edges[1:-1], right=True), tuple(names), x.gaps)


def _edge_below(column: SortedColumn, largest: float) -> list[float]:
    weight_below = column.weight_up_to(np.array([np.nextafter(largest, -np.inf)]))
    return [_roundest(float(column.reaching(weight_below)[0]), largest)] if weight_below[0] else []


def _roundest(low: float, limit: float) -> float:
    """Return the least of the numbers with the fewest digits, from `low` up to but without `limit`."""
    if low <= 0 < limit:
        return 0.0
    coarsest = math.floor(math.log10(max(abs(low), abs(limit))))
    for place in range(coarsest, coarsest - _ALL_DIGITS, -1):
        units = math.floor(low / 10.0**place)
        for candidate in (float(f"{units}e{place}"), float(f"{units + 1}e{place}")):
            if low <= candidate < limit:
                return candidate
    return float(low)


def _equal_widths(rows: TrainingRows, x: Number, bands: float) -> list[float]:
    if not (bands.is_integer() and 2 <= bands <= _MOST_BANDS):
        raise Misuse(f"takes a list of breaks, or a number of bands from 2 to {_MOST_BANDS:,}")
    lowest, highest = value_range(rows.values_of(x))
    if lowest == highest:
        raise Misuse("has the same value in every training row")
    edges = np.linspace(lowest, highest, int(bands) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (highest - lowest) / _MARGIN
    rows.notes.keep(breaks=edges)
    return edges.tolist()


def _band_of(x: Value, inner_edges: Sequence[float], right: bool) -> Value:
    """An interval counts the edges up to x. For bands closed on the right, it is taken from the other side."""
    if not inner_edges:
        return x * 0.0
    edges = np.array(inner_edges)
    if not right:
        return interval(edges, x)
    return look_up(np.arange(len(edges), -1.0, -1), interval(-edges[::-1], -x))


def _texts(edges: Sequence[float], are_dates: bool) -> list[str]:
    return [as_dates([edge])[0] if are_dates and abs(edge) <= MOST_DAYS else shortest(edge) for edge in edges]


def _rounded_texts(edges: Sequence[float]) -> list[str]:
    """Return them rounded, but still told apart."""
    for digits in count(_FEWEST_DIGITS):
        texts = [shortest(float(f"{edge:.{digits}g}")) for edge in edges]
        if len(set(texts)) == len(texts):
            break
    return texts


def _interval_names(texts: Sequence[str], right: bool, include_lowest: bool) -> list[str]:
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if include_lowest and right:
        names[0] = "[" + names[0][1:]
    elif include_lowest:
        names[-1] = names[-1][:-1] + "]"
    return names
