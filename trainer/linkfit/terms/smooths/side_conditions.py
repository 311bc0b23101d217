"""Finds the columns of a tensor product that other smooths of its covariates already give, as mgcv's gam.side does.

te(x, z) repeats a part of s(x). And where the rows leave a corner of the knots empty, so does ti(x, z). The penalties
would tell most of such columns apart, but mgcv leaves them out, which changes the fit. Which go is decided by a QR
decomposition with pivoting. A Gram matrix would lose the digits that it needs.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import qr

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.terms.smooths.effects import CurveEffect
from linkfit.terms.survey import Survey

_DEPENDENT = np.finfo(float).eps ** 0.5  # what is left of a column, beside the length of a column of ones
_TIED = 1e-7  # Of columns whose lengths are this close, the earlier stays. So rounding does not decide.
_SCREENED_ROWS = 4000
_BLOCK_ROWS = 4096


def dependent_columns(survey: Survey, tensor: CurveEffect, others: Sequence[CurveEffect]) -> Array:
    """Return those of the tensor's columns that the intercept, the others and its remaining columns explain."""
    rows = survey.rows.count
    known = 1 + sum(len(other.names) for other in others)
    if rows < known + len(tensor.names):  # Then any columns are dependent, and only penalties can identify them.
        return np.zeros(0, np.intp)

    def among(stride: int) -> Array:
        triangle = np.zeros((0, known + len(tensor.names)))
        for of_chunk in survey.rows.chunks.each(partial(_triangle, survey.inputs, [*others, tensor], stride)):
            triangle = _extended(triangle, of_chunk)
        return _negligible_columns(triangle[known:, known:], _DEPENDENT * rows**0.5)

    # Columns that some of the rows tell apart are independent, which spares most large fits a costly pass.
    stride = rows // max(_SCREENED_ROWS, 4 * (known + len(tensor.names)))
    return np.zeros(0, np.intp) if stride > 1 and not len(among(stride)) else among(1)


def _triangle(inputs: Inputs, effects: Sequence[CurveEffect], stride: int, chunk: Chunk) -> Array:
    """Return the R of a QR decomposition of every `stride`-th row."""
    of_all_rows = inputs.of(chunk)
    values = {name: of_all_rows[name][::stride] for effect in effects for name in effect.columns}
    triangle = np.zeros((0, 1 + sum(len(effect.names) for effect in effects)))
    for first in range(0, -(-chunk.count // stride), _BLOCK_ROWS):
        block = {name: column[first : first + _BLOCK_ROWS] for name, column in values.items()}
        columns = np.hstack([effect.basis(block) for effect in effects])
        triangle = _extended(triangle, np.insert(columns, 0, 1.0, axis=1))
    return triangle


def _extended(triangle: Array, rows: Array) -> Array:
    """Return the R of the rows behind this one, and of some more."""
    return np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))


def _negligible_columns(residuals: Array, least: float) -> Array:
    """They are the last in the order of pivoting, as far back as the mean entry of their corner of R is negligible."""
    preferences = 1 - _TIED * np.arange(len(residuals))
    triangle, order = qr(residuals * preferences, mode="r", pivoting=True)
    kept = len(order)
    while kept and abs(triangle[kept - 1 :, kept - 1 :]).mean() < least:
        kept -= 1
    return order[kept:]
