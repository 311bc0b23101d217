"""Functions that make factors, and that order, merge and cross their levels."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.derived.coercion import Texts, as_levels, as_text
from linkfit.derived.notation import as_dates
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import Constants, Gaps, Levels, Misuse, Number, Result, joined, unseen_last
from linkfit.limits import MAX_LEVELS
from linkfit_scorer.expressions.logic import choose, either
from linkfit_scorer.expressions.tables import interval, look_up
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.derivation import UNSEEN_LEVEL
from linkfit_scorer.names import distinct, listing

_OTHER = "Other"
_VALUE_ROUNDING = 1e-13  # beside the largest of the numbers
_SHARE_ROUNDING = 1e-12  # A sum of weights depends on the order of its terms.


def as_factor(rows: TrainingRows, x: Result) -> Levels:
    """Each number that a training row has becomes a level."""
    if not isinstance(x, Number) or x.is_constant:
        return as_levels(x)
    x = x.finite()
    values = _distinct_values(rows, x)
    # Values that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one level.
    largest = float(abs(values).max())
    are_whole = bool((values == np.floor(values)).all())
    tolerance = 0.0 if are_whole else _VALUE_ROUNDING * largest
    values = values[np.diff(values, prepend=-np.inf) > tolerance]
    position = interval((values[:-1] + values[1:]) / 2, x.value) if len(values) > 1 else 0.0
    is_seen = abs(x.value - look_up(values, position)) <= 2 * tolerance
    names: list[str] | list[float]
    if x.is_date:
        names = as_dates(values)
    else:
        decimals = 0 if are_whole else -math.ceil(math.log10(tolerance))
        names = [round(value, decimals) for value in values.tolist()]
    levels = (*distinct(map(level_name, names)), UNSEEN_LEVEL)
    return Levels(choose(is_seen, position, float(len(values))), levels, x.gaps)


def _distinct_values(rows: TrainingRows, x: Number) -> Array:
    values = np.unique(np.concatenate(list(rows.values_of(x).each(partial(_first_distinct, most=MAX_LEVELS + 1)))))
    if len(values) > MAX_LEVELS:
        raise Misuse(f"has over the limit of {MAX_LEVELS:,} levels")
    return values


def _first_distinct(values: Array, most: int) -> Array:
    return np.unique(values)[:most]


def factor(rows: TrainingRows, x: Levels, levels: Texts | None = None, labels: Texts | None = None) -> Levels:
    """With `levels`, they come in that order, and any other value is invalid. `labels` renames them."""
    if levels is None and labels is None:
        return x
    listed = x.known if levels is None else list(levels)
    if not 0 < len(set(listed)) == len(listed) or (labels is not None and len(labels) != len(listed)):
        raise Misuse(f"needs distinct levels, and no labels or one for each of {listing(listed)}")
    names = listed if labels is None else labels
    renamed = {own: name for level, name in zip(listed, names, strict=True) for own in rows.levels_named(x, [level])}
    is_unlisted = x.looked_up([level not in renamed for level in x.levels]) > 0
    in_order = x.regrouped(unseen_last(names), dict.fromkeys(x.levels, names[0]) | renamed)
    return replace(in_order, gaps=x.gaps.invalid_where(is_unlisted))


def relevel(rows: TrainingRows, x: Levels, ref: Constants) -> Levels:
    """As in R, a number is a position from 1. One beyond the levels is taken as a level's name."""
    return _with_reference(rows, x, _at_position(x, ref, first=1) or as_text(ref))


def patsy_factor(
    rows: TrainingRows, data: Levels, contrast: Constants | None = None, levels: Texts | None = None
) -> Levels:
    """patsy's C(). As there, the number in Treatment() is a level if there is one, and else a position from 0."""
    x = factor(rows, data, levels)
    if not (contrast and contrast.values):
        return x
    name = as_text(contrast)
    return _with_reference(rows, x, name if name in x.levels else _at_position(x, contrast, first=0) or name)


def treatment(reference: Constants | None = None) -> Constants:
    return reference or Constants(())


