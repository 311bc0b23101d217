"""Kernels for factors, bands and sparse input."""

from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.jit import inlined, kernel

_TILE = 64  # rows that are transposed at once
_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))  # unsigned indices need no check for being negative


@inlined
def _polynomial(b: Array, at: Any, width: Any, t: float) -> float:
    if width == 4:  # cubic pieces are common, and far faster unrolled
        return b[at] + t * (b[at + _ONE] + t * (b[at + _TWO] + t * b[at + _THREE]))
    total, power = b[at], t
    for k in range(_ONE, width):
        total, power = total + b[at + k] * power, power * t
    return total


@inlined
def _add_powers(out: Array, at: Any, width: Any, value: float, t: float) -> None:
    out[at] += value
    if width == 4:
        out[at + _ONE] += value * t
        out[at + _TWO] += value * t * t
        out[at + _THREE] += value * t * t * t
    else:
        for k in range(_ONE, width):
            value *= t
            out[at + k] += value


@kernel
def sparse_times(
    codes: Array, positions: Array, bands: Array, starts: Array, columns: Array, values: Array,
    first: int, coefficients: Array, eta: Array,
) -> None:  # fmt: skip
    """eta (vectors, rows) += the sparse columns of the rows from `first` on, times each vector of coefficients."""
    factors, rows = len(codes) - len(bands), eta.shape[1]
    for vector in range(len(eta)):
        b, out = coefficients[vector], eta[vector]
        for slot in range(0, factors - 1, 2):
            code, other = codes[slot, first:], codes[slot + 1, first:]
            for i in range(rows):
                out[i] += b[code[i]] + b[other[i]]
        if factors % 2:
            code = codes[factors - 1, first:]
            for i in range(rows):
                out[i] += b[code[i]]
        for band in range(len(bands)):
            code, t = codes[factors + band, first:], positions[band, first:]
            lowest, width = bands[band, 0], np.uint64(bands[band, 1])
            for i in range(rows):
                out[i] += _polynomial(b, code[i], width, t[i]) * (t[i] if lowest else 1.0)
        for i in range(rows if len(starts) else 0):
            for entry in range(starts[first + i], starts[first + i + 1]):
                out[i] += b[columns[entry]] * values[entry]


@kernel
def sparse_transposed(
    codes: Array, positions: Array, bands: Array, starts: Array, columns: Array, values: Array,
    first: int, residuals: Array, total: Array,
) -> None:  # fmt: skip
    """total (vectors, columns) += residuals (vectors, rows) times the sparse columns."""
    factors, rows = len(codes) - len(bands), residuals.shape[1]
    for vector in range(len(residuals)):
        r, out = residuals[vector], total[vector]
        for slot in range(0, factors - 1, 2):  # two at a time, so that one need not wait for its own last store
            code, other = codes[slot, first:], codes[slot + 1, first:]
            for i in range(rows):
                share = r[i]
                out[code[i]] += share
                out[other[i]] += share
        if factors % 2:
            code = codes[factors - 1, first:]
            for i in range(rows):
                out[code[i]] += r[i]
        for band in range(len(bands)):
            code, t = codes[factors + band, first:], positions[band, first:]
            lowest, width = bands[band, 0], np.uint64(bands[band, 1])
            for i in range(rows):
                _add_powers(out, code[i], width, r[i] * t[i] if lowest else r[i], t[i])
        for i in range(rows if len(starts) else 0):
            for entry in range(starts[first + i], starts[first + i + 1]):
                out[columns[entry]] += r[i] * values[entry]


@kernel
def row_entries(
    codes: Array, positions: Array, bands: Array, starts: Array, columns: Array, values: Array,
    first: int, out_starts: Array, out_columns: Array, out_values: Array,
) -> None:  # fmt: skip
    """The entries of the bands and the sparse input, row by row. Factors, whose entries are all 1, are left out."""
    factors, count = len(codes) - len(bands), 0
    for i in range(len(out_starts) - 1):
        out_starts[i], row = count, first + i
        for band in range(len(bands)):
            t = positions[band, row]
            power = t if bands[band, 0] else 1.0
            for k in range(bands[band, 1]):
                out_columns[count], out_values[count] = codes[factors + band, row] + k, power
                count, power = count + 1, power * t
        if len(starts):
            for entry in range(starts[row], starts[row + 1]):
                out_columns[count], out_values[count] = columns[entry], values[entry]
                count += 1
    out_starts[-1] = count


