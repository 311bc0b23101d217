"""Rewrites a graph in the operations that a target has. An operation that cannot be rewritten is an error."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.graph import Graph, Node, call, unknown_operation
from linkfit_scorer.expressions.guards import FLOAT64, GUARDS, FloatLimits
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.recording import Recorder, Symbol
from linkfit_scorer.expressions.tables import row_major_position

# Within this distance of 0, exp(x) - 1 cancels, and the Taylor series to this power is right to the last digit.
_SERIES_RADIUS = 0.03
_SERIES_DEGREE = 8


class Target(NamedTuple):
    """A language that graphs are translated into."""

    name: str  # for errors
    operations: Collection[Operation]  # that it has, besides inputs and constants
    limits: FloatLimits = FLOAT64  # of its floating-point type


def rewritten_for(target: Target, graph: Graph) -> Graph:
    """Return a graph of the same values that holds only the target's operations."""
    known = {Operation.INPUT, Operation.CONSTANT, *target.operations}
    definitions = _DEFINITIONS | {guard.operation: guard.with_limits(target.limits) for guard in GUARDS}
    while any(node.operation not in known for node in graph.nodes):  # A definition may use another.
        for node in graph.nodes:
            if node.operation not in known and node.operation not in definitions:
                raise unknown_operation(node, target.name)
        graph = _substituted(graph, {lacked: definitions[lacked] for lacked in definitions.keys() - known})
    return graph


def _substituted(graph: Graph, definitions: dict[Operation, Callable[..., Value]]) -> Graph:
    recorder = Recorder()

    def apply(node: Node, operands: list[Symbol]) -> Symbol:
        if node.operation in definitions:
            return call(definitions[node.operation], node, operands)
        positions = tuple(operand.positions[0] for operand in operands)
        return Symbol(recorder, [recorder.add(Node(node.operation, positions, node.attribute))])

    inputs = {key: recorder.input(key) for key in graph.input_keys}
    return recorder.graph(graph.translate(inputs, apply))


def _expm1(x: Value) -> Value:
    """Near 0, exp(x) - 1 = x (1 + x / 2 (1 + x / 3 (1 + ...)))."""
    small = np.minimum(np.maximum(x, -_SERIES_RADIUS), _SERIES_RADIUS)
    series = 1.0 + small / _SERIES_DEGREE
    for k in range(_SERIES_DEGREE - 1, 1, -1):
        series = 1.0 + small / k * series
    return np.where(np.abs(x) < _SERIES_RADIUS, small * series, np.exp(x) - 1.0)


def _log1p(x: Value) -> Value:
    """With u = 1 + x as rounded, log(1 + x) = log(u) + (x - (u - 1)) / u to first order in the rounding."""
    rounded = 1.0 + x
    return np.log(rounded) + (x - (rounded - 1.0)) / rounded


# Operations in terms of simpler ones, for the targets that lack them.
_DEFINITIONS: dict[Operation, Callable[..., Value]] = {
    Operation.NEGATIVE: lambda x: x * -1.0,
    Operation.EXPM1: _expm1,
    Operation.LOG1P: _log1p,
    Operation.COS: lambda x: 1.0 - 2.0 * np.square(np.sin(x * 0.5)),
    Operation.INDICATOR: lambda condition: np.where(condition, 1.0, 0.0),
    Operation.CELL: row_major_position,
}
