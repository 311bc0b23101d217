"""A factor whose coefficients are the steps between neighbouring levels.

A lasso on such steps fuses levels, and a bound on them makes the factor monotone. So every solver does both exactly,
and two levels with a step of 0 between them are equal to the bit. A finished model has a coefficient for each level.
"""

from dataclasses import dataclass, fields

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.parametric.effects import FactorEffect


@dataclass(frozen=True, eq=False)
class SteppedFactor(FactorEffect):
    """A level's coefficient is its difference from its neighbour on the side of the reference level."""

    by_level: FactorEffect  # the same factor, with the usual coding
    to_levels: Array  # the map from steps to those coefficients
    is_order_learned: bool  # from the rows, so that a fold must learn its own

    @staticmethod
    def of(by_level: FactorEffect, chain: Array, is_order_learned: bool) -> "SteppedFactor":
        """`chain` lists cells in their order, the reference among them. A cell outside it keeps its own coefficient."""
        coded_cells = by_level.coding[0]
        (reference,) = np.flatnonzero(~np.isin(chain, coded_cells))
        places = np.zeros(len(by_level.cells), np.intp)
        places[chain] = np.arange(len(chain)) - reference  # A cell outside the chain keeps the place 0.
        of_level = places[coded_cells, None]
        of_step = places[coded_cells]
        is_on_the_way = (of_level * of_step > 0) & (abs(of_step) <= abs(of_level))
        to_levels = 1.0 * (is_on_the_way | np.eye(len(coded_cells), dtype=bool))
        rows, steps, signs = Entries.of(to_levels)
        shared = {one.name: getattr(by_level, one.name) for one in fields(FactorEffect)}
        shared["coding"] = (coded_cells[rows], steps, signs)
        return SteppedFactor(**shared, by_level=by_level, to_levels=to_levels, is_order_learned=is_order_learned)

    def level_coefficients(self, steps: Array) -> Array:
        """The steps are added in one order for every level, so a step of 0 leaves two sums exactly equal."""
        rows, columns = self.to_levels.nonzero()
        levels = np.zeros(steps.shape)
        np.add.at(levels, rows, steps[columns])
        return levels
