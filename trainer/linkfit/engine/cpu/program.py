"""Translates the graph of a row's loss into steps on registers, so that a kernel can run it without Python.

The formulas stay in `families/`, written once. One that cannot be recorded or translated is left to NumPy.
"""

from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.loss_graph import ETA, RowFormula, Y, curvature_graph, formula_graph, loss_graph
from linkfit.engine.shard import Pair, RowLoss
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for

_MOST_PAIRED = 12  # linear predictors, for all of whose pairs a block holds a curvature at once
_OPERANDS = 3  # of a step; one that needs fewer ignores the rest


class Opcode(IntEnum):
    """What the kernel can do, named as the graph's operations are. A condition is held as 1 or 0."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    SQRT = auto()
    ABS = auto()
    EQUAL = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    WHERE = auto()


_OPCODES = {Operation[opcode.name]: opcode for opcode in Opcode} | {
    Operation.AND: Opcode.MINIMUM,
    Operation.OR: Opcode.MAXIMUM,
}
_TARGET = Target("the CPU kernel", (*_OPCODES, Operation.INDICATOR))


class RegisterProgram(NamedTuple):
    """A register holds one value per row, and is written by one step at most."""

    constants: Array  # what each register holds at the start
    steps_of_y: Array  # rows of (opcode, target, operands...) that do not involve eta, and so serve every fit of a pass
    steps_of_eta: Array
    results: Array  # their registers. Those of a loss are its value, and then each linear predictor's score.


@lru_cache(maxsize=64)
def program_of(loss: RowLoss) -> RegisterProgram | None:
    """Return the program of `loss.loss_and_score`, or None if NumPy has to run it."""
    return _translated(loss_graph(loss), loss.predictors)


@lru_cache(maxsize=64)
def curvature_program(loss: RowLoss, expected: bool) -> tuple[RegisterProgram, tuple[Pair, ...]] | None:
    """Return the program of `loss.curvature`, and the pair of linear predictors of each result."""
    recorded = curvature_graph(loss, expected) if loss.predictors <= _MOST_PAIRED else None
    program = _translated(recorded and recorded.graph, loss.predictors)
    return (program, recorded.pairs) if program and recorded else None


@lru_cache(maxsize=64)
def formula_program(formula: RowFormula) -> RegisterProgram | None:
    return _translated(formula_graph(formula), 1)


def _translated(graph: Graph | None, predictors: int) -> RegisterProgram | None:
    try:
        return translate(graph, predictors) if graph else None
    except UnsupportedError:
        return None


def translate(graph: Graph, predictors: int) -> RegisterProgram:
    """The keys of the graph's inputs are their registers."""
    constants = [0.0] * (ETA + predictors)
    involves_eta = set(range(ETA, ETA + predictors))
    steps_of_y: list[list[int]] = []
    steps_of_eta: list[list[int]] = []

    def new_register(value: float) -> int:
        constants.append(value)
        return len(constants) - 1

    def apply(node: Node, operands: list[int]) -> int:
        if node.operation is Operation.CONSTANT:
            return new_register(node.attribute)
        if node.operation is Operation.INDICATOR:
            return operands[0]
        target = new_register(0.0)
        step = [_OPCODES[node.operation], target, *operands, *[Y] * (_OPERANDS - len(operands))]
        if involves_eta.isdisjoint(operands):
            steps_of_y.append(step)
        else:
            steps_of_eta.append(step)
            involves_eta.add(target)
        return target

    inputs = {register: register for register in range(ETA + predictors)}
    results = np.array(rewritten_for(_TARGET, graph).translate(inputs, apply), np.uint64)
    return RegisterProgram(np.array(constants), _as_table(steps_of_y), _as_table(steps_of_eta), results)


def _as_table(steps: list[list[int]]) -> Array:
    return np.array(steps, np.uint64).reshape(-1, 2 + _OPERANDS)
