"""The ONNX exporter: standard operators only, and checked against the NumPy scorer before it returns."""

import json
import math
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from linkfit_exporters.check import Outputs, disagreeing, require_agreement
from linkfit_exporters.probes import probe_rows
from linkfit_exporters.spellings import PADDING, all_spellings
from linkfit_exporters.symbols import Number, Program, Symbol, trace
from linkfit_scorer import __version__
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import MISSING, UNSEEN, Array, Categorical, Numeric
from linkfit_scorer.model.guards import FLOAT32, FLOAT64, Value
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import distinct

# Old enough for every maintained runtime, onnxruntime-web included.
_OPSET, _ML_OPSET, _IR_VERSION = 17, 2, 8
# The first with StringSplit, which takes the padding off text. Only a graph with text inputs needs it.
_TEXT_OPSET, _TEXT_IR_VERSION = 20, 9
_OPERATORS = {
    "add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "negative": "Neg",
    "exp": "Exp", "log": "Log", "sqrt": "Sqrt", "abs": "Abs", "minimum": "Min", "maximum": "Max",
    "less": "Less", "less_equal": "LessOrEqual", "or": "Or", "where": "Where",
}  # fmt: skip
_FLOAT32_LABEL_MARGIN = 2e-3  # nearer to a threshold, float32 may rightly give either label
_END = 2**63 - 1  # of a slice that runs to the end
_FLOAT32_WHOLE_NUMBERS = 1 << 24


