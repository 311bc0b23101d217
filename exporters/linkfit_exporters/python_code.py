"""Translates a graph into a Python function of one row.

A categorical input is the name of its level, or None for no level, so that tables can be read by those names.
Users' text reaches the code only through repr(), and so only as literals.
"""

import math
import pprint
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for

_LINE_WIDTH = 110
_LONGEST_INLINE = 60  # characters; a longer expression gets a variable, which also limits nesting


class _Precedence(IntEnum):
    """How tightly Python binds an expression, loosest first."""

    CONDITIONAL = auto()
    OR = auto()
    AND = auto()
    NOT = auto()
    COMPARISON = auto()
    SUM = auto()
    PRODUCT = auto()
    SIGN = auto()
    ATOM = auto()


_OPERATORS = {
    Operation.ADD: ("+", _Precedence.SUM),
    Operation.SUBTRACT: ("-", _Precedence.SUM),
    Operation.MULTIPLY: ("*", _Precedence.PRODUCT),
    Operation.DIVIDE: ("/", _Precedence.PRODUCT),
    Operation.LESS: ("<", _Precedence.COMPARISON),
    Operation.LESS_EQUAL: ("<=", _Precedence.COMPARISON),
    Operation.EQUAL: ("==", _Precedence.COMPARISON),
    Operation.AND: ("and", _Precedence.AND),
    Operation.OR: ("or", _Precedence.OR),
}
_FUNCTIONS = {
    Operation.MINIMUM: "min",
    Operation.MAXIMUM: "max",
    Operation.POWER: "math.pow",
    Operation.SIN: "math.sin",
    Operation.COS: "math.cos",
    Operation.ABS: "abs",
    Operation.SQRT: "math.sqrt",
    Operation.EXP: "math.exp",
    Operation.EXPM1: "math.expm1",
    Operation.LOG: "math.log",
    Operation.LOG1P: "math.log1p",
}
_OTHERS = (
    Operation.NEGATIVE,
    Operation.NOT,
    Operation.FLOOR,
    Operation.WHERE,
    Operation.CELL,
    Operation.INTERVAL,
    Operation.LOOK_UP,
)
_TARGET = Target("Python", (*_OPERATORS, *_FUNCTIONS, *_OTHERS))


class _Code(NamedTuple):
    text: str
    precedence: _Precedence = _Precedence.ATOM
    is_variable: bool = False

    def within(self, precedence: int) -> str:
        """Return the text for a place that needs at least this precedence."""
        return self.text if self.precedence >= precedence else f"({self.text})"


