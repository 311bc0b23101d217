"""The loss and its gradient in a single pass of one kernel. Threads then never wait for each other in Python."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.compiled import sparse_columns, stored_addresses
from linkfit.engine.cpu.kernels.dense import center, dense_times, dense_transposed
from linkfit.engine.cpu.kernels.interleaved import (
    FEWEST_INTERLEAVED,
    add_deinterleaved,
    empty_table,
    interleave,
    interleaved_times,
    interleaved_transposed,
)
from linkfit.engine.cpu.kernels.registers import REGISTER_ROWS, new_registers, read_only, run_steps
from linkfit.engine.cpu.kernels.sparse import SparseColumns, sparse_times, sparse_transposed
from linkfit.engine.cpu.program import RegisterProgram
from linkfit.engine.loss_graph import ETA, Y
from linkfit.engine.shard import Shard
from linkfit.jit import kernel

_FEWEST_PACKED = 4  # vectors from which a matrix product repays packing the columns
_NO_TABLE = np.zeros((0, 0, 0))
_TILE_VALUES = 100_000  # of the rows that are worked on together, so that they stay in the second cache
_FEWEST_TILE_ROWS = 128
_MOST_TILE_ROWS = 4096


class _Observations(NamedTuple):
    y: Array
    weights: Array  # empty if there are none
    offset: Array  # likewise


class _DenseColumns(NamedTuple):
    """Those with a coefficient come first. The rest, as under an L1 penalty, are needed only for the gradient."""

    addresses: Array
    centers: Array
    inverse_scales: Array
    places: Array  # in a vector of coefficients
    used: int  # how many have a coefficient
    tile_rows: int  # that are read at a time


class _Coefficients(NamedTuple):
    vectors: Array
    interleaved: Array  # those of the sparse columns again, or else empty


class _Sums(NamedTuple):
    losses: Array  # one for each fit
    scores: Array  # one for each vector of coefficients
    gradients: Array  # (vectors, columns)
    interleaved: Array  # those of the sparse columns, if their coefficients are interleaved
    wants_gradient: bool


def loss_and_gradient(
    shard: Shard, program: RegisterProgram, raw: Array, stored: Array, wants_gradient: bool
) -> tuple[Array, Array]:
    vectors = np.ascontiguousarray(raw.reshape(-1, raw.shape[-1]))
    layout = shard.layout
    can_interleave = len(vectors) >= FEWEST_INTERLEAVED and not (len(layout.bands) or layout.tensors)
    sparse_width = layout.sparse_width if can_interleave else 0
    coefficients = _Coefficients(vectors, interleave(vectors[:, :sparse_width]) if sparse_width else _NO_TABLE)
    interleaved = empty_table(len(vectors), sparse_width) if sparse_width else _NO_TABLE
    sums = _Sums(np.zeros(len(raw)), np.zeros(len(vectors)), np.zeros(vectors.shape), interleaved, wants_gradient)
    dense = _dense_columns(shard, stored, vectors)
    _add_rows(_observations(shard), dense, sparse_columns(shard), program, coefficients, sums)
    if sparse_width:
        add_deinterleaved(interleaved, sums.gradients[:, :sparse_width])
    return sums.losses, sums.gradients.reshape(raw.shape)


def _observations(shard: Shard) -> _Observations:
    if "observations" not in shard.scratch:
        shard.scratch["observations"] = _Observations(*map(read_only, (shard.y, shard.weights, shard.offset)))
    return shard.scratch["observations"]


def _dense_columns(shard: Shard, stored: Array, vectors: Array) -> _DenseColumns:
    layout = shard.layout
    is_used = np.asarray(vectors[:, layout.sparse_width + 1 :].any(axis=0))
    order = np.arange(len(stored)) if is_used.all() else np.argsort(~is_used, kind="stable")
    columns = stored[order]
    rows = min(max(_TILE_VALUES // (len(stored) + len(vectors)), _FEWEST_TILE_ROWS), _MOST_TILE_ROWS)
    return _DenseColumns(
        addresses=stored_addresses(shard)[columns],
        centers=layout.centers[columns],
        inverse_scales=1 / layout.scales[columns],
        places=order + layout.sparse_width + 1,
        used=int(is_used.sum()),
        tile_rows=rows // 16 * 16 - 8,  # With an odd multiple of 8, packed rows fall in different cache sets.
    )


@kernel
def _add_rows(
    observations: _Observations,
    dense: _DenseColumns,
    sparse: SparseColumns,
    program: RegisterProgram,
    coefficients: _Coefficients,
    sums: _Sums,
) -> None:
    """For each tile of rows, compute eta = Z b, turn it into the weighted scores r, and add Z' r to the gradient."""
    starts, centers, inverse_scales, places, used, tile_rows = dense
    vectors, interleaved = coefficients
    count = len(vectors)
    intercept_place = vectors.shape[1] - 1 - len(starts)
    slopes = np.empty((count, used))
    for v in range(count):
        for j in range(used):
            slopes[v, j] = vectors[v, places[j]] * inverse_scales[j]
    registers = new_registers(program.constants)
    dense_sums = np.zeros((count, len(starts)))
    addresses = starts.copy()
    still_to_subtract = centers.copy()
    packing_space = np.empty(used * tile_rows if count >= _FEWEST_PACKED else 0)
    for first in range(0, len(observations.y), tile_rows):
        height = min(tile_rows, len(observations.y) - first)
        eta = np.zeros((count, height))
        packed = packing_space[: used * height].reshape(-1, height)
        for j in range(len(starts)):
            addresses[j] = starts[j] + 8 * first
        if len(packed):
            center(addresses[:used], centers, packed)
            np.dot(slopes, packed, eta)
            for j in range(used):  # The gradient then reads the copy, which is in cache.
                addresses[j] = np.int64(packing_space.ctypes.data) + 8 * j * height
                still_to_subtract[j] = 0.0
        else:
            dense_times(addresses[:used], centers, slopes, eta)
        if len(interleaved):
            interleaved_times(sparse, first, interleaved, eta)
        else:
            sparse_times(sparse, first, vectors, eta)
        _to_scores(observations, (first, eta), program, registers, vectors[:, intercept_place], sums)
        if sums.wants_gradient:
            if len(interleaved):
                interleaved_transposed(sparse, first, eta, sums.interleaved)
            else:
                sparse_transposed(sparse, first, eta, sums.gradients)
            dense_transposed(addresses, still_to_subtract, eta, dense_sums)
    for v in range(count):
        sums.gradients[v, intercept_place] = sums.scores[v]
        for j in range(len(starts)):
            sums.gradients[v, places[j]] = dense_sums[v, j] * inverse_scales[j]


