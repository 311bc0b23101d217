"""Spline bases of one column, as polynomial pieces: (pieces, powers, functions).

Between two knots t runs from -1 to 1. The first and last pieces lie beyond the end knots, where t starts from 0.
"""

import math

import numpy as np

from linkfit.arrays import Array


def frames(knots: Array) -> tuple[Array, Array]:
    """The origin and the unit of t in each piece."""
    half = np.diff(knots) / 2
    return np.concatenate([knots[:1], knots[:-1] + half, knots[-1:]]), np.concatenate([half[:1], half, half[-1:]])


def cubic(knots: Array) -> Array:
    """Natural cubic splines. Function j is 1 at knot j and 0 at the others."""
    from scipy.interpolate import CubicSpline

    unit = _unit(knots)
    return _pieces(CubicSpline(unit, np.eye(len(unit)), bc_type="natural"), unit, 3, is_flat_outside=False)


def m_splines(knots: Array, order: int) -> Array:
    """B-splines scaled to equal areas, continued as straight lines."""
    unit = _unit(knots)
    padded = np.pad(unit, order - 1, mode="edge")
    return _b_splines(unit, order - 1, np.diag(order / (padded[order:] - padded[:-order])), is_flat_outside=False)


def i_splines(knots: Array, order: int) -> Array:
    """The integrals of M-splines. Each rises from 0 to 1."""
    count = len(knots) + order - 1
    return _b_splines(_unit(knots), order, np.tri(count, count - 1, -1), is_flat_outside=True)


def roughness(pieces: Array, knots: Array) -> Array:
    """The integral of f''^2 between the end knots, up to a constant factor. Below degree 2: f'^2, or squared jumps."""
    inner, degree = pieces[1:-1], pieces.shape[1] - 1
    if degree == 0:
        jumps = np.diff(inner[:, 0], axis=0)
        return jumps.T @ jumps
    order, half = min(degree, 2), np.diff(_unit(knots)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(degree)
    values = np.polynomial.polynomial.polyval(nodes, np.polynomial.polynomial.polyder(inner.swapaxes(0, 1), order))
    return np.einsum("p,n,pin,pjn->ij", half ** (1.0 - 2 * order), weights, values, values, optimize=True)


def _unit(knots: Array) -> Array:
    return (knots - knots[0]) / (knots[-1] - knots[0])


def _b_splines(unit: Array, degree: int, mixture: Array, is_flat_outside: bool) -> Array:
    from scipy.interpolate import BSpline

    return _pieces(BSpline(np.pad(unit, degree, mode="edge"), mixture, degree), unit, degree, is_flat_outside)


def _pieces(spline: object, unit: Array, degree: int, is_flat_outside: bool) -> Array:
    """The Taylor coefficients about each piece's origin."""
    assert callable(spline)
    origins, widths = frames(unit)
    pieces = np.stack(
        [spline(origins, k) * (widths**k / math.factorial(k))[:, None] for k in range(degree + 1)], axis=1
    )
    pieces[[0, -1], 1 if is_flat_outside else 2 :] = 0.0
    return pieces
