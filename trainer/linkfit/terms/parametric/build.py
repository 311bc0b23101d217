"""Builds the effects of numeric columns, factors and their products."""

import itertools
import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.summaries import Summaries
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.kinds import SparseTerm
from linkfit.terms.parametric.effects import FactorEffect, MatrixEffect, NumericEffect, SparseEffect
from linkfit.terms.survey import Names, Origins, Survey

Contrast = int | Literal["all", "sum"]  # the reference level; a coefficient for every level; or sum-to-zero


def numeric_effect(survey: Survey, names: Names, origins: Origins, is_centred: bool) -> NumericEffect:
    spread = survey.product_moments[names] if len(names) > 1 else survey.rows.summaries.numeric[names[0]]
    scale = spread.sd or abs(spread.mean) or 1.0  # A constant column has no spread, so its size stands in.
    return NumericEffect(names, [survey.label(names)], origins, spread.mean if is_centred else 0.0, scale)


def factor_effect(survey: Survey, names: Names, contrasts: Mapping[str, Contrast], origins: Origins) -> FactorEffect:
    """`contrasts` has an entry for each factor among `names`, and `origins` one for each of the other columns."""
    factors = tuple(contrasts)
    numerics = tuple(name for name in names if name not in contrasts)
    shape = survey.shape(factors)
    weights = survey.cell_weights[factors]
    observed = np.flatnonzero(weights)
    coded = _sum_coding if "sum" in contrasts.values() else _treatment_coding
    coding, naming_cells = coded(observed, shape, list(contrasts.values()))
    prefix = survey.label(names)
    labels = _labels(naming_cells, [survey.inputs.levels(name) for name in factors])
    return FactorEffect(
        factors=factors,
        numerics=numerics,
        names=[f"{prefix}.{label}" for label in labels],
        origins=origins,
        scale=(survey.product_moments[numerics].sd or 1.0) if numerics else 1.0,
        shape=shape,
        cells=observed,
        shares=weights[observed] / weights.sum(),
        coding=(*coding,),
    )


def _labels(cells: Array, levels: list[tuple[str, ...]]) -> list[str]:
    if len(levels) == 1:
        return [levels[0][level] for level in cells.tolist()]
    codes = zip(*np.unravel_index(cells, tuple(map(len, levels))), strict=True)
    return ["_".join(names[code] for names, code in zip(levels, cell, strict=True)) for cell in codes]


def _treatment_coding(observed: Array, shape: tuple[int, ...], contrasts: list[Contrast]) -> tuple[Entries, Array]:
    """Return the map from coefficients to observed cells, and the cell that names each coefficient.

    A cell has a coefficient of its own, unless one of its levels is a reference.
    """
    has_reference = np.zeros(len(observed), bool)
    for levels, contrast in zip(np.unravel_index(observed, shape), contrasts, strict=True):
        if contrast != "all":
            has_reference |= levels == contrast
    coded = np.flatnonzero(~has_reference)
    return Entries(coded, np.arange(len(coded)), np.ones(len(coded))), observed[coded]


def _sum_coding(observed: Array, shape: tuple[int, ...], contrasts: list[Contrast]) -> tuple[Entries, Array]:
    """The same for R's contr.sum, where a factor's last level is minus the sum of its others."""
    entries = []
    for row, cell in enumerate(zip(*np.unravel_index(observed, shape), strict=True)):
        signed_levels = [
            [(other, -1.0) for other in range(size - 1)] if contrast == "sum" and level == size - 1 else [(level, 1.0)]
            for level, size, contrast in zip(cell, shape, contrasts, strict=True)
        ]
        for combination in itertools.product(*signed_levels):
            levels, signs = zip(*combination, strict=True)
            entries.append((row, np.ravel_multi_index(levels, shape), math.prod(signs)))
    rows, cells, entry_signs = np.array(entries, np.int64).reshape(-1, 3).T
    naming_cells, coefficients = np.unique(cells, return_inverse=True)
    return Entries(rows, coefficients, entry_signs.astype(float)), naming_cells


def sparse_effect(summaries: Summaries, term: SparseTerm, is_centred: bool, drop_constant: bool) -> SparseEffect:
    names = term.columns
    means, deviations = summaries.sparse_moments()
    kept = np.flatnonzero(deviations) if drop_constant else np.arange(len(names))
    kept_names = list(names) if len(kept) == len(names) else [names[j] for j in kept.tolist()]
    scales = np.where(deviations, deviations, 1.0)[kept]
    if term.is_dense:
        return MatrixEffect(names, kept_names, kept, means[kept] * is_centred, scales, means[kept])
    return SparseEffect(names, kept_names, kept, means[kept] * is_centred, scales)
