"""Kernels for the sparse columns: factors, bands, tensors and sparse input."""

from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels.four import add_four
from linkfit.engine.cpu.kernels.tensors import TensorColumns, run_in_row, tensor_times, tensor_transposed
from linkfit.jit import inlined, kernel, strict

_TILE = 64  # rows that are transposed at once
_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))  # unsigned indices need no check for being negative


class SparseColumns(NamedTuple):
    """The sparse columns of a shard. `engine.shard` describes them."""

    codes: Array
    positions: Array
    bands: Array
    starts: Array
    columns: Array
    values: Array
    tensors: TensorColumns


class RowEntries(NamedTuple):
    """A block's sparse columns row by row: the factors as their codes, and the rest as compressed rows."""

    codes: Array  # of the whole shard
    first: int  # the block's first row in `codes`
    starts: Array
    columns: Array
    values: Array


class WeightedRows(NamedTuple):
    weights: Array
    roots: Array  # the square roots of the weights
    packed: Array  # the dense columns times those roots, as (columns, rows)


@strict
def _in_order(total: float, first: float, second: float) -> float:
    """A short sum of lookups is quicker without SIMD, which a fixed order rules out."""
    return total + first * second


@inlined
def _polynomial(b: Array, at: Any, width: Any, t: float) -> float:
    if width == 4:  # cubic pieces are common, and far faster unrolled
        return b[at] + t * (b[at + _ONE] + t * (b[at + _TWO] + t * b[at + _THREE]))
    total = b[at]
    power = t
    for k in range(_ONE, width):
        total = total + b[at + k] * power
        power = power * t
    return total


@inlined
def _add_powers(out: Array, at: Any, width: Any, value: float, t: float) -> None:
    if width == 4:
        add_four(out, at, value, (1.0, t, t * t, t * t * t))
    else:
        out[at] += value
        for k in range(_ONE, width):
            value *= t
            out[at + k] += value


@kernel
def sparse_times(sparse: SparseColumns, first: int, coefficients: Array, eta: Array) -> None:
    """eta (vectors, rows) += the sparse columns of the rows from `first` on, times each vector of coefficients."""
    codes, positions, bands, starts, columns, values, tensors = sparse
    factors = len(codes) - len(bands)
    rows = eta.shape[1]
    for vector in range(len(eta)):
        b = coefficients[vector]
        out = eta[vector]
        for slot in range(0, factors - 1, 2):
            code = codes[slot, first:]
            other = codes[slot + 1, first:]
            for i in range(rows):
                out[i] += b[code[i]] + b[other[i]]
        if factors % 2:
            code = codes[factors - 1, first:]
            for i in range(rows):
                out[i] += b[code[i]]
        for band in range(len(bands)):
            code = codes[factors + band, first:]
            t = positions[band, first:]
            lowest = bands[band, 0]
            width = np.uint64(bands[band, 1])
            for i in range(rows):
                out[i] += _polynomial(b, code[i], width, t[i]) * (t[i] if lowest else 1.0)
        tensor_times(tensors, first, b, out)
        for i in range(rows if len(starts) else 0):
            total = 0.0
            for entry in range(np.uint64(starts[first + i]), np.uint64(starts[first + i + 1])):
                total = _in_order(total, b[columns[entry]], values[entry])
            out[i] += total


@kernel
def sparse_transposed(sparse: SparseColumns, first: int, residuals: Array, total: Array) -> None:
    """total (vectors, columns) += residuals (vectors, rows) times the sparse columns."""
    codes, positions, bands, starts, columns, values, tensors = sparse
    factors = len(codes) - len(bands)
    rows = residuals.shape[1]
    for vector in range(len(residuals)):
        r = residuals[vector]
        out = total[vector]
        for slot in range(0, factors - 1, 2):  # two at a time, so that one need not wait for its own last store
            code = codes[slot, first:]
            other = codes[slot + 1, first:]
            for i in range(rows):
                share = r[i]
                out[code[i]] += share
                out[other[i]] += share
        if factors % 2:
            code = codes[factors - 1, first:]
            for i in range(rows):
                out[code[i]] += r[i]
        for band in range(len(bands)):
            code = codes[factors + band, first:]
            t = positions[band, first:]
            lowest = bands[band, 0]
            width = np.uint64(bands[band, 1])
            for i in range(rows):
                _add_powers(out, code[i], width, r[i] * t[i] if lowest else r[i], t[i])
        tensor_transposed(tensors, first, r, out)
        for i in range(rows if len(starts) else 0):
            share = r[i]
            for entry in range(np.uint64(starts[first + i]), np.uint64(starts[first + i + 1])):
                out[columns[entry]] += share * values[entry]