def _at_position(x: Levels, reference: Constants, first: int) -> str | None:
    """From 0, a negative position counts from the end."""
    match reference.values:
        case [float(position)] if position.is_integer():
            lowest = 0 if first else -len(x.known)
            return x.known[int(position) - first] if lowest <= position - first < len(x.known) else None
    return None


def _with_reference(rows: TrainingRows, x: Levels, name: str) -> Levels:
    """Unlike a level in a condition, a reference must be one that training has."""
    found = rows.levels_named(replace(x, source=None), [name])
    return replace(x.regrouped(unseen_last([*found, *x.levels])), reference=found[0] if found else None)


def interaction(first: Levels, *others: Levels) -> Levels:
    """As in R, the first factor varies fastest. A combination with an unseen level is unseen."""
    factors = [first, *others]
    if math.prod(len(one.known) for one in factors) > MAX_LEVELS:
        raise Misuse(f"has over the limit of {MAX_LEVELS:,} levels")
    of_levels = itertools.product(*(one.known for one in reversed(factors)))
    levels = distinct(".".join(reversed(combination)) for combination in of_levels)
    code = first.code
    stride = len(first.known)
    for other in others:
        code = code + other.code * float(stride)
        stride *= len(other.known)
    is_unseen = either(*(one.code >= len(one.known) for one in factors if UNSEEN_LEVEL in one.levels))
    gaps = joined(*(one.gaps for one in factors))
    return Levels(choose(is_unseen, float(len(levels)), code), (*levels, UNSEEN_LEVEL), gaps)


def combinations(rows: TrainingRows, first: Levels, *others: Levels) -> Levels:
    """The combinations that training rows have, named a:b. Unlike `interaction`, it never lists all the others."""
    combined = first
    for other in others:
        stride = len(other.levels)
        key = Number(combined.code * float(stride) + other.code, joined(combined.gaps, other.gaps))
        keys = _distinct_values(rows, key)
        position = interval(keys[1:], key.value) if len(keys) > 1 else 0.0
        is_seen = abs(key.value - look_up(keys, position)) < 0.5
        pairs = (divmod(int(one), stride) for one in keys.tolist())
        levels = distinct(f"{combined.levels[outer]}:{other.levels[inner]}" for outer, inner in pairs)
        combined = Levels(choose(is_seen, position, float(len(keys))), (*levels, UNSEEN_LEVEL), key.gaps)
    return combined


def add_na(x: Levels) -> Levels:
    """Missing values become the last level, "NA"."""
    (name,) = distinct(["NA"], taken=x.levels)
    levels = unseen_last([*x.levels, name])
    code = choose(x.gaps.is_missing, float(levels.index(name)), x.code_among(levels))
    return Levels(code, levels, Gaps(is_invalid=x.gaps.is_invalid), reference=x.reference)


def lump(rows: TrainingRows, f: Levels, min_share: float = 0.01) -> Levels:
    """Levels with less than this share of the weight, and unseen ones, become the last level, "Other"."""
    if not 0 < min_share < 1:
        raise Misuse("needs a min_share between 0 and 1")
    weights = rows.level_weights(f)
    is_common = weights >= min_share * weights.sum() * (1 - _SHARE_ROUNDING)
    kept = [level for level in itertools.compress(f.levels, is_common) if level not in (UNSEEN_LEVEL, _OTHER)]
    rows.notes.keep(kept=kept)
    lumped = dict.fromkeys(set(f.levels).difference(kept), _OTHER)
    if weights[~np.isin(f.levels, kept)].any():
        rows.notes.lumped.update([f.source] if f.source else [])
    return f.regrouped([*kept, _OTHER], lumped)


def collapse(rows: TrainingRows, f: Levels, /, **groups: Texts) -> Levels:
    """Each group becomes one level, at the place of its first member. The other levels stay."""
    renamed: dict[str, str] = {}
    for name, members in groups.items():
        for level in rows.levels_named(f, members):
            if renamed.setdefault(level, level_name(name)) != level_name(name):
                raise Misuse(f"puts {listing([level])} in two groups")
    if not groups or UNSEEN_LEVEL in renamed.values():
        raise Misuse('needs named groups, as in collapse(body, Van = c("PANVN", "MIBUS"))')
    return f.regrouped(unseen_last([renamed.get(level, level) for level in f.levels]), renamed)
