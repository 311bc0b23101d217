"""A whole pass for the loss and its gradient in one kernel. Threads then never wait for each other in Python.

Numba's cache notices changes to this file alone. After a change to a kernel that is called from here, touch it.
"""

from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.compiled import stored_addresses
from linkfit.engine.cpu.kernels import elementary
from linkfit.engine.cpu.kernels.dense import center, dense_times, dense_transposed
from linkfit.engine.cpu.kernels.jit import kernel
from linkfit.engine.cpu.kernels.sparse import sparse_times, sparse_transposed
from linkfit.engine.cpu.tracing import ETA, Formula, Operation, Y
from linkfit.engine.shard import Shard

_LANE = 128  # rows that go through a formula together, so that its registers stay in the first cache
_FEWEST_PACKED = 4  # vectors from which a matrix product repays packing the columns
_TILE_VALUES = 100_000  # of the rows that are worked on together, so that they stay in the second cache
_ROWS = (128, 4096)


def loss_and_gradient(
    shard: Shard, formula: Formula, raw: Array, stored: Array, wants_gradient: bool
) -> tuple[Array, Array]:
    layout, vectors = shard.layout, np.ascontiguousarray(raw.reshape(-1, raw.shape[-1]))
    values, gradients = np.zeros(len(raw)), np.zeros(vectors.shape)
    # An odd multiple of 8, so that the rows of a packed matrix fall in different cache sets.
    tile = min(max(_TILE_VALUES // (len(stored) + len(vectors)), _ROWS[0]), _ROWS[1]) // 16 * 16 - 8
    rows = tuple(_read_only(np.zeros(0) if one is None else one) for one in (shard.y, shard.weights, shard.offset))
    # Columns with a coefficient come first. The rest, as under an L1 penalty, are needed only for the gradient.
    is_used = np.asarray(vectors[:, layout.sparse_width + 1 :].any(axis=0))
    order = np.argsort(~is_used, kind="stable")
    own, places = stored[order], order + layout.sparse_width + 1
    dense = stored_addresses(shard)[own], layout.centers[own], 1 / layout.scales[own], places, int(is_used.sum())
    sparse = (shard.codes, shard.positions, layout.bands, *shard.sparse)
    _pass(rows, dense, sparse, formula, vectors, tile, wants_gradient, values, gradients)
    return values, gradients.reshape(raw.shape)


def _read_only(column: Array) -> Array:
    """Numba would compile once more for each mix of columns that can and cannot be written."""
    view = np.ascontiguousarray(column).view()
    view.flags.writeable = False
    return view


@kernel
def _pass(
    rows: Any, dense: Any, sparse: tuple[Array, Array, Array, Array, Array, Array], formula: Formula,
    vectors: Array, tile: int, wants_gradient: bool, values: Array, gradients: Array,
) -> None:  # fmt: skip
    (starts, centers, inverse_scales, places, used), count = dense, len(vectors)
    split, is_packed = vectors.shape[1] - 1 - len(starts), count >= _FEWEST_PACKED
    slopes, sums = np.empty((count, used)), np.zeros((count, len(starts)))
    for v in range(count):
        for j in range(used):
            slopes[v, j] = vectors[v, places[j]] * inverse_scales[j]
    registers = np.empty((len(formula.constants), _LANE))
    for k in range(len(registers)):
        registers[k] = formula.constants[k]
    addresses, left, totals = starts.copy(), centers.copy(), np.zeros(count)  # left: what is still to be subtracted
    room = np.empty(used * tile if is_packed else 0)
    for first in range(0, len(rows[0]), tile):
        height = min(tile, len(rows[0]) - first)
        eta, packed = np.zeros((count, height)), room[: used * height].reshape(-1, height)
        for j in range(len(starts)):
            addresses[j] = starts[j] + 8 * first
        if len(packed):
            center(addresses[:used], centers, packed)
            np.dot(slopes, packed, eta)
            for j in range(used):  # the gradient then reads the copy, which is in cache
                addresses[j], left[j] = np.int64(room.ctypes.data) + 8 * j * height, 0.0
        else:
            dense_times(addresses[:used], centers, slopes, eta)
        sparse_times(*sparse, first, vectors, eta)
        _to_scores(rows, first, formula, registers, vectors[:, split], eta, values, totals)
        if wants_gradient:
            sparse_transposed(*sparse, first, eta, gradients)
            dense_transposed(addresses, left, eta, sums)
    for v in range(count):
        gradients[v, split] = totals[v]
        for j in range(len(starts)):
            gradients[v, places[j]] = sums[v, j] * inverse_scales[j]


@kernel
def _to_scores(
    rows: Any, first: int, formula: Formula, registers: Array,
    intercepts: Array, eta: Array, values: Array, totals: Array,
) -> None:  # fmt: skip
    """Replaces eta, which lacks intercept and offset, by the weighted scores. Adds up those, and the losses."""
    y, weights, offset = rows
    weight, shift = np.ones(_LANE), np.zeros(_LANE)
    loss, predictors = np.uint64(formula.loss), len(formula.scores)
    steps_of_y, steps_of_eta = formula.steps[: formula.shared], formula.steps[formula.shared :]
    for top in range(0, eta.shape[1], _LANE):
        height, own, row = np.uint64(min(_LANE, eta.shape[1] - top)), np.uint64(top), np.uint64(first + top)
        for i in range(height):
            registers[Y, i] = y[row + i]
        for i in range(height if len(weights) else np.uint64(0)):
            weight[i] = weights[row + i]
        for i in range(height if len(offset) else np.uint64(0)):
            shift[i] = offset[row + i]
        _run(steps_of_y, registers)
        for fit in range(len(values)):
            for k in range(predictors):
                v = fit * predictors + k
                intercept = intercepts[v]
                for i in range(height):
                    registers[ETA + k, i] = eta[v, own + i] + intercept + shift[i]
            _run(steps_of_eta, registers)
            for k in range(predictors):
                v, score, total = fit * predictors + k, formula.scores[k], 0.0
                for i in range(height):
                    eta[v, own + i] = share = weight[i] * registers[score, i]
                    total += share
                totals[v] += total
            value = 0.0
            for i in range(height):
                value += weight[i] * registers[loss, i]
            values[fit] += value


@kernel
def _run(steps: Array, r: Array) -> None:
    for step in range(len(steps)):
        operation, to, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        if operation == Operation.ADD.value:
            for i in range(_LANE):
                r[to, i] = r[a, i] + r[b, i]
        elif operation == Operation.SUBTRACT.value:
            for i in range(_LANE):
                r[to, i] = r[a, i] - r[b, i]
        elif operation == Operation.MULTIPLY.value:
            for i in range(_LANE):
                r[to, i] = r[a, i] * r[b, i]
        elif operation == Operation.DIVIDE.value:
            for i in range(_LANE):
                r[to, i] = r[a, i] / r[b, i]
        elif operation == Operation.MINIMUM.value:
            for i in range(_LANE):
                r[to, i] = np.minimum(r[a, i], r[b, i])
        elif operation == Operation.MAXIMUM.value:
            for i in range(_LANE):
                r[to, i] = np.maximum(r[a, i], r[b, i])
        elif operation == Operation.EQUAL.value:
            for i in range(_LANE):
                r[to, i] = r[a, i] == r[b, i]
        elif operation == Operation.EXP.value:
            for i in range(_LANE):
                r[to, i] = elementary.exp(r[a, i])
        elif operation == Operation.LOG.value:
            for i in range(_LANE):
                r[to, i] = elementary.log(r[a, i])
        else:
            for i in range(_LANE):
                r[to, i] = elementary.log1p(r[a, i])
