"""The ONNX exporter: standard operators only, and checked against the NumPy scorer before it returns."""

import json
import math
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from linkfit_exporters.symbols import Program, Symbol, probe_rows, spellings, trace
from linkfit_scorer import __version__
from linkfit_scorer.errors import InternalError, UnsupportedError
from linkfit_scorer.model.columns import MISSING, UNSEEN, Array, Categorical, Numeric
from linkfit_scorer.model.links import LARGEST_EXPONENT, TINY, Value
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import distinct

# Old enough for every maintained runtime, onnxruntime-web included.
_OPSET, _ML_OPSET, _IR_VERSION = 17, 2, 8
_OPERATORS = {
    "add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "negative": "Neg",
    "exp": "Exp", "log": "Log", "sqrt": "Sqrt", "abs": "Abs", "minimum": "Min", "maximum": "Max",
    "less": "Less", "less_equal": "LessOrEqual", "or": "Or", "where": "Where",
}  # fmt: skip
# The links' guards against overflow, moved into float32's range.
_FLOAT32_GUARDS = {LARGEST_EXPONENT: 80.0, -LARGEST_EXPONENT: -80.0, TINY: 1e-35}
_FLOAT32_WHOLE_NUMBERS = 1 << 24


class _Graph(Program):
    """Every symbol is a tensor of shape [N, 1]."""

    def __init__(self, reserved: list[str], float32: bool) -> None:
        self.float32 = float32
        self.type = TensorProto.FLOAT if float32 else TensorProto.DOUBLE
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.initializers: list[TensorProto] = []
        self._scalars: dict[str, Symbol] = {}
        self._prefix = "_"
        while any(name.startswith(self._prefix) for name in reserved):
            self._prefix += "_"

    def apply(self, operation: str, *operands: Value) -> Symbol:
        if self.float32 and operation in ("minimum", "maximum", "less", "where"):
            operands = tuple(_FLOAT32_GUARDS.get(operand, operand) for operand in operands)
        return self.node(_OPERATORS[operation], *operands)

    def number(self, column: Numeric) -> tuple[Symbol, Symbol]:
        value = self.input(column.name, self.type)
        return value, self.node("IsNaN", value)

    def code(self, column: Categorical) -> Symbol:
        if self.float32:
            code = self.node("Cast", self.input(column.name, TensorProto.INT64), to=self.type)
            unseen = (code < -1.0) | self.apply("less_equal", float(len(column.levels)), code)
            return self.where(unseen, float(column.fallback), code)
        codes = spellings(column)
        encoded = self.node(
            "LabelEncoder",
            self.input(column.name, TensorProto.STRING),
            domain="ai.onnx.ml",
            keys_strings=list(codes),
            values_int64s=list(codes.values()),
            default_int64=column.fallback,
        )
        return self.node("Cast", encoded, to=self.type)

    def constant(self, value: float) -> Symbol:
        return self.node("Expand", value, self.node("Shape", Symbol(self, self.inputs[0].name)))

    def take(self, table: Array, index: Symbol) -> Symbol:
        return self.node("Gather", self.tensor(table), self.node("Cast", index, to=TensorProto.INT64))

    def count_up_to(self, breaks: Array, x: Symbol) -> Symbol:
        passed = self.node("Cast", self.node("LessOrEqual", self.tensor(breaks), x), to=self.type)
        return self.node("ReduceSum", passed, self.tensor(np.array([1], np.int64)))

    def input(self, name: str, element_type: int) -> Symbol:
        self.inputs.append(helper.make_tensor_value_info(name, element_type, ["N", 1]))
        return Symbol(self, name)

    def node(self, operator: str, *operands: Value, output: str | None = None, **attributes: Any) -> Symbol:
        output = output or f"{self._prefix}n{len(self.nodes)}"
        names = [(operand if isinstance(operand, Symbol) else self._scalar(operand)).handle for operand in operands]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return Symbol(self, output)

    def tensor(self, values: Array) -> Symbol:
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.astype(helper.tensor_dtype_to_np_dtype(self.type))
        self.initializers.append(numpy_helper.from_array(values, f"{self._prefix}c{len(self.initializers)}"))
        return Symbol(self, self.initializers[-1].name)

    def _scalar(self, value: float) -> Symbol:
        # One element rather than a true scalar: onnxruntime folds chains of scalar operations, which changes rounding.
        key = repr(float(value))
        if key not in self._scalars:
            self._scalars[key] = self.tensor(np.array([[value]], float))
        return self._scalars[key]


