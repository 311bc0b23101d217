"""A family's formulas for a block of rows: in one kernel if that pays, and else as the array code that they are."""

from collections.abc import Iterable, Sequence

import numpy as np

from linkfit import kernel_cache
from linkfit.arrays import Array
from linkfit.engine.cpu.program import curvature_program, formula_program
from linkfit.engine.loss_graph import RowFormula
from linkfit.engine.shard import Pair, RowLoss

_FEWEST_ROWS = 2000


def curvatures(loss: RowLoss, y: Array, eta: Array, expected: bool) -> Iterable[tuple[Pair, Array]]:
    """Return what `loss.curvature` yields."""
    if _gains_from_kernel(y) and (recorded := curvature_program(loss, expected)):
        from linkfit.engine.cpu.kernels.registers import results_of

        program, pairs = recorded
        return zip(pairs, results_of(program, y, eta), strict=True)
    return loss.curvature(y, eta, expected)


def evaluated(formula: RowFormula, y: Array, eta: Array) -> Sequence[Array]:
    """Return formula(y, eta)."""
    if _gains_from_kernel(y) and (program := formula_program(formula)):
        from linkfit.engine.cpu.kernels.registers import results_of

        return list(results_of(program, y, eta[None]))
    return formula(y, eta)


def _gains_from_kernel(y: Array) -> bool:
    """It is never worth loading Numba for this alone."""
    return isinstance(y, np.ndarray) and len(y) >= _FEWEST_ROWS and kernel_cache.are_ready.uses_kernels
