"""Builds a smooth of one column from polynomial pieces."""

from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.terms.kinds import SmoothBasis, SmoothTerm
from linkfit.terms.smooths import bases
from linkfit.terms.smooths.constraint import sum_to_zero, unconstrained
from linkfit.terms.smooths.effects import Spline, coefficient_names, locate
from linkfit.terms.survey import Survey
from linkfit_scorer.model.terms import horner


def spline(survey: Survey, term: SmoothTerm, knots: Array, is_centred: bool) -> Spline:
    (name,) = term.covariates
    pieces, means = _scaled_to_rows(survey, name, knots, _pieces(term, knots))
    root = _penalty_root(survey, term, knots, pieces)
    if term.basis == SmoothBasis.I_SPLINE:
        # The functions are centred one by one, since mixing them would turn the bounds into general constraints.
        pieces[:, 0] -= means
        transform = pieces.reshape(-1, len(means))
        penalty = root.T @ root
        sign = 1 if term.is_rising else -1
    else:
        degree = pieces.shape[1] - 1
        lines = int(degree >= 2)  # that the penalty leaves alone, besides the constant
        rotation, sizes = sum_to_zero(means, root, lines) if is_centred else unconstrained(root, lines + 1)
        transform = pieces.reshape(-1, len(means)) @ rotation
        penalty = np.diag(sizes)
        sign = 0
    breaks = bases.breaks_of(knots)
    extra_breaks = np.setdiff1d(breaks, knots) if len(breaks) > len(knots) else None
    names = coefficient_names(name, term.basis.abbreviation, len(penalty))
    return Spline(term.covariates, names, knots, transform, penalty, sign, extra_breaks)


def _pieces(term: SmoothTerm, knots: Array) -> Array:
    if term.basis == SmoothBasis.I_SPLINE:
        return bases.i_splines(knots, term.order)
    if term.basis == SmoothBasis.M_SPLINE:
        return bases.m_splines(knots, term.order)
    return bases.cubic(knots)


def _scaled_to_rows(survey: Survey, name: str, knots: Array, pieces: Array) -> tuple[Array, Array]:
    """Scale the functions so that no row's absolute values add up to more than 1. Return them, and their means."""
    breaks = bases.breaks_of(knots)
    absolute_sum = bases.absolute_sum(pieces)
    by_chunk = list(survey.rows.chunks.each(partial(_sums, survey.inputs, name, breaks, absolute_sum)))
    pieces = pieces / max(largest for _, largest in by_chunk)
    power_sums = sum(sums for sums, _ in by_chunk)
    return pieces, np.einsum("kp,pkj->j", power_sums, pieces) / survey.rows.count


def _sums(inputs: Inputs, name: str, breaks: Array, absolute_sum: Array, chunk: Chunk) -> tuple[Array, float]:
    """Return the sum of each power of t in each piece, and the largest value of `absolute_sum` in a row."""
    piece, t = locate(inputs.of(chunk)[name], breaks)
    sums = []
    power = np.ones(len(t))
    for _ in absolute_sum:
        sums.append(np.bincount(piece, power, len(breaks) + 1))
        power *= t
    by_row = horner([coefficients.take(piece) for coefficients in absolute_sum], t)
    return np.array(sums), float(by_row.max(initial=0.0))


def _penalty_root(survey: Survey, term: SmoothTerm, knots: Array, pieces: Array) -> Array:
    """A thin plate's penalty is in its own units, and the others are normalized."""
    root = bases.roughness_root(pieces, knots)
    if term.basis == SmoothBasis.THIN_PLATE and not term.thin_plate.normalize_penalty:
        unit = survey.rows.summaries.numeric[term.covariates[0]].sd if term.thin_plate.standardize else 1.0
        # The integral of f''^2 scales as length^-3, so its root scales as length^-1.5.
        return root * (unit / np.ptp(knots)) ** 1.5
    return bases.normalized(root)
