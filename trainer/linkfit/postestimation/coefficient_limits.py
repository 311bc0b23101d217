"""The table of `confint`."""

from collections.abc import Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.postestimation.coefficient_lookup import rows_named
from linkfit.postestimation.profile import profile_limits
from linkfit.postestimation.requirements import require_no_penalty
from linkfit.results import tables
from linkfit.results.record import Record, Table
from linkfit.results.sources import OpenRows
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote

_METHODS = ("wald", "profile")
_DESCRIBING = ("class", "names", "coefficients")


def coefficient_limits(
    record: Record, level: float, method: str, rows: OpenRows | None, names: str | Sequence[str] | None
) -> Table:
    tables.check_level(level)
    if method not in _METHODS:
        raise ParameterError(f"method cannot be {quote(method)}. Choose from {listing(_METHODS)}.")
    if (rows is None) == (method == "profile"):
        raise ParameterError('method="profile" and frame, the training rows, go together. Give both or neither.')
    if rows is None:
        wanted = _wanted(record, names, by_default=np.ones(len(record.beta), bool))
        return _picked(tables.intervals(record, level), wanted)
    require_no_penalty(record, 'confint(method="profile")')
    wanted = _wanted(record, names, by_default=~record.design.is_smooth)  # One of a smooth's alone means nothing.
    described = {name: values for name, values in tables.coefficients(record).items() if name in _DESCRIBING}
    return _picked(described, wanted) | profile_limits(record, rows, level, wanted)


def _wanted(record: Record, names: str | Sequence[str] | None, by_default: Array) -> Array:
    """`by_default` is a mask of the design's columns."""
    if names is None:
        return np.flatnonzero(by_default[tables.coefficient_places(record)[0]])
    rows = [row for name in ([names] if isinstance(names, str) else names) for row in rows_named(record, name)]
    return np.array(list(dict.fromkeys(rows)), np.intp)


def _picked(table: Table, rows: Array) -> Table:
    return {name: [values[row] for row in rows] for name, values in table.items()}