class _Graph(Program):
    """Every symbol is a tensor of shape [N, 1]."""

    def __init__(self, reserved: list[str], float32: bool) -> None:
        self.float32 = float32
        self.type = TensorProto.FLOAT if float32 else TensorProto.DOUBLE
        self.limits = FLOAT32 if float32 else FLOAT64
        self.reads_text = False
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.initializers: list[TensorProto] = []
        self._scalars: dict[str, Symbol] = {}
        self._prefix = "_"
        while any(name.startswith(self._prefix) for name in reserved):
            self._prefix += "_"

    def apply(self, operation: str, *operands: Value) -> Symbol:
        return self.node(_OPERATORS[operation], *operands)

    def number(self, column: Numeric) -> Number:
        value = self.input(column.name, self.type)
        is_missing = self.node("IsNaN", value)
        for marker in column.marker_numbers:
            is_missing = is_missing | self.node("Equal", value, marker)
        return Number(value, is_missing)

    def code(self, column: Categorical) -> Symbol:
        if self.float32:
            code = self.node("Cast", self.input(column.name, TensorProto.INT64), to=self.type)
            unseen = (code < -1.0) | self.apply("less_equal", float(len(column.levels)), code)
            return self.where(unseen, float(column.fallback), code)
        self.reads_text = True
        codes = all_spellings(column)
        text = self.node("Reshape", self.input(column.name, TensorProto.STRING), self._whole(-1))
        exact = self._look_up(text, codes)
        # Splitting is slow, so only the rows that did not match take that way.
        unmatched = self.node("NonZero", self.node("Equal", exact, self._whole(UNSEEN)))
        unmatched = self.node("Reshape", unmatched, self._whole(-1))
        # One word is put first and dropped again, so that no operator meets an empty tensor.
        padded = self.node("Concat", self.tensor(np.array(["x"], object)), self.node("Gather", text, unmatched), axis=0)
        trimmed = self.node("Slice", self._look_up_padded(padded, codes), self._whole(1), self._whole(_END))
        code = self.node("ScatterElements", exact, unmatched, trimmed)
        code = self.node("Cast", self.node("Unsqueeze", code, self._whole(1)), to=self.type)
        return self.where(code < float(MISSING), float(column.fallback), code)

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

    def _whole(self, *values: int) -> Symbol:
        return self.tensor(np.array(values, np.int64))

    def _look_up(self, text: Symbol, codes: dict[str, int]) -> Symbol:
        keys, values = list(codes), list(codes.values())
        return self.node(
            "LabelEncoder", text, domain="ai.onnx.ml", keys_strings=keys, values_int64s=values, default_int64=UNSEEN
        )

    def _look_up_padded(self, text: Symbol, codes: dict[str, int]) -> Symbol:
        """The codes of a list of texts, once the white space around each is gone.

        ONNX cannot trim, but it can split. A text is a padded level if that is its only piece that is not blank.
        """
        within_levels = set("".join(codes)) & set(PADDING[1:])
        # Text cannot be split at a character that a level holds, so one of those on either side is listed instead.
        for pad in sorted(within_levels):
            codes = {left + key + right: c for key, c in codes.items() for left in (pad, "") for right in (pad, "")}
        pieces = text
        for pad in PADDING[1:]:
            if pad not in within_levels:
                pieces = self._split(pieces, delimiter=pad)
        pieces = self._split(pieces, maxsplit=0)  # which only drops the spaces at both ends
        # Shifted so that a blank piece is 0, and the sum over a text's pieces is that of its only other piece.
        shifted = self.node("Sub", self._look_up(self.node("Flatten", pieces), codes), self._whole(MISSING))
        is_filled = self.node("Cast", self.node("Cast", shifted, to=TensorProto.BOOL), to=TensorProto.INT64)
        filled = self.node("ReduceSum", is_filled, self._whole(1), keepdims=0)
        code = self.node("Add", self.node("ReduceSum", shifted, self._whole(1), keepdims=0), self._whole(MISSING))
        return self.node("Where", self.node("Greater", filled, self._whole(1)), self._whole(UNSEEN), code)

    def _split(self, text: Symbol, **attributes: Any) -> Symbol:
        pieces = self.node("StringSplit", text, **attributes)
        self.nodes[-1].output.append(f"{pieces.handle}_counts")
        return pieces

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
    opset, ir_version = (_TEXT_OPSET, _TEXT_IR_VERSION) if graph.reads_text else (_OPSET, _IR_VERSION)
    opsets = [helper.make_opsetid("", opset)] + ([] if float32 else [helper.make_opsetid("ai.onnx.ml", _ML_OPSET)])
    body = helper.make_graph(graph.nodes, model.model_id or "linkfit", graph.inputs, outputs, graph.initializers)
    exported = helper.make_model(
        body, opset_imports=opsets, ir_version=ir_version, producer_name="linkfit", producer_version=__version__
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
            tensors[name] = column.numbers(values).astype(np.float32 if float32 else np.float64)
        elif float32:
            codes = column.codes(values)
            tensors[name] = np.select([codes == UNSEEN, codes == MISSING], [len(column.levels), -1], codes)
        else:
            tensors[name] = np.array([cell if type(cell) is str else level_name(cell) for cell in values], object)
    return {name: tensor.reshape(-1, 1) for name, tensor in tensors.items()}


def _verify(content: bytes, model: Model, offset: bool, float32: bool) -> None:
    rows = probe_rows(model, offset, _FLOAT32_LABEL_MARGIN) if float32 else probe_rows(model, offset)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3  # errors only
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    inputs = feeds(model, rows, float32) or {"rows": np.zeros((1, 1), np.float32 if float32 else np.float64)}
    for column in model.inputs(offset):
        if isinstance(column, Numeric):  # as they are, since the graph must see a marker for itself
            inputs[column.name] = rows[column.name].astype(inputs[column.name].dtype)[:, None]
    outputs = session.run(None, inputs)
    labels = outputs[0].ravel().tolist() if model.response.classes else []
    if float32:
        labels = [dict(enumerate(model.response.classes)).get(index) for index in labels]
    got = Outputs(outputs[-1].astype(float), [label or None for label in labels])
    if not float32:
        require_agreement(got, model, rows, offset, "ONNX graph")
    elif disagreeing(got, model, rows, offset, float32=True).any():
        raise UnsupportedError(
            "In float32 this model's predictions are off by more than 0.1%, most likely because a column is far "
            "from zero for its spread. Export it in float64, or centre the column and train again."
        )
