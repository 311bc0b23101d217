"""From the description of a smooth to its effect."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.linalg.blocks import matrix_root
from linkfit.progress import warn
from linkfit.terms.parametric import Survey
from linkfit.terms.smooths import bases
from linkfit.terms.smooths.effects import Smooth, Spline, ThinPlate, cardinal_values, locate
from linkfit.terms.smooths.knots import quantile_knots, spread_knots
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.terms import Radial, horner
from linkfit_scorer.names import listing

CUBIC, THIN_PLATE, I_SPLINE, M_SPLINE = range(4)
_SUFFIXES = ("cr", "tp", "is", "ms")
_DEFAULT_KNOTS = 10
_BLOCK_ROWS = 8192
_UNEVEN_KNOTS = 1000  # their range over their least gap; radial functions lose the cube of that in digits
_MOST_ROUNDING = 1e-5  # of a thin plate's basis functions, which are of size 1


@dataclass(frozen=True)
class SmoothSpec:
    columns: tuple[str, ...]
    kind: int = CUBIC
    count: int | None = None
    knots: Array | None = None
    order: int = 3
    is_rising: bool = True
    scale: float | None = None  # of the penalty; None to have it chosen
    standardize: bool = False
    normalize_penalty: bool = False
    seed: int = 0

    @property
    def fewest_knots(self) -> int:
        return {CUBIC: 3, THIN_PLATE: len(_powers(len(self.columns))) + 1}.get(self.kind, 3 if self.order == 1 else 2)


def smooth(rows: Survey, spec: SmoothSpec) -> Smooth | None:
    """None if the column has too few values for a curve."""
    knots = _knots(rows, spec)
    if len(knots) < spec.fewest_knots:
        if spec.knots is not None or len(spec.columns) > 1:
            raise DataError(f"The smooth of {listing(spec.columns)} needs at least {spec.fewest_knots} distinct knots.")
        return None
    if spec.kind != THIN_PLATE:
        return _spline(rows, spec, knots)
    # In one dimension a thin plate spline is the natural cubic spline, whose pieces bear uneven knots far better.
    is_uneven = len(spec.columns) == 1 and np.ptp(knots) > _UNEVEN_KNOTS * np.diff(knots.ravel()).min()
    return _spline(rows, spec, knots.ravel()) if is_uneven else _thin_plate(rows, spec, knots)


def _knots(rows: Survey, spec: SmoothSpec) -> Array:
    what = f"The smooth of {listing(spec.columns)}"
    if spec.knots is not None:
        knots = np.unique(spec.knots, axis=0)
        if len(knots) < len(spec.knots):
            warn(f"{what} was given duplicate knots. Each is used once.")
        return knots if spec.kind == THIN_PLATE else knots.ravel()
    count = spec.count or max(_DEFAULT_KNOTS, 2 * spec.fewest_knots)
    if count < spec.fewest_knots:
        raise ParameterError(f"{what} has num_knots={count}, but needs at least {spec.fewest_knots}.")
    if spec.kind == THIN_PLATE:
        knots = spread_knots(rows.chunks, spec.columns, rows.summaries.rows, count, spec.seed)
    else:
        knots = quantile_knots(rows.chunks, spec.columns[0], rows.summaries.numeric[spec.columns[0]].count, count)
    if spec.fewest_knots <= len(knots) < count:
        warn(f"{what} has {len(knots)} knots, not {count}, since there are no more distinct values.")
    return knots


def _spline(rows: Survey, spec: SmoothSpec, knots: Array) -> Smooth:
    breaks = bases.breaks_of(knots)
    if spec.kind in (CUBIC, THIN_PLATE):
        pieces = bases.cubic(knots)
    else:
        pieces = (bases.i_splines if spec.kind == I_SPLINE else bases.m_splines)(knots, spec.order)
    # No function changes sign within a piece, so the sum of their sizes is a polynomial too.
    inside = np.array([-1.0, *np.zeros(len(breaks) - 1), 1.0])[:, None]
    sizes = np.einsum("pkj,pj->kp", pieces, np.sign(horner(list(pieces.swapaxes(0, 1)), inside)))
    surveys = list(rows.chunks.each(partial(_survey_spline, rows.inputs, spec.columns[0], breaks, sizes)))
    pieces = pieces / max(largest for _, largest in surveys)
    means = np.einsum("kp,pkj->j", sum(sums for sums, _ in surveys), pieces) / rows.summaries.rows
    root = bases.roughness_root(pieces, knots)
    if spec.kind == THIN_PLATE and not spec.normalize_penalty:
        unit = rows.summaries.numeric[spec.columns[0]].sd if spec.standardize else 1.0
        # The integral of f''^2 scales as length^-3, so its root scales as length^-1.5.
        root *= (unit / np.ptp(knots)) ** 1.5
    else:
        root /= math.sqrt(abs(root.T @ root).sum(axis=1).max()) or 1.0
    if spec.kind == I_SPLINE:  # centred one by one, since mixing them would turn the bounds into general constraints
        pieces[:, 0] -= means
        transform, sign = pieces.reshape(-1, len(means)), 1 if spec.is_rising else -1
        penalty = root.T @ root
    else:
        degree = pieces.shape[1] - 1
        rotation, penalty = _constrained(means, root, unpenalized=int(degree >= 2))
        transform, sign = pieces.reshape(-1, len(means)) @ rotation, 0
    extra_breaks = np.setdiff1d(breaks, knots) if len(breaks) > len(knots) else None
    return Spline(spec.columns, _names(spec, len(penalty)), knots, transform, penalty, sign, extra_breaks)


def _survey_spline(inputs: Inputs, name: str, breaks: Array, sizes: Array, chunk: Chunk) -> tuple[Array, float]:
    """The sums of the raw columns, and the largest sum of a row's absolute basis values."""
    piece, t = locate(inputs.of(chunk)[name], breaks)
    sums, power = [], np.ones(len(t))
    for _ in sizes:
        sums.append(np.bincount(piece, power, len(breaks) + 1))
        power *= t
    return np.array(sums), float(horner([row.take(piece) for row in sizes], t).max(initial=0.0))


