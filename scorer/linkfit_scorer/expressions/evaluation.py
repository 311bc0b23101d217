"""Runs a graph with NumPy. Given symbols for its inputs, that records it as a part of another graph."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from linkfit_scorer.expressions import logic, tables
from linkfit_scorer.expressions.graph import Graph, Node, call, unknown_operation
from linkfit_scorer.expressions.guards import GUARDS
from linkfit_scorer.expressions.operations import Operation, Value

FUNCTIONS: dict[Operation, Callable[..., Value]] = {
    **{operation: operation.function for operation in Operation if operation.function},
    **{guard.operation: guard for guard in GUARDS},
    Operation.CONSTANT: float,
    Operation.WHERE: logic.choose,
    Operation.AND: logic.both,
    Operation.OR: logic.either,
    Operation.NOT: logic.negated,
    Operation.INDICATOR: lambda condition: condition.astype(np.float64),
    Operation.CELL: tables.cell,
    Operation.INTERVAL: tables.interval,
    Operation.LOOK_UP: tables.look_up,
}


def evaluate(graph: Graph, inputs: Mapping[Any, Value]) -> list[Value]:
    with np.errstate(all="ignore"):  # Both branches of a `where` are computed, also in the rows that they do not suit.
        return graph.translate(inputs, _apply)


def _apply(node: Node, operands: list[Value]) -> Value:
    if node.operation not in FUNCTIONS:
        raise unknown_operation(node, "NumPy")
    return call(FUNCTIONS[node.operation], node, operands)