@kernel
def _to_scores(
    observations: _Observations,
    tile: tuple[int, Array],
    program: RegisterProgram,
    registers: Array,
    intercepts: Array,
    sums: _Sums,
) -> None:
    """Replace a tile's eta, which lacks intercept and offset, by the weighted scores. Add up those, and the losses."""
    y, weights, offset = observations
    first_row, eta = tile
    loss_sums, score_sums, _, _, _ = sums
    _, steps_of_y, steps_of_eta, results = program
    loss_register = results[0]
    score_registers = results[1:]
    predictors = len(score_registers)
    lane_weights = np.ones(REGISTER_ROWS)
    lane_offset = np.zeros(REGISTER_ROWS)
    for top in range(0, eta.shape[1], REGISTER_ROWS):
        # Unsigned indices spare the test for a negative one, which would prevent SIMD.
        height = np.uint64(min(REGISTER_ROWS, eta.shape[1] - top))
        in_tile = np.uint64(top)
        in_shard = np.uint64(first_row + top)
        for i in range(height):
            registers[Y, i] = y[in_shard + i]
        for i in range(height if len(weights) else np.uint64(0)):
            lane_weights[i] = weights[in_shard + i]
        for i in range(height if len(offset) else np.uint64(0)):
            lane_offset[i] = offset[in_shard + i]
        run_steps(steps_of_y, registers)
        for fit in range(len(loss_sums)):
            for k in range(predictors):
                v = fit * predictors + k
                intercept = intercepts[v]
                for i in range(height):
                    registers[ETA + k, i] = eta[v, in_tile + i] + intercept + lane_offset[i]
            run_steps(steps_of_eta, registers)
            for k in range(predictors):
                v = fit * predictors + k
                score_register = score_registers[k]
                score_sum = 0.0
                for i in range(height):
                    eta[v, in_tile + i] = score = lane_weights[i] * registers[score_register, i]
                    score_sum += score
                score_sums[v] += score_sum
            loss_sum = 0.0
            for i in range(height):
                loss_sum += lane_weights[i] * registers[loss_register, i]
            loss_sums[fit] += loss_sum
