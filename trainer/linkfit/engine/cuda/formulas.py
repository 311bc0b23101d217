"""The kernel of each kind of formula: which formulas have one, and how it is compiled and run."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

from linkfit.arrays import Array
from linkfit.engine.cuda.formula_source import OPTIONS, FormulaSource, formula_source
from linkfit.engine.cuda.launch import launch
from linkfit.engine.loss_graph import RowFormula, curvature_graph, formula_graph, loss_graph
from linkfit.engine.shard import Pair, RowLoss, Shard

# The kernel holds all of a block's curvatures at once, so more of them mean shorter blocks, and more launches than
# it saves. This is the number for 16 classes.
_MOST_CURVATURES = 136


class CurvatureSource(NamedTuple):
    source: FormulaSource
    pairs: tuple[Pair, ...]  # of each result


class Observations(NamedTuple):
    """What a kernel reads of a block's rows, besides eta."""

    y: Array
    weights: Array | None = None
    offset: Array | None = None

    @staticmethod
    def of(shard: Shard, rows: slice) -> "Observations":
        weights = None if shard.weights is None else shard.weights[rows]
        offset = None if shard.offset is None else shard.offset[rows]
        return Observations(shard.y[rows], weights, offset)


@lru_cache(maxsize=64)
def loss_source(loss: RowLoss) -> FormulaSource | None:
    """The kernel adds up the losses, and writes the scores."""
    graph = loss_graph(loss)
    return None if graph is None else formula_source(graph, loss.predictors, sums_first=True)


@lru_cache(maxsize=64)
def curvature_source(loss: RowLoss, expected: bool) -> CurvatureSource | None:
    recorded = curvature_graph(loss, expected)
    if recorded is None or len(recorded.pairs) > _MOST_CURVATURES:
        return None
    source = formula_source(recorded.graph, loss.predictors)
    return None if source is None else CurvatureSource(source, recorded.pairs)


@lru_cache(maxsize=64)
def row_formula_source(formula: RowFormula) -> FormulaSource | None:
    graph = formula_graph(formula)
    return None if graph is None else formula_source(graph, predictors=1)


def evaluate(cp: Any, source: FormulaSource, rows: Observations, eta: Array, totals: Array | None = None) -> Array:
    """Return the weighted results (fits, results, rows) at eta (fits, predictors, rows) plus the offset.

    A kernel that adds up its first output needs `totals`, which has one sum for each fit.
    """
    fits, _, count = eta.shape
    results = cp.empty((fits, source.results, count))
    # The kernel never touches an array that is missing, so any other can take its place.
    inputs = [cp.ascontiguousarray(rows.y if array is None else array, float) for array in (*rows, eta)]
    outputs = results, results if totals is None else totals
    flags = rows.weights is not None, rows.offset is not None
    launch(_compiled(cp, source.name, source.code), count, fits, *inputs, *flags, count, *outputs, *source.constants)
    return results


@cache
def _compiled(cp: Any, name: str, code: str) -> Any:
    return cp.RawModule(code=code, options=OPTIONS).get_function(name)