@kernel
def row_entries(sparse: SparseColumns, entries: RowEntries) -> None:
    """Fill in the entries of the sparse columns. Factors, whose entries are all 1, are left out."""
    codes, positions, bands, starts, columns, values, tensors = sparse
    _, first, out_starts, out_columns, out_values = entries
    factors = len(codes) - len(bands)
    count = 0
    for i in range(len(out_starts) - 1):
        out_starts[i] = count
        row = first + i
        for band in range(len(bands)):
            t = positions[band, row]
            power = t if bands[band, 0] else 1.0
            for k in range(bands[band, 1]):
                out_columns[count] = codes[factors + band, row] + k
                out_values[count] = power
                count = count + 1
                power = power * t
        for run in range(len(tensors.runs)):
            column, four = run_in_row(tensors.codes, tensors.margins, tensors.runs, run, row)
            for k in range(4):
                out_columns[count] = column + k
                out_values[count] = four[k]
                count += 1
        if len(starts):
            for entry in range(starts[row], starts[row + 1]):
                out_columns[count] = columns[entry]
                out_values[count] = values[entry]
                count += 1
    out_starts[-1] = count


@kernel
def factor_gram(codes: Array, first: int, weighted: WeightedRows, leading: Array, cross: Array) -> None:
    """The factors' rows of Z'WZ, against each other and the dense columns."""
    weights, roots, packed = weighted
    rows = len(weights)
    dense = len(packed)
    skip = np.uint64(len(leading))
    flat = cross.reshape(-1)
    stride = np.uint64(cross.shape[1])
    for a in range(len(codes)):
        left = codes[a, first:]
        others = codes[max(a, 1 if skip else 0) :, first:]
        if a == 0 and skip:
            for i in range(rows):
                leading[left[i]] += weights[i]
        for b in range(0, len(others) - 1, 2):  # two at a time, as in `sparse_transposed`
            for i in range(rows):
                at = left[i] * stride - skip
                weight = weights[i]
                flat[at + others[b, i]] += weight
                flat[at + others[b + 1, i]] += weight
        for i in range(rows if len(others) % 2 else 0):
            flat[left[i] * stride - skip + others[-1, i]] += weights[i]
    tile = np.empty((_TILE, dense))
    start = np.uint64(cross.shape[1] - dense)
    for top in range(0, rows, _TILE):
        height = min(_TILE, rows - top)
        for j in range(dense):
            column = packed[j, top:]
            root = roots[top:]
            for i in range(height):
                tile[i, j] = column[i] * root[i]
        for a in range(len(codes)):
            left = codes[a, first + top :]
            for i in range(height):
                level = left[i]
                for j in range(np.uint64(dense)):
                    cross[level, start + j] += tile[i, j]


@kernel
def band_gram(sparse: SparseColumns, first: int, weighted: WeightedRows, skip: int, cross: Array) -> None:
    """The bands' part of Z'WZ, one pair of bands at a time, so that the sums in use stay in cache."""
    codes, positions, bands, _, _, _, _ = sparse
    weights, roots, packed = weighted
    factors = len(codes) - len(bands)
    rows = len(weights)
    flat = cross.reshape(-1)
    stride = np.uint64(cross.shape[1])
    shift = np.uint64(skip)
    lead = np.empty(len(weights))
    for a in range(len(bands)):
        code = codes[factors + a, first:]
        t = positions[a, first:]
        width = np.uint64(bands[a, 1])
        for i in range(rows):
            lead[i] = weights[i] * t[i] if bands[a, 0] else weights[i]
        for slot in range(factors):
            level = codes[slot, first:]
            for i in range(rows):
                _add_powers(flat, level[i] * stride + code[i] - shift, width, lead[i], t[i])
        for b in range(a, len(bands)):
            other = codes[factors + b, first:]
            s = positions[b, first:]
            other_width = np.uint64(bands[b, 1])
            if a != b and width == other_width == 4 and not bands[b, 0]:
                _cubic_by_cubic(flat, stride, shift, lead, (code, t), (other, s))
                continue
            for i in range(rows):
                value = lead[i] * s[i] if bands[b, 0] else lead[i]
                at = code[i] * stride + other[i] - shift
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
def _cubic_by_cubic(
    flat: Array, stride: Any, shift: Any, weights: Array, left: tuple[Array, Array], right: tuple[Array, Array]
) -> None:
    """Most of a GAM's time goes here. Each side is a band's codes and positions."""
    code, t = left
    other, s = right
    for i in range(len(weights)):
        at = code[i] * stride + other[i] - shift
        powers = (1.0, s[i], s[i] * s[i], s[i] * s[i] * s[i])
        weight = weights[i]
        position = t[i]
        add_four(flat, at, weight, powers)
        add_four(flat, at + stride, weight * position, powers)
        add_four(flat, at + _TWO * stride, weight * position * position, powers)
        add_four(flat, at + _THREE * stride, weight * position * position * position, powers)


