"""Every target gives NumPy's value for every operation, and refuses one that it does not know."""

import bisect
import math
import sqlite3
from contextlib import closing

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper

from linkfit.engine.cpu import program
from linkfit.engine.cpu.kernels import registers
from linkfit_exporters.onnx import OnnxWriter
from linkfit_exporters.python_code import PythonWriter
from linkfit_exporters.sql import SqlWriter
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions import guards
from linkfit_scorer.expressions.evaluation import evaluate
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.program import Program
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.expressions.tables import interval, look_up
from linkfit_scorer.expressions.targets import Target, rewritten_for

KEY = program.ETA
X = np.array([-800.0, -2.0, -0.5, -0.029, -1e-20, 0.0, 1e-9, 0.031, 0.5, 1.0, 3.0, 800.0])
FORMULAS = {
    "arithmetic": lambda x: 2 - (x - (1 + x)) * -x / (3 * (4 / (x + 7))),
    "powers": lambda x: x**3 + (abs(x) + 1) ** -2 + (abs(x) + 1) ** 0.25 + x**0,
    "ends": lambda x: np.minimum(x, 0.5) - np.maximum(x, -0.5) / 3,
    "sqrt and log": lambda x: np.sqrt(abs(x)) + np.log(guards.above_zero(x)),
    "exp": guards.bounded_exp,
    "expm1": lambda x: np.expm1(guards.capped_exponent(x)),
    "log1p": lambda x: np.log1p(abs(x)),
    "reciprocal": lambda x: 1 / guards.away_from_zero(x),
    "open conditions": lambda x: np.where((x > -0.5) & (x < 1) | (x == 3), x, 7.0),
    "closed conditions": lambda x: np.where(((x >= 1) | (x <= -0.5)) & (x < 9), np.where(x < 0, x, 2.0), 7.0) * 2,
    "indicator": lambda x: (x == 0.5).astype(np.float64) + 1,
}
# Only derived columns need these, and the kernel never meets those.
BEYOND_THE_KERNEL = {
    "floor": lambda x: np.floor(x / 2) * 3,
    "waves": lambda x: np.sin(x) + 3 * np.cos(x) + 5,
    "power": lambda x: np.float_power(abs(x) + 1, x / 100),
    "not": lambda x: np.where(~(x < 0.5) & ~((x == 1) | (x > 9)), x, 7.0),
}


def recorded(formula):
    recorder = Recorder()
    return recorder.graph([formula(recorder.input(KEY))])


def in_numpy(graph):
    return evaluate(graph, {KEY: X})[0]


def in_onnx(graph):
    writer = OnnxWriter(["x"], float32=False)
    (output,) = writer.translate(graph, {KEY: writer.input("x", TensorProto.DOUBLE)})
    outputs = [helper.make_tensor_value_info(output, TensorProto.DOUBLE, ["N", 1])]
    body = helper.make_graph(writer.nodes, "formula", writer.inputs, outputs, writer.initializers)
    model = helper.make_model(body, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": X[:, None]})[0].ravel()


def in_sql(graph):
    writer = SqlWriter(is_wide=False)
    steps, (result,) = writer.steps(writer.translate(graph, {KEY: writer.expression("x")}), "v")
    source = "(SELECT ? AS x)"
    for values in steps:
        source = f"(SELECT *, {', '.join(values)} FROM {source})"
    with closing(sqlite3.connect(":memory:")) as database:
        return [database.execute(f"SELECT {result} FROM {source}", [x]).fetchone()[0] for x in X]


def in_python(graph):
    writer = PythonWriter({})
    function = writer.function("formula", "x", "", graph)
    names = {"math": math, "bisect": bisect}
    exec("\n".join([*writer.tables, function]), names)
    return [names["formula"]({KEY: x})[0] for x in X.tolist()]


def in_the_kernel(graph):
    translated = program.translate(graph, predictors=1)
    return registers.results_of(translated, X, X[None])[0]


TARGETS = [in_numpy, in_onnx, in_sql, in_python, in_the_kernel]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", FORMULAS)
def test_a_recorded_formula_keeps_its_values(name, target):
    np.testing.assert_allclose(target(recorded(FORMULAS[name])), FORMULAS[name](X), rtol=1e-14, atol=0)


def in_a_program(graph):
    at_once = Program(graph).on_rows({KEY: X}, [float], len(X))[0]
    assert at_once.tolist() == [Program(graph).on_one_row({KEY: X[[k]]})[0] for k in range(len(X))]
    return at_once


@pytest.mark.parametrize("target", [in_numpy, in_a_program, in_onnx, in_sql, in_python])
@pytest.mark.parametrize("name", BEYOND_THE_KERNEL)
def test_an_operation_of_derived_columns_keeps_its_values(name, target):
    formula = BEYOND_THE_KERNEL[name]
    np.testing.assert_allclose(target(recorded(formula)), formula(X), rtol=1e-14, atol=0)


def step_function(x):
    return look_up(np.array([5.0, 0.0, 7.0]), interval(np.array([0.0, 1.0]), x))


@pytest.mark.parametrize("target", [in_numpy, in_a_program, in_onnx, in_sql, in_python])
def test_a_break_belongs_to_the_interval_above_it(target):
    assert list(target(recorded(step_function))) == [5] * 5 + [0] * 4 + [7] * 3


def test_the_formulas_above_reach_every_operation():
    graphs = map(recorded, [*FORMULAS.values(), *BEYOND_THE_KERNEL.values(), step_function])
    reached = {node.operation for graph in graphs for node in graph.nodes}
    assert reached == set(Operation) - {Operation.CELL}  # It needs levels, which the tests of whole models have.


@pytest.mark.parametrize("target", TARGETS)
def test_an_unknown_node_is_an_error(target):
    graph = Graph((Node(Operation.INPUT, attribute=KEY), Node("haversine", (0,))), (1,))
    with pytest.raises(UnsupportedError, match='"haversine" has no translation'):
        target(graph)


def test_a_guard_takes_the_limits_of_its_target_and_an_equal_constant_does_not():
    graph = recorded(lambda x: guards.capped_exponent(x) + np.minimum(x, guards.FLOAT64.largest_exponent))
    narrow = Target("float32", (Operation.ADD, Operation.MINIMUM), guards.FLOAT32)
    assert in_numpy(rewritten_for(narrow, graph))[-1] == 80 + 700
