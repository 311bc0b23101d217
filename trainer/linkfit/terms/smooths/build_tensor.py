"""Builds a tensor product (Wood, Generalized Additive Models, section 5.6).

Its coefficients start as the function's values on the grid of knots. Margin j's penalty is its own S in a Kronecker
product with identities. In the products of the margins' eigenvectors, every one of those penalties is diagonal.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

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
from linkfit.terms.smooths.effects import CurveEffect, coefficient_names
from linkfit.terms.smooths.eigenbasis import Eigenbasis
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.side_conditions import dependent_columns
from linkfit.terms.smooths.tensor_product import TensorProduct, tensor_rows
from linkfit.terms.survey import Survey
from linkfit_scorer.model.terms import horner
from linkfit_scorer.names import listing

_BYTES_PER_VALUE = 8 * 12  # of a square matrix of the raw columns, for all the copies that a fit holds

Margins = tuple[Margin, ...]
Others = Sequence[CurveEffect]  # the smooths of its covariates that come before it


def tensor_product(survey: Survey, margins: Margins, kind: str, is_centred: bool, others: Others = ()) -> TensorProduct:
    """Return the whole product, as te() has it. `kind` goes into the names of its coefficients."""
    spline_means, largest_sum = _means_and_largest_sum(survey, margins)
    means = spline_means.ravel() @ _cardinal(margins)
    if is_centred and len(margins) == 1:
        return _effect(margins, kind, _of_margin(margins[0], means), largest_sum)
    basis = reduce(Eigenbasis.times, map(_of_margin, margins))
    if is_centred:
        basis = _with_side_conditions(survey, margins, basis.centred(means), complement(means), others)
    return _effect(margins, kind, basis, largest_sum)


def tensor_interaction(survey: Survey, margins: Margins, others: Others) -> TensorProduct:
    """Return the product of the centred margins, which has no main effects, as ti() has it.

    As in mgcv, the penalties are normalized after that centring.
    """
    spline_means, _ = _means_and_largest_sum(survey, margins)
    by_margin = []
    centred_directions = []
    for j, margin in enumerate(margins):
        # A margin's B-splines add up to 1, so summing over the others leaves this one's means.
        means = np.moveaxis(spline_means, j, 0).reshape(margin.size, -1).sum(axis=1) @ margin.cardinal
        free = complement(means)
        values, eigenvalues = _of_margin(margin, means)
        by_margin.append(Eigenbasis(values, eigenvalues / bases.largest_row_sum(_penalty_root(margin) @ free)))
        centred_directions.append(free)
    largest_sum = max(survey.rows.chunks.each(partial(_largest_sum, survey.inputs, margins, centred_directions)))
    basis = reduce(Eigenbasis.times, by_margin)
    basis = _with_side_conditions(survey, margins, basis, reduce(np.kron, centred_directions), others)
    return _effect(margins, "ti", basis, largest_sum)


def _with_side_conditions(
    survey: Survey, margins: Margins, basis: Eigenbasis, free: Array, others: Others
) -> Eigenbasis:
    """`free` holds the values at the knots of mgcv's columns. They are orthonormal, and span what the basis does."""
    if not others or len(margins) != 2:
        return basis
    dependent = dependent_columns(survey, margins, _cardinal(margins) @ free, others)
    return basis.constrained(free[:, dependent].T) if len(dependent) else basis


def _effect(margins: Margins, kind: str, basis: Eigenbasis, largest_sum: float) -> TensorProduct:
    """Dividing the functions by their largest absolute row sum normalizes the penalties as mgcv does."""
    names = coefficient_names("_".join(margin.column for margin in margins), kind, basis.values.shape[1])
    return TensorProduct(margins, names, _cardinal(margins) @ basis.values / largest_sum, basis.eigenvalues)


def _cardinal(margins: Margins) -> Array:
    """Return the map from values on the grid of knots to the raw columns' coefficients."""
    return reduce(np.kron, [margin.cardinal for margin in margins])


def _means_and_largest_sum(survey: Survey, margins: Margins) -> tuple[Array, float]:
    """Return the means of the raw columns, with an axis for each margin, and the basis's largest absolute row sum."""
    shape = tuple(margin.size for margin in margins)
    what = f"The smooth of {listing(margin.column for margin in margins)}"
    check_memory(_BYTES_PER_VALUE * math.prod(shape) ** 2, what, "Use fewer knots.")
    by_chunk = list(survey.rows.chunks.each(partial(_sums, survey.inputs, margins)))
    means = np.sum([sums for sums, _ in by_chunk], axis=0) / survey.rows.count
    return means.reshape(shape), max(largest for _, largest in by_chunk)


def _sums(inputs: Inputs, margins: Margins, chunk: Chunk) -> tuple[Vector, float]:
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


def _largest_sum(inputs: Inputs, margins: Margins, directions: Sequence[Array], chunk: Chunk) -> float:
    """The same for centred functions, which can change sign anywhere, and so are taken one at a time."""
    values = inputs.of(chunk)
    row_sums = np.ones(chunk.count)
    for margin, free in zip(margins, directions, strict=True):
        functions = margin.pieces @ margin.cardinal @ free
        piece, t = margin.locate(values[margin.column])
        row_sums *= sum(abs(horner([table.take(piece) for table in function], t)) for function in functions.T)
    return float(row_sums.max(initial=0.0))


def _penalty_root(margin: Margin) -> Array:
    return bases.normalized(bases.roughness_root(margin.pieces @ margin.cardinal, margin.knots))


def _of_margin(margin: Margin, means: Vector | None = None) -> Eigenbasis:
    """With the `means` of its functions over the rows, they are centred."""
    if means is None:
        values, eigenvalues = unconstrained(_penalty_root(margin), margin.unpenalized)
    else:
        values, eigenvalues = sum_to_zero(means, _penalty_root(margin), margin.unpenalized - 1)
    return Eigenbasis(values, eigenvalues[None])
