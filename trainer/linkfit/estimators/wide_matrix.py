"""Whether a wide NumPy matrix can be fitted as it lies, without a copy and without an object for each column.

The model is the same either way. Whatever needs a look at single columns takes the usual route.
"""

from typing import Any

import numpy as np

from linkfit.fitting.portfolio import MOST_PROFILED_COLUMNS
from linkfit.parameters import GLMParams, Params

_SAMPLED_ROWS = 32
_FAR_FROM_ZERO = 100  # ranges. A matrix is centred only after its products, which costs such a column its digits.
_LARGEST = 1e100

# These name columns, or need the rows elsewhere.
_OF_SINGLE_COLUMNS = frozenset({
    "weights_column", "offset_column", "exposure_column", "fold_column", "cluster_column", "ignored_columns",
    "derived", "interactions", "interaction_pairs", "plug_values", "reference_levels", "beta_constraints",
    "linear_constraints", "fixed", "fused", "monotone", "grouped", "missing_values_handling", "memory_limit",
})  # fmt: skip


def can_stay_whole(params: Params, matrix: Any) -> bool:
    if type(matrix) is not np.ndarray or matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        return False
    rows, columns = matrix.shape
    if not 1 < rows < columns or columns <= MOST_PROFILED_COLUMNS:
        return False
    if type(params) is not GLMParams or not params.is_penalized or params.device == "cuda":
        return False
    return _OF_SINGLE_COLUMNS.isdisjoint(params.given()) and _has_plain_columns(matrix)


@np.errstate(all="ignore")
def _has_plain_columns(matrix: Any) -> bool:
    """Whether none is missing a value, constant, or far from zero beside its range."""
    means = np.full(len(matrix), 1 / len(matrix)) @ matrix
    if not (abs(means) < _LARGEST).all():
        return False

    def is_doubtful(values: Any, means: Any) -> Any:
        ranges = values.max(axis=0).astype(float) - values.min(axis=0)
        return abs(means) >= _FAR_FROM_ZERO * ranges

    doubtful = is_doubtful(matrix[:: max(len(matrix) // _SAMPLED_ROWS, 1)], means)
    return not is_doubtful(matrix[:, doubtful], means[doubtful]).any()
