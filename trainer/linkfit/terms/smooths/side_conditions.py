"""Finds the columns of a tensor product that other smooths of its covariates already give, as mgcv's gam.side does.

te(x, z) repeats a part of s(x). And where the rows leave a corner of the knots empty, so does ti(x, z). The penalties
would tell most of such columns apart, but mgcv leaves them out, which changes the fit. Which go is decided by a QR
decomposition with pivoting. A Gram matrix would lose the digits that it needs.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
from scipy.linalg import qr

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk
from linkfit.terms.smooths.effects import CurveEffect
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.tensor_product import spline_products
from linkfit.terms.survey import Survey

_DEPENDENT = np.finfo(float).eps ** 0.5  # what is left of a column, beside the length of a column of ones
_TIED = 1e-7  # Of columns whose lengths are this close, the earlier stays. So rounding does not decide.
_SCREENED_ROWS = 4000
_BLOCK_ROWS = 4096


def dependent_columns(survey: Survey, margins: Sequence[Margin], tested: Array, others: Sequence[CurveEffect]) -> Array:
    """Return those of the tested functions that the intercept, the other smooths and the remaining functions explain.

    `tested` holds them as (products of B-splines, functions).
    """
    rows = survey.rows.count
    known = 1 + sum(len(other.names) for other in others)
    width = known + tested.shape[1]
    if rows < width:  # Then any columns are dependent, and only penalties can identify them.
        return np.zeros(0, np.intp)
    inputs = survey.inputs  # Workers are sent these alone, and not the rows that the survey holds.
    names = {*(margin.column for margin in margins), *(name for other in others for name in other.columns)}

    def columns_of(values: Mapping[str, Array]) -> Array:
        of_tensor = spline_products(margins, values) @ tested
        return np.column_stack([np.ones(len(of_tensor)), *(other.basis(values) for other in others), of_tensor])

    def among(stride: int) -> Array:
        def triangle_of(chunk: Chunk) -> Array:
            blocks = _blocks(inputs.of(chunk), names, stride)
            return reduce(_extended, map(columns_of, blocks), np.zeros((0, width)))

        triangle = reduce(_extended, survey.rows.chunks.each(triangle_of))
        return _negligible_columns(triangle[known:, known:], _DEPENDENT * rows**0.5)

    # Columns that some of the rows tell apart are independent, which spares most large fits a costly pass.
    stride = rows // max(_SCREENED_ROWS, 4 * width)
    return np.zeros(0, np.intp) if stride > 1 and not len(among(stride)) else among(1)


def _blocks(values: Mapping[str, Array], names: Iterable[str], stride: int) -> Iterator[dict[str, Array]]:
    """Yield every `stride`-th row of these columns, a block at a time."""
    thinned = {name: values[name][::stride] for name in names}
    for first in range(0, max(map(len, thinned.values())), _BLOCK_ROWS):
        yield {name: column[first : first + _BLOCK_ROWS] for name, column in thinned.items()}


def _extended(triangle: Array, rows: Array) -> Array:
    """Given the R of a QR decomposition of some rows, return that of those and these."""
    return np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))


def _negligible_columns(residuals: Array, least: float) -> Array:
    """They are the last in the order of pivoting, as far back as the mean entry of their corner of R is negligible."""
    preferences = 1 - _TIED * np.arange(len(residuals))
    triangle, order = qr(residuals * preferences, mode="r", pivoting=True)
    kept = len(order)
    while kept and abs(triangle[kept - 1 :, kept - 1 :]).mean() < least:
        kept -= 1
    return order[kept:]
