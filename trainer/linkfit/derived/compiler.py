"""From the tree of an expression to its graph. Transforms learn as they are met, from the inside out."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from linkfit.derived import operators
from linkfit.derived.coercion import BY_ANNOTATION, as_finite_number, as_levels, described
from linkfit.derived.functions.catalog import FUNCTIONS, Bound, bound_arguments, takes_rows
from linkfit.derived.functions.factors import as_factor
from linkfit.derived.syntax import Call, Chain, Constant, Expression, Name, Parenthesized, Unary
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import NA, Basis, Condition, Constants, Gaps, Levels, Misuse, Number, Result
from linkfit_scorer.errors import LimitError, ParameterError
from linkfit_scorer.expressions.graph import Graph
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.derivation import IS_MISSING, MOST_NODES, VALUE, Derived, levels_with_unseen
from linkfit_scorer.names import quote

_INFINITY = 1e308  # A graph's constants are finite, and this is beyond every valid result.


class Use(Enum):
    """What a model needs a derived column to be."""

    TERM = auto()  # anything; a condition is a factor, as in R
    NUMBERS = auto()
    CLASSES = auto()
    RESPONSE = auto()  # one column of either kind


class Compiled(NamedTuple):
    derived: Derived
    reference: str | None  # the level that the expression chose to get no coefficient


class Compiler:
    def __init__(self, rows: TrainingRows, definitions: Mapping[str, Expression]) -> None:
        self.rows = rows
        self.definitions = definitions
        self._results: dict[Expression, Result] = {}

    @np.errstate(all="ignore")  # Constants are computed as they are met.
    def compiled(self, name: str, use: Use) -> Compiled:
        expression = self.definitions[name]
        with locating_misuse(expression):
            result = self._used_as(self._result(expression), use)
        columns: tuple[str, ...] = (name,)
        levels: tuple[str, ...] = ()
        if isinstance(result, Basis):
            values = result.columns
            columns = tuple(f"{name}{k + 1}" for k in range(len(values))) if len(values) > 1 else columns
        elif isinstance(result, Levels):
            values = [result.code]
            levels = result.levels
        else:
            values = [result.value]
        graph = _with_finite_constants(self.rows.recorder.graph([*result.gaps, *values]))
        if not graph.input_keys:
            raise ParameterError(f"{quote(expression.text)} does not depend on any column. Leave it out.")
        if len(graph.nodes) > MOST_NODES:
            raise LimitError(f"{quote(expression.text)} takes over the limit of {MOST_NODES:,} operations.")
        derived = Derived(name, self._definition(name), columns, graph, levels, tuple(self.rows.notes.learned))
        return Compiled(derived, result.reference if isinstance(result, Levels) else None)

    def _definition(self, name: str) -> str:
        """It goes down to the raw columns, through any other derived ones that the expression reads."""
        others = [node for node in self._results if isinstance(node, Name) and node.name in self.definitions]
        defined = " and ".join(f"{node.name} = {self.definitions[node.name].text}" for node in reversed(others))
        text = self.definitions[name].text
        return f"{text}, where {defined}" if defined else text

    def _used_as(self, result: Result, use: Use) -> Number | Levels | Basis:
        if isinstance(result, Constants) or (isinstance(result, Basis) and use is not Use.TERM):
            raise Misuse(f"must give one value for each row, but gives {described(result)}")
        if use is Use.CLASSES:
            return as_factor(self.rows, result)
        if use is Use.NUMBERS or isinstance(result, Number):
            return as_finite_number(result)
        return as_levels(result) if isinstance(result, Condition) else result

    def _result(self, node: Expression) -> Result:
        if node not in self._results:
            with locating_misuse(node):
                self._results[node] = self._computed(node)
        return self._results[node]

    def _computed(self, node: Expression) -> Result:
        match node:
            case Constant():
                return _constant(node.value)
            case Name() if node.name in self.definitions:
                return self._result(self.definitions[node.name])
            case Name():
                return self._raw(node.name)
            case Parenthesized():
                return self._result(node.inner)
            case Unary():
                return operators.unary(node.operator, self._result(node.operand))
            case Chain():
                result = self._result(node.operands[0])
                for sign, operand in zip(node.operators, node.operands[1:], strict=True):
                    result = operators.binary(self.rows, sign, result, self._result(operand))
                return result
        assert isinstance(node, Call)
        return self._called(node)

    def _raw(self, name: str) -> Result:
        column = self.rows.inputs[name]
        value = self.rows.recorder.input((name, VALUE))
        gaps = Gaps(is_missing=self.rows.recorder.input((name, IS_MISSING)))
        if isinstance(column, Categorical):
            return Levels(value, levels_with_unseen(column), gaps, source=name)
        return Number(value, gaps, is_date=column.is_date)

    def _called(self, call: Call) -> Result:
        function = FUNCTIONS[call.function]
        arguments = [(bound.keyword, self._argument(bound)) for bound in bound_arguments(call)]
        by_position = [value for keyword, value in arguments if keyword is None]
        by_name = {keyword: value for keyword, value in arguments if keyword is not None}
        self.rows.notes.call = call.text
        return function(*([self.rows] if takes_rows(function) else []), *by_position, **by_name)

    def _argument(self, bound: Bound) -> Any:
        result = self._result(bound.value)
        try:
            if bound.annotation is Levels:
                return as_factor(self.rows, result)
            return BY_ANNOTATION[bound.annotation](result) if bound.annotation in BY_ANNOTATION else result
        except Misuse as misuse:
            raise Misuse(f"has an argument, {quote(bound.value.text)}, that {misuse}") from None


@contextmanager
def locating_misuse(node: Expression) -> Iterator[None]:
    """Turn a misuse into an error that quotes the part of the expression at fault."""
    try:
        yield
    except Misuse as misuse:
        where = f", at position {node.position}," if node.position else ""
        ending = "" if str(misuse).endswith("?") else "."
        raise ParameterError(f"{quote(node.text)}{where} {misuse}{ending}") from None


def _constant(value: float | str | bool | None) -> Result:
    if value is None:
        return NA
    if isinstance(value, bool):
        return Condition(value)
    if isinstance(value, float):
        return Number(np.float64(value), may_overflow=not math.isfinite(value))
    if not level_name(value):
        raise Misuse("is blank text, which counts as missing. Use is.na() or NA")
    return Levels(0.0, (level_name(value),))


def _with_finite_constants(graph: Graph) -> Graph:
    nodes = (
        node._replace(attribute=math.copysign(_INFINITY, node.attribute))
        if node.operation is Operation.CONSTANT and not math.isfinite(node.attribute)
        else node
        for node in graph.nodes
    )
    return Graph(tuple(nodes), graph.outputs)
