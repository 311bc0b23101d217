"""Builds a smooth of one column from polynomial pieces."""

import math
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.terms.kinds import SmoothBasis, SmoothTerm
from linkfit.terms.smooths import bases
from linkfit.terms.smooths.constraint import sum_to_zero
from linkfit.terms.smooths.effects import Smooth, Spline, coefficient_names, locate
from linkfit.terms.survey import Survey
from linkfit_scorer.model.terms import horner


def spline(survey: Survey, term: SmoothTerm, knots: Array) -> Smooth:
    pieces, means = _scaled_to_rows(survey, term.columns[0], knots, _pieces(term, knots))
    root = _penalty_root(survey, term, knots, pieces)
    if term.basis == SmoothBasis.I_SPLINE:
        # The functions are centred one by one, since mixing them would turn the bounds into general constraints.
        pieces[:, 0] -= means
        transform = pieces.reshape(-1, len(means))
        penalty = root.T @ root
        sign = 1 if term.is_rising else -1
    else:
        degree = pieces.shape[1] - 1
        rotation, penalty = sum_to_zero(means, root, unpenalized=int(degree >= 2))
        transform = pieces.reshape(-1, len(means)) @ rotation
        sign = 0
    breaks = bases.breaks_of(knots)
    extra_breaks = np.setdiff1d(breaks, knots) if len(breaks) > len(knots) else None
    return Spline(term.columns, coefficient_names(term, len(penalty)), knots, transform, penalty, sign, extra_breaks)


def _pieces(term: SmoothTerm, knots: Array) -> Array:
    if term.basis == SmoothBasis.I_SPLINE:
        return bases.i_splines(knots, term.order)
    if term.basis == SmoothBasis.M_SPLINE:
        return bases.m_splines(knots, term.order)
    return bases.cubic(knots)


def _scaled_to_rows(survey: Survey, name: str, knots: Array, pieces: Array) -> tuple[Array, Array]:
    """Scale the functions so that no row's absolute values add up to more than 1. Return them, and their means."""
    breaks = bases.breaks_of(knots)
    # No function changes sign within a piece, so the sum of their absolute values is a polynomial too.
    within_each_piece = np.array([-1.0, *np.zeros(len(breaks) - 1), 1.0])[:, None]
    signs = np.sign(horner(list(pieces.swapaxes(0, 1)), within_each_piece))
    absolute_sum = np.einsum("pkj,pj->kp", pieces, signs)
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
    """The penalty is normalized as in mgcv, to a largest absolute row sum of 1. A thin plate's is in its own units."""
    root = bases.roughness_root(pieces, knots)
    if term.basis == SmoothBasis.THIN_PLATE and not term.thin_plate.normalize_penalty:
        unit = survey.rows.summaries.numeric[term.columns[0]].sd if term.thin_plate.standardize else 1.0
        # The integral of f''^2 scales as length^-3, so its root scales as length^-1.5.
        return root * (unit / np.ptp(knots)) ** 1.5
    return root / (math.sqrt(abs(root.T @ root).sum(axis=1).max()) or 1.0)
