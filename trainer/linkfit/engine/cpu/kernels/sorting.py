"""A kernel that sorts, for the exact AUC."""

import numpy as np

from linkfit.arrays import Array
from linkfit.jit import kernel


@kernel
def radix_sort(keys: Array, weights: Array, lowest_bit: int) -> tuple[Array, Array]:
    """By 33 bits of the keys. Both arrays are overwritten. `weights` go along, unless there are none."""
    other_keys = np.empty_like(keys)
    other_weights = np.empty_like(weights)
    mask = np.uint64(2047)
    for bit in range(lowest_bit, lowest_bit + 33, 11):
        shift = np.uint64(bit)
        places = np.zeros(2048, np.uint64)
        total = np.uint64(0)
        for i in range(len(keys)):
            places[keys[i] >> shift & mask] += np.uint64(1)
        for digit in range(len(places)):
            places[digit], total = total, total + places[digit]
        for i in range(len(keys)):
            place = places[keys[i] >> shift & mask]
            places[keys[i] >> shift & mask] = place + np.uint64(1)
            other_keys[place] = keys[i]
            if len(weights):
                other_weights[place] = weights[i]
        keys, other_keys, weights, other_weights = other_keys, keys, other_weights, weights
    return keys, weights
