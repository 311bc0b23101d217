"""Tells the preconditioner of L-BFGS what kind of column each coefficient belongs to."""

import numpy as np

from linkfit.engine.coefficient_map import Entries
from linkfit.fitting.objective import Objective
from linkfit.linalg.centred import NO_FACTOR
from linkfit.solvers.preconditioner import BlockSource, ColumnRoles, Diagonal
from linkfit.terms.parametric.effects import FactorEffect


def typical_curvatures(objective: Objective) -> Diagonal:
    """Return a rough diagonal of the Hessian at the null model. It takes no pass."""
    return Diagonal(objective.typical_curvature * objective.design.mean_squares[objective.index.columns])


def preconditioner_source(objective: Objective, has_dense_block: bool) -> BlockSource | Diagonal:
    design = objective.design
    positions = objective.index.positions
    if objective.index.has_ties or design.replaced_columns:
        return typical_curvatures(objective)
    factors = np.full(len(positions), NO_FACTOR)
    means = np.zeros(len(positions))
    dense_columns = [0]
    for number, (effect, span) in enumerate(zip(design.effects, design.spans, strict=True)):
        if isinstance(effect, FactorEffect) and effect.is_diagonal:
            factors[span] = number
        elif effect.storage == "stored" and has_dense_block:
            dense_columns += range(span.start, span.stop)
        elif effect.storage == "sparse":
            means[span] = effect.means / effect.scales
    roles = ColumnRoles(positions, np.array(dense_columns), factors, design.mean_squares, means)
    raw_columns, columns, values = design.entries
    to_levels = Entries(columns, raw_columns, values).matrix((len(positions), design.layout.width))
    return BlockSource(objective.loss, roles, to_levels)
