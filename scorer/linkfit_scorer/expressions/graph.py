"""A graph is a flat list of nodes, each after its operands. No walk recurses, however long a sum is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.names import quote

T = TypeVar("T")


class Node(NamedTuple):
    operation: Operation
    operands: tuple[int, ...] = ()  # the positions of earlier nodes
    attribute: Any = None  # what is the same in every row: an input's key, a constant's value, or a table


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]  # positions of nodes

    def translate(self, inputs: Mapping[Any, T], apply: Callable[[Node, list[T]], T]) -> list[T]:
        """Return the outputs as a target's values. `apply` makes a node's value from those of its operands."""
        values: list[T] = []
        for node in self.nodes:
            if node.operation is Operation.INPUT:
                values.append(inputs[node.attribute])
            else:
                values.append(apply(node, [values[operand] for operand in node.operands]))
        return [values[output] for output in self.outputs]

    @property
    def input_keys(self) -> list[Any]:
        return [node.attribute for node in self.nodes if node.operation is Operation.INPUT]


def pruned(nodes: Sequence[Node], outputs: Sequence[int]) -> Graph:
    """Return the graph of those nodes on which the outputs depend."""
    needed = set(outputs)
    for position in reversed(range(len(nodes))):
        if position in needed:
            needed.update(nodes[position].operands)
    if len(needed) == len(nodes):
        return Graph(tuple(nodes), tuple(outputs))
    new_positions = {old: new for new, old in enumerate(sorted(needed))}
    kept = (
        Node(operation, tuple(new_positions[operand] for operand in operands), attribute)
        for operation, operands, attribute in map(nodes.__getitem__, new_positions)
    )
    return Graph(tuple(kept), tuple(new_positions[output] for output in outputs))


def call(function: Callable[..., T], node: Node, operands: Sequence[Any]) -> T:
    """Call a function that defines the node's operation. It takes the node's attribute first, if there is one."""
    return function(*operands) if node.attribute is None else function(node.attribute, *operands)


def unknown_operation(node: Node, target: str) -> UnsupportedError:
    return UnsupportedError(f"The operation {quote(str(node.operation))} has no translation for {target}.")
