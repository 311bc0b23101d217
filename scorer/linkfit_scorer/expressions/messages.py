"""Graphs to and from their protobuf messages. A stored graph works on numbers and conditions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Kind, Operation
from linkfit_scorer.names import quote

_WITH_TABLE = (Operation.INTERVAL, Operation.LOOK_UP)
_BY_STORED_NAME = {operation.stored_name: operation for operation in Operation}


def graph_message(graph: Graph) -> pb.Expression:
    return pb.Expression(nodes=map(_node_message, graph.nodes), outputs=graph.outputs)


def _node_message(node: Node) -> pb.Expression.Node:
    message = pb.Expression.Node(operation=node.operation.stored_name, operands=node.operands)
    if node.operation is Operation.INPUT:
        message.input, message.part = (node.attribute, "") if isinstance(node.attribute, str) else node.attribute
    elif node.operation is Operation.CONSTANT:
        message.constant = node.attribute
    elif node.operation in _WITH_TABLE:
        message.table.extend(node.attribute.tolist())
    return message


def read_graph(message: pb.Expression) -> Graph:
    """Raise ValueError on an unknown operation. The result still needs `check_graph`."""
    return Graph(tuple(map(_read_node, message.nodes)), tuple(message.outputs))


def _read_node(message: pb.Expression.Node) -> Node:
    if message.operation not in _BY_STORED_NAME:
        raise ValueError(f"an expression has the unknown operation {quote(message.operation)}")
    operation = _BY_STORED_NAME[message.operation]
    attribute: Any = None
    if operation is Operation.INPUT:
        attribute = (message.input, message.part) if message.part else message.input
    elif operation is Operation.CONSTANT:
        attribute = message.constant
    elif operation in _WITH_TABLE:
        attribute = np.array(message.table, float)
    return Node(operation, tuple(message.operands), attribute)


def check_graph(graph: Graph, inputs: Mapping[Any, Kind], outputs: Sequence[Kind], most_nodes: int) -> None:
    """Raise ValueError unless the graph can be stored, and gives such outputs from these inputs.

    In a stored graph a code is a number like any other.
    """
    if len(graph.nodes) > most_nodes:
        raise ValueError(f"an expression has more than {most_nodes:,} nodes")
    kinds: dict[int, Kind] = {}  # of the nodes so far, by position
    for position, node in enumerate(graph.nodes):
        signature = node.operation.signature
        operands = signature.operands and tuple(map(_as_stored, signature.operands))
        if tuple(map(kinds.get, node.operands)) != operands:
            raise ValueError(f"an expression has the wrong operands for {quote(str(node.operation))}")
        if node.operation is Operation.INPUT and node.attribute not in inputs:
            raise ValueError(f"an expression has the unknown input {quote(node.attribute)}")
        if node.operation is Operation.CONSTANT and not math.isfinite(node.attribute):
            raise ValueError("an expression has a constant that is not finite")
        if node.operation in _WITH_TABLE and not _is_valid_table(node):
            raise ValueError("an expression has a table that is empty, not finite, or out of order")
        kinds[position] = inputs[node.attribute] if node.operation is Operation.INPUT else _as_stored(signature.result)
    if list(map(kinds.get, graph.outputs)) != list(outputs):
        raise ValueError("an expression has the wrong outputs")


def _as_stored(kind: Kind) -> Kind:
    return Kind.NUMBER if kind is Kind.CODE else kind


def _is_valid_table(node: Node) -> bool:
    table = node.attribute
    is_in_order = node.operation is not Operation.INTERVAL or (table[1:] > table[:-1]).all()
    return bool(len(table) and np.isfinite(table).all() and is_in_order)