@kernel
def tensor_gram(sparse: SparseColumns, first: int, weighted: WeightedRows, skip: int, cross: Array) -> None:
    """The tensors' part of Z'WZ, for a shard without sparse input."""
    codes, positions, bands, _, _, _, tensors = sparse
    tensor_codes, margins, runs = tensors
    weights, roots, packed = weighted
    factors = len(codes) - len(bands)
    flat = cross.reshape(-1)
    stride = np.uint64(cross.shape[1])
    first_dense = stride - np.uint64(len(packed))
    by_dense = np.zeros(len(packed) * len(cross))  # transposed, so that a run's four sums lie side by side
    # The row's entries so far: where each one's row of `cross` starts, and its value times the weight.
    lines = np.empty(factors + bands[:, 1].sum() + 4 * len(runs), np.uint64)
    products = np.empty(len(lines))
    for i in range(len(weights)):
        row = np.uint64(first + i)
        weight = weights[i]
        count = np.uint64(0)
        for slot in range(factors):
            lines[count] = codes[slot, row] * stride
            products[count] = weight
            count += _ONE
        for band in range(len(bands)):
            product = weight * positions[band, row] if bands[band, 0] else weight
            for k in range(np.uint64(bands[band, 1])):
                lines[count] = (codes[factors + band, row] + k) * stride
                products[count] = product
                product *= positions[band, row]
                count += _ONE
        for run in range(len(runs)):
            column, four = run_in_row(tensor_codes, margins, runs, run, row)
            at = column - np.uint64(skip)
            for entry in range(count):
                add_four(flat, lines[entry] + at, products[entry], four)
            # A run's own block takes only its upper triangle.
            z0, z1, z2, z3 = four
            line = column * stride
            add_four(flat, line + at, weight * z0, four)
            add_four(flat, line + stride + at, weight * z1, (0.0, z1, z2, z3))
            add_four(flat, line + _TWO * stride + at, weight * z2, (0.0, 0.0, z2, z3))
            add_four(flat, line + _THREE * stride + at, weight * z3, (0.0, 0.0, 0.0, z3))
            for z in (z0, z1, z2, z3):
                lines[count] = line
                products[count] = weight * z
                count += _ONE
                line += stride
            for j in range(np.uint64(len(packed))):
                add_four(by_dense, j * np.uint64(len(cross)) + column, roots[i] * packed[j, i], four)
    cross[:, first_dense:] += by_dense.reshape(len(packed), -1).T


@kernel
def entry_gram(entries: RowEntries, weighted: WeightedRows, skip: int, cross: Array) -> None:
    """The part of Z'WZ that involves the entries from `row_entries`."""
    codes, first, starts, columns, values = entries
    weights, roots, packed = weighted
    start = np.uint64(cross.shape[1] - len(packed))
    shift = np.uint64(skip)
    for i in range(len(weights)):
        end = np.uint64(starts[i + 1])
        for a in range(np.uint64(starts[i]), end):
            column = columns[a]
            product = weights[i] * values[a]
            for slot in range(len(codes)):
                cross[codes[slot, first + i], column - shift] += product
            for b in range(a, end):
                cross[column, columns[b] - shift] += product * values[b]
            for j in range(np.uint64(len(packed))):
                cross[column, start + j] += roots[i] * values[a] * packed[j, i]


@kernel
def grouped(entries: RowEntries, residuals: Array, groups: Array, packed: Array, total: Array) -> None:
    """total[group, vector] += residuals[vector] times the row of Z."""
    codes, first, starts, columns, values = entries
    start = np.uint64(total.shape[2] - len(packed))
    for vector in range(len(residuals)):
        r = residuals[vector]
        for j in range(np.uint64(len(packed))):
            for i in range(len(groups)):
                total[np.uint64(groups[i]), vector, start + j] += r[i] * packed[j, i]
        for slot in range(len(codes)):
            for i in range(len(groups)):
                total[np.uint64(groups[i]), vector, codes[slot, first + i]] += r[i]
        for i in range(len(groups) if len(values) else 0):
            for entry in range(starts[i], starts[i + 1]):
                total[groups[i], vector, columns[entry]] += r[i] * values[entry]


@kernel
def wanted_entries(rows: Any, new_numbers: Array, kept: tuple[Array, Array, Array]) -> int:
    """Copy the entries of compressed rows whose column has a new number, and count them."""
    starts, columns, values = rows
    kept_values, kept_columns, kept_starts = kept
    count = np.uint64(0)
    for i in range(len(starts) - 1):
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            number = new_numbers[columns[entry]]
            if number >= 0:
                kept_columns[count] = number
                kept_values[count] = values[entry]
                count += _ONE
        kept_starts[i + 1] = count
    return int(count)


@kernel
def add_by_code(codes: Array, first: Array, second: Array, total: Array) -> None:
    for i in range(len(codes)):
        total[np.uint64(codes[i])] += first[i] * second[i]


@kernel
def add_looked_up(codes: Array, table: Array, factors: Array, total: Array) -> None:
    for i in range(len(codes)):
        total[i] += table[np.uint64(codes[i])] * factors[i]
