"""One covariate of a tensor product: a natural or a cyclic cubic spline, held as B-splines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import LOCAL_SPLINES
from linkfit.terms.smooths import bases
from linkfit.terms.smooths.effects import locate
from linkfit_scorer.model.terms import Axis


@dataclass(frozen=True, eq=False)
class Margin:
    column: str
    knots: Array
    is_cyclic: bool

    @property
    def size(self) -> int:
        """The number of its B-splines."""
        return len(self.knots) + 2

    @property
    def unpenalized(self) -> int:
        """The number of its functions without curvature: a constant and, unless it is cyclic, a line."""
        return 1 if self.is_cyclic else 2

    @cached_property
    def axis(self) -> Axis:
        breaks = bases.breaks_of(self.knots)
        return Axis(self.column, breaks, *bases.frames(breaks), self.is_cyclic)

    @cached_property
    def pieces(self) -> Array:
        """(pieces, powers, B-splines)"""
        return bases.cubic_b_splines(self.knots)

    @cached_property
    def cardinal(self) -> Array:
        """(B-splines, functions): the functions whose coefficients are the spline's values at the knots."""
        return bases.cardinal_in_b_splines(self.knots, self.is_cyclic)

    def locate(self, x: Array) -> tuple[Array, Array]:
        return locate(self.axis.wrapped(x), self.axis.breaks)

    def local_splines(self, piece: Array, t: Array) -> tuple[Array, Array]:
        """Return the first of each row's four B-splines, and their values as (4, rows)."""
        values = np.empty((LOCAL_SPLINES, len(t)))
        for value, (*lower_powers, highest) in zip(values, self._local_pieces, strict=True):
            value[:] = highest.take(piece)
            for coefficients in reversed(lower_powers):
                value *= t
                value += coefficients.take(piece)
        return self._first_splines.take(piece), values

    @cached_property
    def _first_splines(self) -> Array:
        """Between knots j and j + 1 the B-splines j to j + 3 are not zero. The end intervals reach beyond the knots."""
        intervals = np.searchsorted(self.knots, self.axis.origins, side="right") - 1
        return intervals.clip(0, len(self.knots) - 2).astype(np.uint32)

    @cached_property
    def _local_pieces(self) -> Array:
        """(4, powers, pieces)"""
        splines = self._first_splines[:, None, None] + np.arange(LOCAL_SPLINES)
        return np.ascontiguousarray(np.take_along_axis(self.pieces, splines, axis=2).T)