class PythonWriter:
    def __init__(self, levels: Mapping[str, Sequence[str]]) -> None:
        self.levels = levels  # by the key of each categorical input
        self.tables: list[str] = []  # the statements that define what the functions look up

    def function(self, name: str, argument: str, docstring: str, graph: Graph) -> str:
        """Return a function that takes its inputs by key from one argument, and returns its outputs as a list."""
        graph = rewritten_for(_TARGET, graph)
        uses = Counter([*graph.outputs, *(operand for node in graph.nodes for operand in node.operands)])
        statements: list[str] = []
        codes: list[_Code] = []

        def as_variable(code: _Code) -> _Code:
            if code.is_variable:
                return code
            variable = f"v{len(statements) + 1}"
            statements.append(f"{variable} = {code.text}")
            return _Code(variable, is_variable=True)

        for position, node in enumerate(graph.nodes):
            operands = [codes[operand] for operand in node.operands]
            if node.operation is Operation.INPUT:
                code = _Code(f"{argument}[{node.attribute!r}]")
            elif _continues_sum(graph, node) and uses[node.operands[0]] == 1:  # A long sum gets a line per term.
                code = as_variable(operands[0])
                statements.append(f"{code.text} += {operands[1].text}")
            else:
                code = self._expression(graph, node, operands)
            if node.operands and (uses[position] > 1 or len(code.text) > _LONGEST_INLINE):
                code = as_variable(code)
            codes.append(code)
        outputs = ", ".join(codes[output].text for output in graph.outputs)
        return "\n    ".join([f"def {name}({argument}):", f'"""{docstring}"""', *statements, f"return [{outputs}]"])

    def _expression(self, graph: Graph, node: Node, operands: list[_Code]) -> _Code:
        if node.operation in _OPERATORS:
            sign, precedence = _OPERATORS[node.operation]
            left, right = operands
            return _Code(f"{left.within(precedence)} {sign} {right.within(precedence + 1)}", precedence)
        arguments = ", ".join(operand.text for operand in operands)
        match node.operation:
            case Operation.CONSTANT:
                return _Code(repr(node.attribute), _Precedence.SIGN)
            case Operation.NEGATIVE:
                return _Code(f"-{operands[0].within(_Precedence.ATOM)}", _Precedence.SIGN)
            case Operation.NOT:
                return _Code(f"not {operands[0].within(_Precedence.NOT)}", _Precedence.NOT)
            case Operation.FLOOR:  # Unlike math.floor, this gives a float.
                return _Code(f"{operands[0].within(_Precedence.PRODUCT)} // 1.0", _Precedence.PRODUCT)
            case Operation.WHERE:
                condition, chosen, otherwise = (operand.within(_Precedence.OR) for operand in operands)
                return _Code(f"{chosen} if {condition} else {otherwise}", _Precedence.CONDITIONAL)
            case Operation.CELL if not _holds_levels(graph, node):
                strides = [math.prod(node.attribute[axis + 1 :]) for axis in range(len(operands) - 1)]
                steps = [f"{piece.text} * {stride}" for piece, stride in zip(operands, strides, strict=False)]
                return _Code(" + ".join([*steps, operands[-1].text]), _Precedence.SUM)
            case Operation.CELL:
                return _Code(f"({arguments})" if len(operands) > 1 else arguments)
            case Operation.INTERVAL:
                return _Code(f"bisect.bisect_right({self._table(node.attribute.tolist())}, {arguments})")
            case Operation.LOOK_UP if _holds_levels(graph, code := graph.nodes[node.operands[0]]):
                return _Code(f"{self._table(self._by_levels(graph, code, node))}.get({arguments}, 0.0)")
            case Operation.LOOK_UP:
                is_whole = graph.nodes[node.operands[0]].operation in (Operation.INTERVAL, Operation.CELL)
                position = arguments if is_whole else f"int({arguments})"
                return _Code(f"{self._table(node.attribute.tolist())}[{position}]")
        return _Code(f"{_FUNCTIONS[node.operation]}({arguments})")

    def _by_levels(self, graph: Graph, cell: Node, look_up: Node) -> dict[object, float]:
        """Return a table's values other than 0, by the names of their levels."""
        levels = [self.levels[graph.nodes[operand].attribute] for operand in cell.operands]
        table = look_up.attribute.reshape(cell.attribute)
        values: dict[object, float] = {}
        for codes, value in zip(np.argwhere(table).tolist(), table[table != 0].tolist(), strict=True):
            key = tuple(names[code] for names, code in zip(levels, codes, strict=True))
            values[key if len(key) > 1 else key[0]] = value
        return values

    def _table(self, values: object) -> str:
        name = f"TABLE_{len(self.tables) + 1}"
        opening = f"{name} = "
        literal = pprint.pformat(values, width=_LINE_WIDTH - len(opening), compact=True, sort_dicts=False)
        self.tables.append(opening + literal.replace("\n", "\n" + " " * len(opening)))
        return name


def _holds_levels(graph: Graph, node: Node) -> bool:
    """Whether it is a cell of a table of factors. Any other cell is a patch of a spline, and is a whole number."""
    return node.operation is Operation.CELL and graph.nodes[node.operands[0]].operation is Operation.INPUT


def _continues_sum(graph: Graph, node: Node) -> bool:
    return node.operation is Operation.ADD and graph.nodes[node.operands[0]].operation is Operation.ADD
