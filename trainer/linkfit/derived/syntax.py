"""The tree of an expression. Two trees are equal if they mean the same, however they were spaced."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

MOST_NESTING = 50  # levels of a tree; every walk recurses, so this is checked first


@dataclass(frozen=True)
class _Typed:
    text: str = field(compare=False, kw_only=True)  # as the user typed it
    position: int = field(compare=False, kw_only=True, default=0)  # of its first character, from 1


@dataclass(frozen=True)
class Name(_Typed):
    """A raw or a derived column."""

    name: str


@dataclass(frozen=True, eq=False)
class Constant(_Typed):
    value: float | str | bool | None  # None is R's NA.

    def __eq__(self, other: object) -> bool:
        """In Python True equals 1, but scale(x, TRUE) is not scale(x, 1)."""
        return isinstance(other, Constant) and (type(self.value), self.value) == (type(other.value), other.value)

    def __hash__(self) -> int:
        return hash(self.value)


@dataclass(frozen=True)
class Parenthesized(_Typed):
    inner: "Expression"


@dataclass(frozen=True)
class Unary(_Typed):
    operator: str
    operand: "Expression"


@dataclass(frozen=True)
class Chain(_Typed):
    """Operators of one precedence, applied from the left. It is flat, so a sum of any length is one level deep."""

    operators: tuple[str, ...]
    operands: tuple["Expression", ...]  # one more than the operators


class Argument(NamedTuple):
    name: str | None
    value: "Expression"


@dataclass(frozen=True)
class Call(_Typed):
    function: str
    arguments: tuple[Argument, ...]


Expression = Name | Constant | Parenthesized | Unary | Chain | Call


def children(node: Expression) -> tuple[Expression, ...]:
    match node:
        case Parenthesized():
            return (node.inner,)
        case Unary():
            return (node.operand,)
        case Chain():
            return node.operands
        case Call():
            return tuple(argument.value for argument in node.arguments)
    return ()


def walk(node: Expression) -> Iterator[Expression]:
    """Yield the node and all below it, from left to right."""
    yield node
    for child in children(node):
        yield from walk(child)


def names_in(node: Expression) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def with_names(node: Expression, resolve: Callable[[Name], Expression]) -> Expression:
    """Return the tree with each name replaced."""
    match node:
        case Name():
            return resolve(node)
        case Parenthesized():
            return replace(node, inner=with_names(node.inner, resolve))
        case Unary():
            return replace(node, operand=with_names(node.operand, resolve))
        case Chain():
            return replace(node, operands=tuple(with_names(operand, resolve) for operand in node.operands))
        case Call():
            arguments = (Argument(name, with_names(value, resolve)) for name, value in node.arguments)
            return replace(node, arguments=tuple(arguments))
    return node


def column(name: str) -> Name:
    return Name(name, text=name)


def call_of(function: str, *operands: Expression) -> Call:
    text = f"{function}({', '.join(operand.text for operand in operands)})"
    return Call(function, tuple(Argument(None, operand) for operand in operands), text=text)


def chain_of(operator: str, operands: list[Expression]) -> Expression:
    if len(operands) == 1:
        return operands[0]
    text = f" {operator} ".join(operand.text for operand in operands)
    return Chain((operator,) * (len(operands) - 1), tuple(operands), text=text)


def factored_column(node: Expression, functions: tuple[str, ...] = ("factor", "as.factor", "C")) -> str | None:
    """Return x, if the node is one of these functions of a column x and of nothing else."""
    match node:
        case Call(arguments=[Argument(value=Name(name))]) if node.function in functions:
            return name
    return None
