"""Records the formulas of a row's loss as graphs, from which a back end makes its kernels.

The formulas stay in `families/`, written once. One that cannot be recorded gives None here, and is left to array code.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.shard import Pair, RowLoss
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.recording import Recorder, Symbol

Y = 0  # the key of a graph's input for the response
ETA = 1  # that for the first linear predictor, which the others follow
MOST_PREDICTORS = 64  # With more, a row's intermediate values are too many for a kernel to keep at hand.

# What a formula raises when it asks of a symbol something that only an array can do.
_NOT_RECORDABLE = (TypeError, AttributeError, IndexError)

# A function of y and one linear predictor, each of whose results has a value for each row. It must be hashable.
RowFormula = Callable[[Array, Array], Sequence[Array]]


class CurvatureGraph(NamedTuple):
    graph: Graph
    pairs: tuple[Pair, ...]  # the two linear predictors of each output


def loss_graph(loss: RowLoss) -> Graph | None:
    """Return the graph of `loss.loss_and_score`. Its outputs are the loss, and then each linear predictor's score."""
    if loss.predictors > MOST_PREDICTORS:
        return None
    recorder = Recorder()
    y: Any = recorder.input(Y)
    eta: Any = recorder.input(*range(ETA, ETA + loss.predictors))
    try:
        return recorder.graph(loss.loss_and_score(y, eta))
    except _NOT_RECORDABLE:
        return None


def curvature_graph(loss: RowLoss, expected: bool) -> CurvatureGraph | None:
    """Return the graph of `loss.curvature`, with an output for each second derivative that is not zero."""
    if loss.predictors > MOST_PREDICTORS:
        return None
    recorder = _ShapedRecorder()
    y = recorder.shaped_input(Y)
    eta = np.stack([recorder.shaped_input(ETA + k) for k in range(loss.predictors)])
    try:
        curvatures = dict(loss.curvature(y, eta, expected))
        return CurvatureGraph(recorder.graph(curvatures.values()), tuple(curvatures))
    except _NOT_RECORDABLE:
        return None


def formula_graph(formula: RowFormula) -> Graph | None:
    recorder = _ShapedRecorder()
    try:
        return recorder.graph(formula(recorder.shaped_input(Y), recorder.shaped_input(ETA)))
    except _NOT_RECORDABLE:
        return None


class _ShapedRecorder(Recorder):
    """A plain symbol stands for (fits, predictors, rows). Curvatures add and drop axes, so these symbols keep count."""

    def shaped_input(self, key: int) -> Any:
        return _ShapedSymbol(self, _nodes_of(self.input(key)))

    def apply(self, operation: Operation, *operands: Value, attribute: Any = None) -> Symbol:
        entries = np.broadcast(*(_nodes_of(self.symbol(operand)) for operand in operands))
        nodes = [self.add(Node(operation, tuple(map(int, entry)), attribute)) for entry in entries]
        return _ShapedSymbol(self, np.reshape(nodes, entries.shape))


class _ShapedSymbol(Symbol):
    """Stands for an array whose last axis is the row. It has a node for each entry along the other axes."""

    def __init__(self, recorder: Recorder, nodes: Array) -> None:
        super().__init__(recorder, nodes.ravel().tolist())
        self.leading_shape = nodes.shape

    def __getitem__(self, index: Any) -> Symbol:
        """An index that reaches the rows has one axis too many for the nodes, and so raises IndexError."""
        if index is Ellipsis or (isinstance(index, tuple) and Ellipsis in index):
            raise TypeError("an index that counts from the rows cannot be recorded")
        return _ShapedSymbol(self.recorder, np.asarray(_nodes_of(self)[index]))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.stack and len(arguments) == 1 and not options:
            return _ShapedSymbol(self.recorder, np.stack([_nodes_of(symbol) for symbol in arguments[0]]))
        if function is np.ones_like and len(arguments) == 1 and not options:
            return self._filled_with(1.0)
        if function is np.full_like and len(arguments) == 2 and not options:
            return self._filled_with(float(arguments[1]))
        return super().__array_function__(function, types, arguments, options)

    def astype(self, dtype: type) -> Symbol:
        return _ShapedSymbol(self.recorder, np.reshape(super().astype(dtype).positions, self.leading_shape))

    def sum(self, axis: int, keepdims: bool = False) -> Symbol:
        return self._reduced_along(np.add, axis, keepdims)

    def max(self, axis: int, keepdims: bool = False) -> Symbol:
        return self._reduced_along(np.maximum, axis, keepdims)

    def _reduced_along(self, function: Any, axis: int, keepdims: bool) -> Symbol:
        if not 0 <= axis < len(self.leading_shape):
            raise TypeError("a reduction over the rows cannot be recorded")
        earlier_axes = (slice(None),) * axis
        reduced = reduce(function, [self[*earlier_axes, k] for k in range(self.leading_shape[axis])])
        return reduced[*earlier_axes, None] if keepdims else reduced

    def _filled_with(self, value: float) -> Symbol:
        return _ShapedSymbol(self.recorder, np.full(self.leading_shape, _nodes_of(self.recorder.symbol(value))))


def _nodes_of(symbol: Symbol) -> Array:
    """A plain symbol is a single value, or a column with one for each linear predictor."""
    nodes = np.array(symbol.positions)
    return nodes.reshape(symbol.leading_shape) if isinstance(symbol, _ShapedSymbol) else nodes.squeeze()
