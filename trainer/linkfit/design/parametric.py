"""Builds the effects of numeric columns, factors and their products."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product as combinations
from typing import Literal

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk
from linkfit.design.effects import Cells, Monomial, SparseColumns, product
from linkfit.design.inputs import Inputs
from linkfit.design.profile import Moments, Profile, moments
from linkfit.design.rows import Roles
from linkfit.engine.basis import Entries
from linkfit.engine.executors.base import Shards
from linkfit.limits import MAX_TABLE_CELLS
from linkfit_scorer.errors import LimitError
from linkfit_scorer.names import listing

Contrast = int | Literal["all", "sum"]  # the reference level, no reference, or sum-to-zero


@dataclass(frozen=True)
class TrainingRows:
    """The usable rows, and what is known of them so far."""

    chunks: Shards[Chunk]
    roles: Roles
    profile: Profile
    inputs: Inputs

    def moments(self, names: tuple[str, ...], origins: tuple[float, ...]) -> Moments:
        if len(names) == 1 and not origins[0]:
            return self.profile.numeric[names[0]]
        return self.chunks.sum(partial(_product_moments, self.inputs, self.roles, names, origins))

    def cell_weights(self, factors: tuple[str, ...], shape: tuple[int, ...]) -> Array:
        if len(factors) == 1 and not self.profile.missing(factors[0]):
            weights = self.profile.categorical[factors[0]].by_level()
            return np.array([weights[level] for level in self.inputs.levels(factors[0])])
        return self.chunks.sum(partial(_cell_weights, self.inputs, self.roles, factors, shape))


def _product_moments(
    inputs: Inputs, roles: Roles, names: tuple[str, ...], origins: tuple[float, ...], chunk: Chunk
) -> Moments:
    weights = roles.weights_of(chunk)
    return moments([product(inputs.of(chunk), names, origins)], np.ones(chunk.count) if weights is None else weights)[0]


def _cell_weights(
    inputs: Inputs, roles: Roles, factors: tuple[str, ...], shape: tuple[int, ...], chunk: Chunk
) -> Array:
    values = inputs.of(chunk)
    cells = np.ravel_multi_index([values[name] for name in factors], shape)
    return np.bincount(cells, roles.weights_of(chunk), math.prod(shape)).astype(float)


def monomial(rows: TrainingRows, names: tuple[str, ...], origins: tuple[float, ...], is_centred: bool) -> Monomial:
    spread = rows.moments(names, origins)
    return Monomial(names, ["_".join(names)], origins, spread.mean if is_centred else 0.0, spread.sd or 1.0)


def cells(
    rows: TrainingRows, term: tuple[str, ...], contrasts: Mapping[str, Contrast], origins: tuple[float, ...]
) -> Cells:
    """`contrasts` has an entry for each factor of the term, and `origins` one for each of its other columns."""
    factors, numerics = tuple(contrasts), tuple(name for name in term if name not in contrasts)
    levels = [rows.inputs.levels(name) for name in factors]
    shape = tuple(map(len, levels))
    if math.prod(shape) > MAX_TABLE_CELLS:
        raise LimitError(f"The interaction of {listing(factors)} has more than the limit of {MAX_TABLE_CELLS:,} cells.")
    weights = rows.cell_weights(factors, shape)
    observed = np.flatnonzero(weights)
    coding, used = _coding(observed, shape, list(contrasts.values()))
    if len(factors) == 1:
        labels = [levels[0][level] for level in used.tolist()]
    else:
        labels = [
            "_".join(map(tuple.__getitem__, levels, cell)) for cell in zip(*np.unravel_index(used, shape), strict=True)
        ]
    scale = (rows.moments(numerics, origins).sd or 1.0) if numerics else 1.0
    prefix = "_".join(term)
    names = [f"{prefix}.{label}" for label in labels]
    return Cells(
        factors, numerics, names, origins, scale, shape, observed, weights[observed] / weights.sum(), (*coding,)
    )


def _coding(observed: Array, shape: tuple[int, ...], contrasts: list[Contrast]) -> tuple[Entries, Array]:
    """The map from coefficients to observed cells, and the cell that names each coefficient."""
    indices = np.unravel_index(observed, shape)
    if "sum" not in contrasts:
        is_reference = [index == level for index, level in zip(indices, contrasts, strict=True) if level != "all"]
        own = np.flatnonzero(~np.any([np.zeros(len(observed), bool), *is_reference], axis=0))
        return Entries(own, np.arange(len(own)), np.ones(len(own))), observed[own]
    entries = []
    for row, cell in enumerate(zip(*indices, strict=True)):
        choices = [
            [(other, -1.0) for other in range(size - 1)] if contrast == "sum" and level == size - 1 else [(level, 1.0)]
            for level, size, contrast in zip(cell, shape, contrasts, strict=True)
        ]
        for choice in combinations(*choices):
            levels, signs = zip(*choice, strict=True)
            entries.append((row, np.ravel_multi_index(levels, shape), math.prod(signs)))
    table = np.array(entries, np.int64).reshape(-1, 3)
    used, columns = np.unique(table[:, 1], return_inverse=True)
    return Entries(table[:, 0], columns, table[:, 2].astype(float)), used


def sparse_columns(profile: Profile, names: tuple[str, ...], is_centred: bool, drop_constant: bool) -> SparseColumns:
    means, squares = profile.sparse / profile.weight
    variances = np.where(squares - means**2 > 1e-13 * squares, squares - means**2, 0.0)
    kept = np.flatnonzero(variances) if drop_constant else np.arange(len(names))
    scales = np.sqrt(variances * profile.rows / max(profile.rows - 1, 1))[kept]
    return SparseColumns(names, [names[j] for j in kept], kept, means[kept] * is_centred, np.where(scales, scales, 1.0))