def _constrained(means: Array, root: Array, unpenalized: int) -> tuple[Array, Array]:
    """Return directions that sum to zero over the rows, smoothest first, and the penalty root'root along them.

    That penalty is diagonal.
    The number of `unpenalized` directions comes from theory. Rounding would leave a straight line some penalty, which
    a large scale would then shrink to nothing.
    """
    free = np.linalg.qr(means[:, None], mode="complete")[0][:, 1:]
    _, singular_values, vectors = np.linalg.svd(root @ free)
    sizes = np.pad(singular_values, (0, len(vectors) - len(singular_values)))[::-1] ** 2
    sizes[:unpenalized] = 0.0
    rotation = free @ vectors[::-1].T
    rotation *= np.where(np.cos(np.arange(len(means))) @ rotation < 0, -1.0, 1.0)  # any fixed rule settles the signs
    # Scaled so that the columns are of about unit size, and an elastic net treats them like any others.
    return rotation * len(means) ** 0.5, len(means) * np.diag(sizes)


def _thin_plate(rows: Survey, spec: SmoothSpec, knots: Array) -> Smooth:
    """Wood, Generalized Additive Models, section 5.5."""
    count, d = knots.shape
    m, powers = (d + 1) // 2 + 1, _powers(d)
    spreads = np.array([rows.summaries.numeric[name].sd or 1.0 for name in spec.columns])
    shifts, scales = knots.mean(axis=0), spreads if spec.standardize else np.full(d, spreads.max())
    radial = Radial(spec.columns, shifts, scales, (knots - shifts) / scales, np.zeros(0), powers, np.zeros(0))
    at_knots = np.stack(list(radial.basis(list(knots.T), np)))
    if np.linalg.matrix_rank(at_knots[count:]) < len(powers):
        raise DataError(
            f"The knots of the smooth of {listing(spec.columns)} lie on a line or a like figure. Spread them."
        )
    system = np.block([[at_knots.T], [at_knots[count:], np.zeros((len(powers), len(powers)))]])
    solution = _cardinal_weights(system, count, spec)
    cardinal = replace(radial, weights=solution[:count], polynomial=solution[count:])
    surveys = list(rows.chunks.each(partial(_survey_thin_plate, rows.inputs, cardinal)))
    penalty = (cardinal.weights + cardinal.weights.T) / (2 * _green_constant(d, m))
    if spec.normalize_penalty:
        penalty *= max(largest for _, largest in surveys) ** 2 / abs(penalty).sum(axis=1).max()
    elif not spec.standardize:
        penalty *= scales[0] ** (d - 2 * m)  # back in the columns' own units
    means = np.sum([sums for sums, _ in surveys], axis=0) / rows.summaries.rows
    root = matrix_root(penalty).T
    unpenalized = len(powers) - 1
    rotation, penalty = _constrained(means, root, unpenalized)
    # Any turn of the unpenalized directions would do, so they are fixed as the centred monomials.
    monomials = at_knots[count + 1 :].T
    rotation[:, :unpenalized] = np.linalg.qr(monomials - means @ monomials)[0] * count**0.5
    return ThinPlate(spec.columns, _names(spec, count - 1), knots, rotation, penalty, 0, cardinal)


def _cardinal_weights(system: Array, count: int, spec: SmoothSpec) -> Array:
    """Of the radial functions and monomials, for the splines that are 1 at one knot and 0 at the others."""
    with suppress(np.linalg.LinAlgError):
        solution = np.linalg.solve(system, np.eye(len(system), count))
        if np.finfo(float).eps * (abs(system[:count]) @ abs(solution)).max() < _MOST_ROUNDING:
            return solution
    raise DataError(
        f"The knots of the thin plate spline of {listing(spec.columns)} are too uneven to compute with. Look for an "
        "outlier or take logarithms. If the columns differ in scale, set standardize_tp_gam_cols."
    )


def _survey_thin_plate(inputs: Inputs, cardinal: Radial, chunk: Chunk) -> tuple[Array, float]:
    x = np.stack([inputs.of(chunk)[name] for name in cardinal.columns])
    sums, largest = np.zeros(len(cardinal.knots)), 0.0
    for start in range(0, chunk.count, _BLOCK_ROWS):
        block = cardinal_values(cardinal, x[:, start : start + _BLOCK_ROWS])
        sums, largest = sums + block.sum(axis=1), max(largest, abs(block).sum(axis=0).max())
    return sums, largest


def _green_constant(d: int, m: int) -> float:
    common = math.pi ** (d / 2) * math.factorial(m - 1)
    if d % 2:
        return math.gamma(d / 2 - m) / (4**m * common)
    return (-1) ** (m + 1 + d // 2) / (2 ** (2 * m - 1) * common * math.factorial(m - d // 2))


def _powers(d: int) -> Array:
    """Of the monomials that the penalty does not touch."""
    m = (d + 1) // 2 + 1
    return np.array([powers for powers in product(range(m), repeat=d) if sum(powers) < m])


def _names(spec: SmoothSpec, count: int) -> list[str]:
    return [f"{'_'.join(spec.columns)}_{_SUFFIXES[spec.kind]}_{j}" for j in range(count)]