def render(model: Model, offset: bool = True, float32: bool = False) -> bytes:
    if float32 and any(isinstance(t, Product) and t.cells.shape[1] > _FLOAT32_WHOLE_NUMBERS for t in model.terms):
        raise UnsupportedError("A table of this model has too many cells to index in float32. Export it in float64.")
    exported = _build(model, offset, float32)
    onnx.checker.check_model(exported, full_check=True)
    content: bytes = exported.SerializeToString()
    _verify(content, model, offset, float32)
    return content


def _build(model: Model, offset: bool, float32: bool) -> onnx.ModelProto:
    names, classes = [column.name for column in model.inputs(offset)], model.response.classes
    graph = _Graph(names, float32)
    if not names:
        graph.input("rows", graph.type)  # only its length is read
    prediction, skipped = trace(model, graph, offset)

    def unless_skipped(value: Symbol, missing: float) -> Symbol:
        return value if skipped is None else graph.where(skipped, missing, value)

    predict, probabilities = distinct(["predict", "probabilities"], taken=names)
    if not classes:
        graph.node("Identity", unless_skipped(prediction.value, math.nan), output=predict)
        outputs = [helper.make_tensor_value_info(predict, graph.type, ["N", 1])]
    else:
        index = unless_skipped(prediction.value, -1.0)
        index = graph.node("Cast", index, to=TensorProto.INT64, output=predict if float32 else None)
        if not float32:
            labels = {"keys_int64s": list(range(len(classes))), "values_strings": list(classes), "default_string": ""}
            graph.node("LabelEncoder", index, output=predict, domain="ai.onnx.ml", **labels)
        columns = [unless_skipped(probability, math.nan) for probability in prediction.probabilities]
        graph.node("Concat", *columns, output=probabilities, axis=1)
        outputs = [
            helper.make_tensor_value_info(predict, TensorProto.INT64 if float32 else TensorProto.STRING, ["N", 1]),
            helper.make_tensor_value_info(probabilities, graph.type, ["N", len(classes)]),
        ]
    opsets = [helper.make_opsetid("", _OPSET)] + ([] if float32 else [helper.make_opsetid("ai.onnx.ml", _ML_OPSET)])
    body = helper.make_graph(graph.nodes, model.model_id or "linkfit", graph.inputs, outputs, graph.initializers)
    exported = helper.make_model(
        body, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="linkfit", producer_version=__version__
    )
    levels = {column.name: column.levels for column in model.columns if isinstance(column, Categorical)}
    metadata = {"columns": names, "levels": levels, "classes": classes}
    helper.set_model_props(exported, {key: json.dumps(value) for key, value in metadata.items()})
    return exported


def feeds(model: Model, rows: dict[str, Array], float32: bool = False) -> dict[str, Array]:
    """`{column: values}` as the inputs of the model's export."""
    columns = {column.name: column for column in model.inputs()}
    tensors = {}
    for name, values in rows.items():
        column = columns[name]
        if isinstance(column, Numeric):
            tensors[name] = np.asarray(values, np.float32 if float32 else np.float64)
        elif float32:
            codes = column.codes(values)
            tensors[name] = np.select([codes == UNSEEN, codes == MISSING], [len(column.levels), -1], codes)
        else:
            tensors[name] = np.asarray(values, object)
    return {name: tensor.reshape(-1, 1) for name, tensor in tensors.items()}


def _verify(content: bytes, model: Model, offset: bool, float32: bool) -> None:
    rows = probe_rows(model, offset)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    inputs = feeds(model, rows, float32) or {"rows": np.zeros((1, 1), np.float32 if float32 else np.float64)}
    got = session.run(None, inputs)[-1]
    scores = model.score(rows, offset=offset, count=len(got))
    wanted = scores.predict[:, None] if scores.probabilities is None else scores.probabilities
    tolerance = 1e-3 if float32 else 1e-10
    typical = float(np.median(np.abs(np.nan_to_num(wanted))))
    agrees = np.isclose(got, wanted, rtol=tolerance, atol=tolerance * typical + 1e-30, equal_nan=True)
    # float32 cannot follow probes that land on a pole of the link or beyond its own range, so a few may differ.
    if float32 and agrees.mean() < 0.95:
        raise UnsupportedError(
            "In float32 this model's predictions are off by more than 0.1%, most likely because a column is far "
            "from zero for its spread. Export it in float64, or centre the column and train again."
        )
    if not float32 and not agrees.all():
        raise InternalError("The ONNX graph disagrees with linkfit's own scorer, so it was not written.")
