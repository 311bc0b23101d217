"""Builds a thin plate spline (Wood, Generalized Additive Models, section 5.5).

In d dimensions it penalizes the derivatives of order m. Its basis is cardinal: function j is 1 at knot j and 0 at
the others, and is a combination of radial functions and of the monomials of degree below m.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.linalg.dense import matrix_root
from linkfit.terms.kinds import SmoothTerm
from linkfit.terms.smooths.constraint import sum_to_zero, unconstrained
from linkfit.terms.smooths.effects import ThinPlate, cardinal_values, coefficient_names
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.terms import Radial
from linkfit_scorer.names import listing

_BLOCK_ROWS = 8192
_MOST_ROUNDING = 1e-5  # of the basis functions, which are of size 1


def thin_plate(survey: Survey, term: SmoothTerm, knots: Array, is_centred: bool) -> ThinPlate:
    count, d = knots.shape
    radial = _radial_functions(survey, term, knots)
    at_knots = np.stack(list(radial.basis(list(knots.T))))  # the radial functions, and then the monomials
    solution = _cardinal_weights(at_knots, term)
    cardinal = replace(radial, weights=solution[:count], polynomial=solution[count:])
    by_chunk = list(survey.rows.chunks.each(partial(_sums, survey.inputs, cardinal)))
    means = np.sum([sums for sums, _ in by_chunk], axis=0) / survey.rows.count

    penalty = (cardinal.weights + cardinal.weights.T) / (2 * _green_constant(d))
    if term.thin_plate.normalize_penalty:
        penalty *= max(largest for _, largest in by_chunk) ** 2 / abs(penalty).sum(axis=1).max()
    elif not term.thin_plate.standardize:
        penalty *= radial.scales[0] ** (d - 2 * _derivative_order(d))  # This restores the columns' own units.

    root = matrix_root(penalty).T
    monomials = at_knots[count:].T
    if is_centred:
        monomials = monomials[:, 1:] - means @ monomials[:, 1:]
    unpenalized = monomials.shape[1]
    rotation, sizes = sum_to_zero(means, root, unpenalized) if is_centred else unconstrained(root, unpenalized)
    # Any basis of the unpenalized directions would do, so they are fixed as the monomials.
    rotation[:, :unpenalized] = np.linalg.qr(monomials)[0] * count**0.5
    names = coefficient_names("_".join(term.covariates), term.basis.abbreviation, len(sizes))
    return ThinPlate(term.covariates, names, knots, rotation, np.diag(sizes), 0, cardinal)


def monomial_powers(d: int) -> Array:
    """Return the powers of the monomials that the penalty does not touch."""
    m = _derivative_order(d)
    return np.array([powers for powers in product(range(m), repeat=d) if sum(powers) < m])


def _derivative_order(d: int) -> int:
    return (d + 1) // 2 + 1


def _radial_functions(survey: Survey, term: SmoothTerm, knots: Array) -> Radial:
    """They have no weights yet."""
    d = len(term.covariates)
    deviations = np.array([survey.rows.summaries.numeric[name].sd or 1.0 for name in term.covariates])
    scales = deviations if term.thin_plate.standardize else np.full(d, deviations.max())
    shifts = knots.mean(axis=0)
    return Radial(
        term.covariates, shifts, scales, (knots - shifts) / scales, np.zeros(0), monomial_powers(d), np.zeros(0)
    )


def _cardinal_weights(at_knots: Array, term: SmoothTerm) -> Array:
    """Solve for splines that interpolate the identity matrix, with radial weights orthogonal to the monomials."""
    count = at_knots.shape[1]
    monomials = at_knots[count:]
    if np.linalg.matrix_rank(monomials) < len(monomials):
        raise DataError(
            f"The knots of the smooth of {listing(term.covariates)} lie on a line or a like figure. Spread them."
        )
    system = np.block([[at_knots.T], [monomials, np.zeros((len(monomials), len(monomials)))]])
    with suppress(np.linalg.LinAlgError):
        solution = np.linalg.solve(system, np.eye(len(system), count))
        rounding = np.finfo(float).eps * (abs(system[:count]) @ abs(solution)).max()
        if rounding < _MOST_ROUNDING:
            return solution
    raise DataError(
        f"The knots of the thin plate spline of {listing(term.covariates)} are too uneven to compute with. "
        "Look for an outlier or take logarithms. If the columns differ in scale, set standardize_tp_gam_cols."
    )


def _sums(inputs: Inputs, cardinal: Radial, chunk: Chunk) -> tuple[Array, float]:
    """Return the sum of each basis function, and the largest sum of their absolute values in a row."""
    x = np.stack([inputs.of(chunk)[name] for name in cardinal.columns])
    sums = np.zeros(len(cardinal.knots))
    largest = 0.0
    for start in range(0, chunk.count, _BLOCK_ROWS):
        values = cardinal_values(cardinal, x[:, start : start + _BLOCK_ROWS])
        sums += values.sum(axis=1)
        largest = max(largest, abs(values).sum(axis=0).max())
    return sums, largest


def _green_constant(d: int) -> float:
    """Return the constant before r^(2m - d), times log r if d is even, in Wood's function eta(r)."""
    m = _derivative_order(d)
    common = math.pi ** (d / 2) * math.factorial(m - 1)
    if d % 2:
        return math.gamma(d / 2 - m) / (4**m * common)
    return (-1) ** (m + 1 + d // 2) / (2 ** (2 * m - 1) * common * math.factorial(m - d // 2))
