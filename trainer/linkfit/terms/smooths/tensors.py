"""Builds a tensor product (Wood, Generalized Additive Models, section 5.6).

Its coefficients start as the function's values on the grid of knots. Margin j's penalty is its own S in a Kronecker
product with identities. In the products of the margins' eigenvectors, every one of those penalties is diagonal.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.passes import column_sums
from linkfit.engine.shard import Layout, Shard
from linkfit.limits import check_memory
from linkfit.terms.smooths import bases
from linkfit.terms.smooths.constraint import complement, sum_to_zero, unconstrained
from linkfit.terms.smooths.effects import coefficient_names
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.tensor_product import TensorProduct, tensor_rows
from linkfit.terms.survey import Survey
from linkfit_scorer.model.terms import horner
from linkfit_scorer.names import listing

_BYTES_PER_VALUE = 8 * 12  # of a square matrix of the raw columns, for all the copies that a fit holds


class _Eigenbasis(NamedTuple):
    functions: Array  # (B-splines or their products, coefficients)
    sizes: Array  # (penalties, coefficients)
    squared_length: int  # of each function's values at the knots


def tensor_product(survey: Survey, margins: tuple[Margin, ...], kind: str, is_centred: bool) -> TensorProduct:
    """Return the whole product, as te() has it. `kind` goes into the names of its coefficients."""
    means, largest_sum = _means_and_largest_sum(survey, margins)
    if is_centred and len(margins) == 1:
        basis = _of_margin(margins[0], means)
    else:
        basis = reduce(_product, map(_of_margin, margins))
        basis = _centred(basis, means.ravel()) if is_centred else basis
    return _effect(margins, kind, basis.functions / largest_sum, basis.sizes)


def tensor_interaction(survey: Survey, margins: tuple[Margin, ...]) -> TensorProduct:
    """Return the product of the centred margins, which has no main effects, as ti() has it.

    As in mgcv, the penalties are normalized after that centring.
    """
    means, _ = _means_and_largest_sum(survey, margins)
    by_margin = []
    centred_functions = []
    for j, margin in enumerate(margins):
        own_means = np.moveaxis(means, j, 0).reshape(margin.size, -1).sum(axis=1)  # since B-splines add up to 1
        free = complement(own_means @ margin.cardinal)
        basis = _of_margin(margin, own_means)
        by_margin.append(basis._replace(sizes=basis.sizes / bases.largest_row_sum(_penalty_root(margin) @ free)))
        centred_functions.append(margin.pieces @ margin.cardinal @ free)
    largest_sum = max(survey.rows.chunks.each(partial(_largest_sum, survey.inputs, margins, centred_functions)))
    basis = reduce(_product, by_margin)
    return _effect(margins, "ti", basis.functions / largest_sum, basis.sizes)


def _effect(margins: tuple[Margin, ...], kind: str, functions: Array, sizes: Array) -> TensorProduct:
    name = "_".join(margin.column for margin in margins)
    return TensorProduct(margins, coefficient_names(name, kind, sizes.shape[1]), functions, sizes)


def _means_and_largest_sum(survey: Survey, margins: Sequence[Margin]) -> tuple[Array, float]:
    """Return the means of the raw columns, with an axis for each margin, and the basis's largest absolute row sum."""
    shape = tuple(margin.size for margin in margins)
    what = f"The smooth of {listing(margin.column for margin in margins)}"
    check_memory(_BYTES_PER_VALUE * math.prod(shape) ** 2, what, "Use fewer knots.")
    by_chunk = list(survey.rows.chunks.each(partial(_sums, survey.inputs, margins)))
    means = np.sum([sums for sums, _ in by_chunk], axis=0) / survey.rows.count
    return means.reshape(shape), max(largest for _, largest in by_chunk)


def _sums(inputs: Inputs, margins: Sequence[Margin], chunk: Chunk) -> tuple[Vector, float]:
    values = inputs.of(chunk)
    located = [margin.locate(values[margin.column]) for margin in margins]
    row_sums = np.ones(chunk.count)
    for margin, (piece, t) in zip(margins, located, strict=True):
        row_sums *= horner([table.take(piece) for table in bases.absolute_sum(margin.pieces @ margin.cardinal)], t)
    codes, splines = tensor_rows(margins, located)
    shape = tuple(margin.size for margin in margins)
    layout = Layout(sparse_width=math.prod(shape), tensors=[shape])
    shard = Shard(layout, CPU, np.zeros(chunk.count), tensor_codes=codes[None], margins=splines)
    return column_sums(shard)[: layout.sparse_width], float(row_sums.max(initial=0.0))


def _largest_sum(inputs: Inputs, margins: Sequence[Margin], pieces: Sequence[Array], chunk: Chunk) -> float:
    """The same for centred functions, which can change sign anywhere, and so are taken one at a time."""
    values = inputs.of(chunk)
    row_sums = np.ones(chunk.count)
    for margin, functions in zip(margins, pieces, strict=True):
        piece, t = margin.locate(values[margin.column])
        row_sums *= sum(abs(horner([table.take(piece) for table in function], t)) for function in functions.T)
    return float(row_sums.max(initial=0.0))


def _penalty_root(margin: Margin) -> Array:
    return bases.normalized(bases.roughness_root(margin.pieces @ margin.cardinal, margin.knots))


def _of_margin(margin: Margin, means: Vector | None = None) -> _Eigenbasis:
    """With the `means` of its B-splines, its functions are centred."""
    if means is None:
        rotation, sizes = unconstrained(_penalty_root(margin), margin.unpenalized)
    else:
        rotation, sizes = sum_to_zero(means @ margin.cardinal, _penalty_root(margin), margin.unpenalized - 1)
    return _Eigenbasis(margin.cardinal @ rotation, sizes[None], len(rotation))


def _product(left: _Eigenbasis, right: _Eigenbasis) -> _Eigenbasis:
    """Each side's penalties measure the other side's functions by their squared values at the knots."""
    along_left = np.repeat(left.sizes, right.sizes.shape[1], axis=1) * right.squared_length
    along_right = np.tile(right.sizes, left.sizes.shape[1]) * left.squared_length
    functions = np.kron(left.functions, right.functions)
    return _Eigenbasis(functions, np.vstack([along_left, along_right]), left.squared_length * right.squared_length)


def _centred(basis: _Eigenbasis, raw_means: Vector) -> _Eigenbasis:
    """Make each function sum to zero by adding an unpenalized one, which leaves the penalties diagonal.

    The one that is added is at right angles to the unpenalized functions that remain. So a penalty on the null space
    is diagonal too.
    """
    is_null = ~basis.sizes.any(axis=0)
    null = basis.functions[:, is_null]
    penalized = basis.functions[:, ~is_null]
    null_means = raw_means @ null
    of_mean_one = null @ null_means / (null_means @ null_means)
    functions = np.hstack([null @ complement(null_means), penalized - np.outer(of_mean_one, raw_means @ penalized)])
    sizes = np.hstack([basis.sizes[:, is_null][:, 1:], basis.sizes[:, ~is_null]])
    return basis._replace(functions=functions, sizes=sizes)
