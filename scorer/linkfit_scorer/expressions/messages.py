"""Graphs to and from their protobuf messages. A stored graph works on numbers and conditions, and has no tables."""

import math
from collections.abc import Collection

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Kind, Operation
from linkfit_scorer.names import quote

_MOST_NODES = 1000  # Scoring holds an array for each, so a file may not ask for any number of them.
_BY_STORED_NAME = {operation.stored_name: operation for operation in Operation}


def graph_message(graph: Graph) -> pb.Expression:
    return pb.Expression(nodes=map(_node_message, graph.nodes), outputs=graph.outputs)


def _node_message(node: Node) -> pb.Expression.Node:
    return pb.Expression.Node(
        operation=node.operation.stored_name,
        operands=node.operands,
        input=node.attribute if node.operation is Operation.INPUT else "",
        constant=node.attribute if node.operation is Operation.CONSTANT else 0.0,
    )


def read_graph(message: pb.Expression) -> Graph:
    """Raise ValueError on an unknown operation. The result still needs `check_graph`."""
    return Graph(tuple(map(_read_node, message.nodes)), tuple(message.outputs))


def _read_node(message: pb.Expression.Node) -> Node:
    if message.operation not in _BY_STORED_NAME:
        raise ValueError(f"an expression has the unknown operation {quote(message.operation)}")
    operation = _BY_STORED_NAME[message.operation]
    attributes = {Operation.INPUT: message.input, Operation.CONSTANT: message.constant}
    return Node(operation, tuple(message.operands), attributes.get(operation))


def check_graph(graph: Graph, inputs: Collection[str], outputs: int) -> None:
    """Raise ValueError unless the graph can be stored, and gives so many numbers from the numbers named."""
    if len(graph.nodes) > _MOST_NODES:
        raise ValueError(f"an expression has more than {_MOST_NODES:,} nodes")
    kinds: dict[int, Kind] = {}  # of the nodes so far, by position
    for position, node in enumerate(graph.nodes):
        signature = node.operation.signature
        if signature.result is Kind.CODE or tuple(map(kinds.get, node.operands)) != signature.operands:
            raise ValueError(f"an expression has the wrong operands for {quote(str(node.operation))}")
        if node.operation is Operation.INPUT and node.attribute not in inputs:
            raise ValueError(f"an expression has the unknown input {quote(node.attribute)}")
        if node.operation is Operation.CONSTANT and not math.isfinite(node.attribute):
            raise ValueError("an expression has a constant that is not finite")
        kinds[position] = signature.result
    if list(map(kinds.get, graph.outputs)) != [Kind.NUMBER] * outputs:
        raise ValueError("an expression has the wrong outputs")
