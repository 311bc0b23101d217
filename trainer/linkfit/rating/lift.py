"""How well a model, or one of two, sorts the exposure from low to high risk."""

from numbers import Integral

import numpy as np

from linkfit.postestimation.observed import Observed, in_equal_groups, running_totals
from linkfit.results.record import Record, Table
from linkfit.results.sources import OpenRows
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_MOST_GROUPS = 1000


def observed(record: Record, rows: OpenRows) -> Observed:
    if len(record.design.classes) > 2:
        raise UnsupportedError("Lift and the Gini index need an amount or two classes, and this model has more.")
    return Observed.of(record, rows.source, [], executor=rows.executor)


def lift_table(rows: Observed, groups: int) -> Table:
    _check_groups(groups)
    totals = rows.cumulative()
    actual, expected = in_equal_groups(totals, groups)
    with np.errstate(invalid="ignore"):
        lift = actual / actual.mean()
    return _groups(rows.exposure.sum(), groups) | {"actual": actual, "expected": expected, "lift": lift}


def double_lift(a: Observed, b: Observed, groups: int) -> Table:
    """Sort the rows that both models predict by the ratio of their rates."""
    _check_groups(groups)
    _, in_a, in_b = np.intersect1d(a.positions, b.positions, assume_unique=True, return_indices=True)
    exposure = a.exposure[in_a]
    actual = (a.weights * a.actual)[in_a]
    if not len(in_a) or not np.allclose([exposure, actual], [b.exposure[in_b], (b.weights * b.actual)[in_b]]):
        raise DataError("A double lift needs two models of the same response and exposure, and rows that both predict.")
    rate_a = a.rates[in_a]
    rate_b = b.rates[in_b]
    if min(rate_a.min(), rate_b.min()) <= 0:
        raise UnsupportedError("A double lift goes by the ratio of two predictions, so they must be above 0.")
    totals = running_totals(rate_a / rate_b, [exposure, actual, exposure * rate_a, exposure * rate_b])
    actual, expected_a, expected_b = in_equal_groups(totals, groups)
    rates = {"ratio": expected_a / expected_b, "actual": actual, "expected_a": expected_a, "expected_b": expected_b}
    return _groups(exposure.sum(), groups) | rates


def _groups(exposure: float, groups: int) -> Table:
    return {"group": np.arange(1, groups + 1), "exposure": np.full(groups, exposure / groups)}


def _check_groups(groups: int) -> None:
    if not (isinstance(groups, Integral) and 2 <= groups <= _MOST_GROUPS):
        raise ParameterError(f"groups must be a whole number from 2 to {_MOST_GROUPS:,}, not {quote(groups)}.")
