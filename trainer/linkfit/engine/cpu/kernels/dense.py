"""Kernels for dense columns.

Those are passed as addresses, so that a kernel reads the caller's own columns without a copy, and is compiled once
however many there are. The caller keeps the columns alive.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.four import Four
from linkfit.jit import inlined, kernel

_RUN = 512  # rows of four columns that stay in the first cache while each vector takes its turn


def _as_pointer(context: Any, address: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


def _exact_difference(context: Any, x: Any, center: Any) -> Any:
    """x - center, marked so that reassociation cannot spread a product over it and lose a timestamp's digits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(*arguments, flags=("nsz",))  # Numba adds its own flags only where there are none

    return numba.float64(numba.float64, numba.float64), generate


_pointer = intrinsic(_as_pointer)
_gap = intrinsic(_exact_difference)


@kernel
def address(column: Array) -> int:
    """Several times faster than the same expression in Python, which builds objects on the way."""
    return column.ctypes.data


@kernel
def moments(addresses: Array, weights: Array, out: Array) -> None:
    """See `backend.shifted_sums`."""
    for j in range(0, len(addresses), 2):  # two at a time, to keep the memory bus busy; an odd last one twice
        k = min(j + 1, len(addresses) - 1)
        x = _pointer(addresses[j])
        y = _pointer(addresses[k])
        x_shift = x[0]
        y_shift = y[0]
        x_first = 0.0
        x_second = 0.0
        y_first = 0.0
        y_second = 0.0
        for i in range(len(weights)):
            x_gap = _gap(x[i], x_shift)
            y_gap = _gap(y[i], y_shift)
            x_first = x_first + weights[i] * x_gap
            x_second = x_second + weights[i] * x_gap * x_gap
            y_first = y_first + weights[i] * y_gap
            y_second = y_second + weights[i] * y_gap * y_gap
        out[j, 0] = x_shift
        out[j, 1] = x_first
        out[j, 2] = x_second
        out[k, 0] = y_shift
        out[k, 1] = y_first
        out[k, 2] = y_second


@inlined
def _four(array: Array, j: int) -> Any:
    return array[j], array[j + 1], array[j + 2], array[j + 3]


@inlined
def _gaps(addresses: Any, centers: Four, i: int) -> Four:
    """Row i of four columns, less their centers."""
    a = addresses
    c = centers
    x0 = _pointer(a[0])[i]
    x1 = _pointer(a[1])[i]
    x2 = _pointer(a[2])[i]
    x3 = _pointer(a[3])[i]
    return _gap(x0, c[0]), _gap(x1, c[1]), _gap(x2, c[2]), _gap(x3, c[3])


@kernel
def dense_times(addresses: Array, centers: Array, coefficients: Array, eta: Array) -> None:
    """eta[v] += sum_j coefficients[v, j] * (column j - centers[j]). Four columns at once keep the memory bus busy."""
    whole = len(addresses) // 4 * 4
    rows = eta.shape[1]
    run = rows if len(eta) == 1 else _RUN
    for j in range(0, whole, 4):
        (a0, a1, a2, a3) = _four(addresses, j)
        c = _four(centers, j)
        for top in range(0, rows, run):
            at = (a0 + 8 * top, a1 + 8 * top, a2 + 8 * top, a3 + 8 * top)
            height = min(run, rows - top)
            for v in range(len(eta)):
                b0, b1, b2, b3 = (
                    coefficients[v, j],
                    coefficients[v, j + 1],
                    coefficients[v, j + 2],
                    coefficients[v, j + 3],
                )
                for i in range(height if b0 or b1 or b2 or b3 else 0):
                    x0, x1, x2, x3 = _gaps(at, c, i)
                    eta[v, np.uint64(top + i)] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
    for j in range(whole, len(addresses)):
        for v in range(len(eta)):
            x0 = _pointer(addresses[j])
            c0 = centers[j]
            b0 = coefficients[v, j]
            out = eta[v]
            for i in range(rows):
                out[i] += b0 * _gap(x0[i], c0)


@inlined
def _plus(sums: Four, r: float, x: Four) -> Four:
    return sums[0] + r * x[0], sums[1] + r * x[1], sums[2] + r * x[2], sums[3] + r * x[3]


@inlined
def _add_four(total: Array, v: int, j: int, sums: Four) -> None:
    for k in range(4):
        total[v, j + k] += sums[k]


@kernel
def dense_transposed(addresses: Array, centers: Array, values: Array, total: Array) -> None:
    """total[v, j] += sum_i values[v, i] * (column j - centers[j]). Four vectors share each load of a column."""
    whole = len(addresses) // 4 * 4
    grouped = len(values) // 4 * 4
    rows = values.shape[1]
    for j in range(0, whole, 4):
        at = _four(addresses, j)
        c = _four(centers, j)
        for v in range(0, grouped, 4):
            s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, 0.0)
            for i in range(rows):
                x = _gaps(at, c, i)
                s0 = _plus(s0, values[v, i], x)
                s1 = _plus(s1, values[v + 1, i], x)
                s2 = _plus(s2, values[v + 2, i], x)
                s3 = _plus(s3, values[v + 3, i], x)
            for k, sums in enumerate((s0, s1, s2, s3)):
                _add_four(total, v + k, j, sums)
        for v in range(grouped, len(values)):
            s0 = (0.0, 0.0, 0.0, 0.0)
            for i in range(rows):
                s0 = _plus(s0, values[v, i], _gaps(at, c, i))
            _add_four(total, v, j, s0)
    for j in range(whole, len(addresses)):
        for v in range(len(values)):
            x0 = _pointer(addresses[j])
            c0 = centers[j]
            r = values[v]
            d0 = 0.0
            for i in range(rows):
                d0 += r[i] * _gap(x0[i], c0)
            total[v, j] += d0


@kernel
def copy_rows(addresses: Array, rows: Array, out: Array, first: int) -> None:
    """out[j, first + i] = column j at rows[i]"""
    for j in range(len(addresses)):
        x = _pointer(addresses[j])
        column = out[j, first:]
        for i in range(len(rows)):
            column[i] = x[rows[i]]


@kernel
def center(addresses: Array, centers: Array, out: Array) -> None:
    """The columns less their centers, as one (columns, rows) matrix for BLAS."""
    for j in range(len(addresses)):
        x = _pointer(addresses[j])
        center = centers[j]
        for i in range(out.shape[1]):
            out[j, i] = _gap(x[i], center)


@kernel
def pack(addresses: Array, centers: Array, inverse_scales: Array, row_scales: Array, out: Array) -> None:
    """The dense columns as one (columns, rows) matrix for BLAS, the intercept first, with each row scaled."""
    for i in range(len(row_scales)):
        out[0, i] = row_scales[i]
    for j in range(len(addresses)):
        x = _pointer(addresses[j])
        center = centers[j]
        scale = inverse_scales[j]
        column = out[j + 1]
        for i in range(len(row_scales)):
            column[i] = _gap(x[i], center) * scale * row_scales[i]
