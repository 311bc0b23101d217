"""Functions that test for a missing value, and that choose by a condition."""

from linkfit.data.convert import in_level_order
from linkfit.derived.coercion import as_finite_number, as_levels, described
from linkfit.derived.values import (
    Basis,
    Condition,
    Constants,
    Gaps,
    Levels,
    Misuse,
    Number,
    Result,
    joined,
    unseen_last,
)
from linkfit_scorer.expressions.logic import choose, negated
from linkfit_scorer.model.derivation import UNSEEN_LEVEL


def is_na(x: Result) -> Condition:
    if isinstance(x, Constants):
        raise Misuse(f"needs a column, but got {described(x)}")
    return Condition(x.gaps.is_missing, Gaps(is_invalid=x.gaps.is_invalid))


def ifelse(test: Condition, yes: Result, no: Result) -> Result:
    """Only the branch that a row takes can leave it without a value."""
    if isinstance(yes, Basis | Constants) or isinstance(no, Basis | Constants):
        raise Misuse("needs one value for each row in both branches")
    has_levels = any(isinstance(branch, Levels) and not branch.is_flag for branch in (yes, no))
    are_conditions = isinstance(yes, Condition) and isinstance(no, Condition)
    branches: list[Number] | list[Levels]
    branches = [as_levels(yes), as_levels(no)] if has_levels else [as_finite_number(yes), as_finite_number(no)]
    a, b = branches
    by_branch = joined(a.gaps.only_where(test.holds), b.gaps.only_where(negated(test.holds)))
    gaps = joined(test.gaps, by_branch.only_where(negated(test.gaps.has_no_value)))
    if isinstance(a, Levels) and isinstance(b, Levels):
        levels = _levels_of_both(a, b)
        return Levels(choose(test.holds, a.code_among(levels), b.code_among(levels)), levels, gaps)
    assert isinstance(a, Number) and isinstance(b, Number)
    value = choose(test.holds, a.value, b.value)
    return Condition(value > 0.0, gaps) if are_conditions else Number(value, gaps, is_date=a.is_date or b.is_date)


def _levels_of_both(a: Levels, b: Levels) -> tuple[str, ...]:
    """Text is sorted, as in R. Bands and other levels that have an order of their own keep it, and come first."""
    ordered = [one for one in (a, b) if one.known != in_level_order(one.known)]
    known = [level for one in ordered for level in one.known] + in_level_order({*a.known, *b.known})
    may_be_unseen = UNSEEN_LEVEL in (*a.levels, *b.levels)
    return unseen_last([*known, UNSEEN_LEVEL] if may_be_unseen else known)