@kernel
def factor_gram(
    codes: Array, first: int, weights: Array, roots: Array, packed: Array, pivot: Array, cross: Array
) -> None:
    """The factors' rows of Z'WZ, against each other and the dense columns. `packed` holds sqrt(W) times those."""
    rows, dense, skip = len(weights), len(packed), np.uint64(len(pivot))
    flat, stride = cross.reshape(-1), np.uint64(cross.shape[1])
    for a in range(len(codes)):
        left, others = codes[a, first:], codes[max(a, 1 if skip else 0) :, first:]
        if a == 0 and skip:
            for i in range(rows):
                pivot[left[i]] += weights[i]
        for b in range(0, len(others) - 1, 2):  # two at a time, as in `sparse_transposed`
            for i in range(rows):
                at, weight = left[i] * stride - skip, weights[i]
                flat[at + others[b, i]] += weight
                flat[at + others[b + 1, i]] += weight
        for i in range(rows if len(others) % 2 else 0):
            flat[left[i] * stride - skip + others[-1, i]] += weights[i]
    tile, start = np.empty((_TILE, dense)), np.uint64(cross.shape[1] - dense)
    for top in range(0, rows, _TILE):
        height = min(_TILE, rows - top)
        for j in range(dense):
            column, root = packed[j, top:], roots[top:]
            for i in range(height):
                tile[i, j] = column[i] * root[i]
        for a in range(len(codes)):
            left = codes[a, first + top :]
            for i in range(height):
                level = left[i]
                for j in range(np.uint64(dense)):
                    cross[level, start + j] += tile[i, j]


@kernel
def band_gram(
    codes: Array, positions: Array, bands: Array, first: int,
    weights: Array, roots: Array, packed: Array, skip: int, cross: Array,
) -> None:  # fmt: skip
    """The bands' part of Z'WZ, one pair of index at a time, so that the sums in use stay in cache."""
    factors, rows, flat = len(codes) - len(bands), len(weights), cross.reshape(-1)
    stride, shift, lead = np.uint64(cross.shape[1]), np.uint64(skip), np.empty(len(weights))
    for a in range(len(bands)):
        code, t, width = codes[factors + a, first:], positions[a, first:], np.uint64(bands[a, 1])
        for i in range(rows):
            lead[i] = weights[i] * t[i] if bands[a, 0] else weights[i]
        for slot in range(factors):
            level = codes[slot, first:]
            for i in range(rows):
                _add_powers(flat, level[i] * stride + code[i] - shift, width, lead[i], t[i])
        for b in range(a, len(bands)):
            other, s, other_width = codes[factors + b, first:], positions[b, first:], np.uint64(bands[b, 1])
            for i in range(rows):
                value, at = lead[i] * s[i] if bands[b, 0] else lead[i], code[i] * stride + other[i] - shift
                for k in range(width):
                    if a == b:  # only the upper triangle of a band's own block
                        _add_powers(flat, at + k * stride + k, width - k, value, s[i])
                        value *= s[i]
                    else:
                        _add_powers(flat, at + k * stride, other_width, value, s[i])
                    value *= t[i]
        for j in range(len(packed)):
            column = stride - np.uint64(len(packed) - j)
            for i in range(rows):
                value = roots[i] * packed[j, i] * (t[i] if bands[a, 0] else 1.0)
                for k in range(width):
                    flat[(code[i] + k) * stride + column] += value
                    value *= t[i]


@kernel
def entry_gram(
    codes: Array, first: int, starts: Array, columns: Array, values: Array,
    weights: Array, roots: Array, packed: Array, skip: int, cross: Array,
) -> None:  # fmt: skip
    """The part of Z'WZ that involves the entries from `row_entries`."""
    start, shift = np.uint64(cross.shape[1] - len(packed)), np.uint64(skip)
    for i in range(len(weights)):
        end = np.uint64(starts[i + 1])
        for a in range(np.uint64(starts[i]), end):
            column, weighted = columns[a], weights[i] * values[a]
            for slot in range(len(codes)):
                cross[codes[slot, first + i], column - shift] += weighted
            for b in range(a, end):
                cross[column, columns[b] - shift] += weighted * values[b]
            for j in range(np.uint64(len(packed))):
                cross[column, start + j] += roots[i] * values[a] * packed[j, i]


@kernel
def grouped(
    codes: Array, first: int, starts: Array, columns: Array, values: Array,
    residuals: Array, groups: Array, packed: Array, total: Array,
) -> None:  # fmt: skip
    """total[group, vector] += residuals[vector] times the row of Z."""
    start = total.shape[2] - len(packed)
    for i in range(len(groups)):
        for vector in range(len(residuals)):
            r, out = residuals[vector, i], total[groups[i], vector]
            for slot in range(len(codes)):
                out[codes[slot, first + i]] += r
            for entry in range(starts[i], starts[i + 1]):
                out[columns[entry]] += r * values[entry]
            for j in range(len(packed)):
                out[start + j] += r * packed[j, i]
