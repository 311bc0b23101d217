"""Spline bases of one column, as polynomial pieces: (pieces, powers, functions).

Between two breaks t runs from -1 to 1. The first and last pieces lie beyond the end knots, where t starts from 0.
"""

import math

import numpy as np

from linkfit.arrays import Array
from linkfit_scorer.model.terms import horner

_UNEVEN = 100.0  # the ratio of neighbouring intervals from which the longer is cut up
_GROWTH = 30.0  # Each cut is this many times further from the crowded end than the last.
_MOST_CUTS = 11  # They span the 16 digits of a float64.
_CUT_SHARE = 1 / 3  # of the interval from each end, so that the cuts from its two ends stay apart


def breaks_of(knots: Array) -> Array:
    """The knots, and more points in an interval that is far longer than its neighbour, as one up to an outlier is.

    Its rows crowd at one end. As a single polynomial, their basis values would be tiny differences of huge terms.
    """
    lengths = np.diff(knots)
    extra = []
    for k, length in enumerate(lengths):
        for end, neighbour, direction in ((knots[k], k - 1, 1), (knots[k + 1], k + 1, -1)):
            if 0 <= neighbour < len(lengths) and length > _UNEVEN * lengths[neighbour]:
                distances = lengths[neighbour] * _GROWTH ** np.arange(1, _MOST_CUTS + 1)
                extra += list(end + direction * distances[distances < length * _CUT_SHARE])
    return np.union1d(knots, extra)


def frames(knots: Array) -> tuple[Array, Array]:
    """The origin and the unit of t in each piece."""
    half = np.diff(knots) / 2
    return np.concatenate([knots[:1], knots[:-1] + half, knots[-1:]]), np.concatenate([half[:1], half, half[-1:]])


def cubic(knots: Array) -> Array:
    """Natural cubic splines. Function j is 1 at knot j and 0 at the others."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_unit(knots), np.eye(len(knots)), bc_type="natural")
    return _pieces(spline, knots, 3, is_flat_outside=False)


def cubic_b_splines(knots: Array) -> Array:
    """The B-splines that span every cubic spline on these knots, continued as straight lines."""
    return _b_splines(knots, 3, np.eye(len(knots) + 2), is_flat_outside=False)


def cardinal_in_b_splines(knots: Array, is_cyclic: bool) -> Array:
    """(B-splines, functions): the natural or the cyclic cubic splines that are 1 at one knot and 0 at the others.

    The first and the last knot of a cyclic spline are one point, so it has one function fewer.
    """
    from scipy.interpolate import CubicSpline, make_interp_spline

    unit = _unit(knots)
    heights = np.eye(len(knots))
    curvatures = np.zeros(len(knots))  # the second derivatives at both ends
    if is_cyclic:
        heights = np.vstack([heights[:-1, :-1], heights[0, :-1]])
        curvatures = CubicSpline(unit, heights, bc_type="periodic")(0.0, 2)
    end = [(2, curvatures)]
    return make_interp_spline(unit, heights, k=3, bc_type=(end, end)).c


def m_splines(knots: Array, order: int) -> Array:
    """B-splines scaled to equal areas, continued as straight lines."""
    unit = _unit(knots)
    padded = np.pad(unit, order - 1, mode="edge")
    return _b_splines(knots, order - 1, np.diag(order / (padded[order:] - padded[:-order])), is_flat_outside=False)


def i_splines(knots: Array, order: int) -> Array:
    """The integrals of M-splines. Each rises from 0 to 1."""
    count = len(knots) + order - 1
    return _b_splines(knots, order, np.tri(count, count - 1, -1), is_flat_outside=True)


def roughness_root(pieces: Array, knots: Array) -> Array:
    """R, such that |R b|^2 is the integral of f''^2 between the end knots, taken as 0 and 1.

    Below degree 2 it is that of f'^2, or the sum of the squared jumps. With uneven knots, R'R loses its small
    eigenvalues to rounding, while R keeps them.
    """
    inner = pieces[1:-1]
    degree = pieces.shape[1] - 1
    if degree == 0:
        return np.diff(inner[:, 0], axis=0)
    order = min(degree, 2)
    half = np.diff(_unit(breaks_of(knots))) / 2
    nodes, weights = np.polynomial.legendre.leggauss(degree)
    values = np.polynomial.polynomial.polyval(nodes, np.polynomial.polynomial.polyder(inner.swapaxes(0, 1), order))
    root = np.einsum("p,n,pjn->pnj", half ** (0.5 - order), np.sqrt(weights), values)
    return root.reshape(-1, pieces.shape[2])


def normalized(root: Array) -> Array:
    """Scale a penalty's root as mgcv does, so that the penalty's largest absolute row sum is 1."""
    return root / math.sqrt(largest_row_sum(root))


def largest_row_sum(root: Array) -> float:
    """Return the largest absolute row sum of the penalty root'root, or 1 if that is 0."""
    return float(abs(root.T @ root).sum(axis=1).max()) or 1.0


def absolute_sum(pieces: Array) -> Array:
    """(powers, pieces): the sum of the functions' absolute values. None changes sign within a piece."""
    within_each_piece = np.array([-1.0, *np.zeros(len(pieces) - 2), 1.0])[:, None]
    signs = np.sign(horner(list(pieces.swapaxes(0, 1)), within_each_piece))
    return np.einsum("pkj,pj->kp", pieces, signs)


def _unit(knots: Array) -> Array:
    return (knots - knots[0]) / (knots[-1] - knots[0])


def _b_splines(knots: Array, degree: int, mixture: Array, is_flat_outside: bool) -> Array:
    from scipy.interpolate import BSpline

    return _pieces(BSpline(np.pad(_unit(knots), degree, mode="edge"), mixture, degree), knots, degree, is_flat_outside)


def _pieces(spline: object, knots: Array, degree: int, is_flat_outside: bool) -> Array:
    """The Taylor coefficients about each piece's origin."""
    assert callable(spline)
    origins, widths = frames(_unit(breaks_of(knots)))
    pieces = np.stack(
        [spline(origins, k) * (widths**k / math.factorial(k))[:, None] for k in range(degree + 1)], axis=1
    )
    pieces[[0, -1], 1 if is_flat_outside else 2 :] = 0.0
    return pieces
