"""The ONNX exporter: standard operators only, and checked against the NumPy scorer before it returns."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from linkfit_exporters.check import Outputs, disagreeing, require_agreement
from linkfit_exporters.graphs import Part, Predicted, prediction_graph
from linkfit_exporters.probes import probe_rows
from linkfit_exporters.spellings import PADDING, all_spellings
from linkfit_scorer import __version__
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.guards import FLOAT32, FLOAT64
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import MISSING, UNSEEN, Array, Categorical, Column, Numeric
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.reasons import NO_REASON, reason_names
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import distinct

# Old enough for every maintained runtime, onnxruntime-web included.
_OPSET = 17
_ML_OPSET = 2
_IR_VERSION = 8
# The first with StringSplit, which takes the padding off text. Only a graph with text inputs needs it.
_TEXT_OPSET = 20
_TEXT_IR_VERSION = 9
_OPERATORS = {
    Operation.ADD: "Add",
    Operation.SUBTRACT: "Sub",
    Operation.MULTIPLY: "Mul",
    Operation.DIVIDE: "Div",
    Operation.MINIMUM: "Min",
    Operation.MAXIMUM: "Max",
    Operation.POWER: "Pow",
    Operation.NEGATIVE: "Neg",
    Operation.ABS: "Abs",
    Operation.SQRT: "Sqrt",
    Operation.EXP: "Exp",
    Operation.LOG: "Log",
    Operation.FLOOR: "Floor",
    Operation.SIN: "Sin",  # Cos is left to its definition, since many runtimes lack it in float64.
    Operation.LESS: "Less",
    Operation.LESS_EQUAL: "LessOrEqual",
    Operation.EQUAL: "Equal",
    Operation.AND: "And",
    Operation.OR: "Or",
    Operation.NOT: "Not",
    Operation.WHERE: "Where",
}
_OPERATIONS = (*_OPERATORS, Operation.INTERVAL, Operation.LOOK_UP)
_FLOAT32_LABEL_MARGIN = 2e-3  # nearer to a threshold, float32 may rightly give either label
_END = 2**63 - 1  # of a slice that runs to the end
_FLOAT32_WHOLE_NUMBERS = 1 << 24
_MOST_COMPARED = 64  # breaks that every row is compared with at once; that takes memory for rows times breaks

Tensor = str  # its name in the ONNX graph


class OnnxWriter:
    """Every value of an expression is a tensor of shape [N, 1]. Codes are whole numbers in the floating-point type."""

    def __init__(self, reserved: list[str], float32: bool) -> None:
        self.float32 = float32
        self.type = TensorProto.FLOAT if float32 else TensorProto.DOUBLE
        self.target = Target("ONNX", _OPERATIONS, FLOAT32 if float32 else FLOAT64)
        self.reads_text = False
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.initializers: list[TensorProto] = []
        self._scalars: dict[str, Tensor] = {}
        self._prefix = "_"
        while any(name.startswith(self._prefix) for name in reserved):
            self._prefix += "_"

    def translate(self, graph: Graph, inputs: Mapping[Any, Tensor]) -> list[Tensor]:
        return rewritten_for(self.target, graph).translate(inputs, self._apply)

    def _apply(self, node: Node, operands: list[Tensor]) -> Tensor:
        match node.operation:
            case Operation.CONSTANT:
                return self._scalar(node.attribute)
            case Operation.LOOK_UP:
                if self.float32 and _are_large_codes(node.attribute):
                    raise UnsupportedError(
                        "A factor such as a:b has too many combinations for float32. Export it in float64."
                    )
                code = self.node("Cast", *operands, to=TensorProto.INT64)
                return self.node("Gather", self.tensor(node.attribute), code)
            case Operation.INTERVAL if len(node.attribute) > _MOST_COMPARED:
                return self._bisected(node.attribute, *operands)
            case Operation.INTERVAL:
                is_passed = self.node("LessOrEqual", self.tensor(node.attribute), *operands)
                return self.node("ReduceSum", self.node("Cast", is_passed, to=self.type), self._whole(1))
        return self.node(_OPERATORS[node.operation], *operands)

    def _bisected(self, breaks: Array, x: Tensor) -> Tensor:
        """Count the breaks that are <= x, one binary digit at a time. The table is padded so that no step leaves it."""
        digits = len(breaks).bit_length()
        table = self.tensor(np.pad(breaks, (1, 2**digits - 1 - len(breaks)), constant_values=np.inf))
        count = self._scalar(0.0)
        for digit in reversed(range(digits)):
            candidate = self.node("Add", count, self._scalar(2.0**digit))
            edge = self.node("Gather", table, self.node("Cast", candidate, to=TensorProto.INT64))
            count = self.node("Where", self.node("LessOrEqual", edge, x), candidate, count)
        return self.node("Min", count, self._scalar(float(len(breaks))))

    def read(self, column: Column) -> dict[tuple[str, Part], Tensor]:
        """Declare a column as an input, and return its parts."""
        if isinstance(column, Categorical):
            return {(column.name, Part.CODE): self._code(column)}
        value = self.input(column.name, self.type)
        is_missing = self.node("IsNaN", value)
        for marker in column.marker_numbers:
            is_missing = self.node("Or", is_missing, self.node("Equal", value, marker))
        return {(column.name, Part.NUMBER): value, (column.name, Part.IS_MISSING): is_missing}

    def _code(self, column: Categorical) -> Tensor:
        if self.float32:
            code = self.node("Cast", self.input(column.name, TensorProto.INT64), to=self.type)
            is_too_low = self.node("Less", code, MISSING)
            is_too_high = self.node("LessOrEqual", len(column.levels), code)
            return self.node("Where", self.node("Or", is_too_low, is_too_high), column.fallback, code)
        self.reads_text = True
        codes = all_spellings(column)
        text = self.node("Reshape", self.input(column.name, TensorProto.STRING), self._whole(-1))
        exact = self._codes_of(text, codes)
        # Splitting is slow, so only the rows that did not match take that way.
        unmatched = self.node("NonZero", self.node("Equal", exact, self._whole(UNSEEN)))
        unmatched = self.node("Reshape", unmatched, self._whole(-1))
        # One word is put first and dropped again, so that no operator meets an empty tensor.
        padded = self.node("Concat", self.tensor(np.array(["x"], object)), self.node("Gather", text, unmatched), axis=0)
        trimmed = self.node("Slice", self._codes_of_padded(padded, codes), self._whole(1), self._whole(_END))
        code = self.node("ScatterElements", exact, unmatched, trimmed)
        code = self.node("Cast", self.node("Unsqueeze", code, self._whole(1)), to=self.type)
        return self.node("Where", self.node("Less", code, MISSING), column.fallback, code)

    def in_every_row(self, value: Tensor) -> Tensor:
        """Repeat a value that depends on no input."""
        return self.node("Expand", value, self.node("Shape", self.inputs[0].name))

    def input(self, name: str, element_type: int) -> Tensor:
        self.inputs.append(helper.make_tensor_value_info(name, element_type, ["N", 1]))
        return name

    def node(self, operator: str, *operands: Tensor | float, output: str | None = None, **attributes: Any) -> Tensor:
        output = output or f"{self._prefix}n{len(self.nodes)}"
        names = [operand if isinstance(operand, Tensor) else self._scalar(operand) for operand in operands]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def label(self, index: Tensor, texts: tuple[str, ...], output: str) -> None:
        """Any other index gives empty text."""
        labels: dict[str, Any] = {"keys_int64s": list(range(len(texts))), "values_strings": list(texts)}
        self.node("LabelEncoder", index, output=output, domain="ai.onnx.ml", default_string="", **labels)

    def tensor(self, values: Array) -> Tensor:
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.astype(helper.tensor_dtype_to_np_dtype(self.type))
        self.initializers.append(numpy_helper.from_array(values, f"{self._prefix}c{len(self.initializers)}"))
        return self.initializers[-1].name

    def _whole(self, *values: int) -> Tensor:
        return self.tensor(np.array(values, np.int64))

    def _codes_of(self, text: Tensor, codes: dict[str, int]) -> Tensor:
        table = {"keys_strings": list(codes), "values_int64s": list(codes.values()), "default_int64": UNSEEN}
        return self.node("LabelEncoder", text, output=None, domain="ai.onnx.ml", **table)

    def _codes_of_padded(self, text: Tensor, codes: dict[str, int]) -> Tensor:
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
        shifted = self.node("Sub", self._codes_of(self.node("Flatten", pieces), codes), self._whole(MISSING))
        is_filled = self.node("Cast", self.node("Cast", shifted, to=TensorProto.BOOL), to=TensorProto.INT64)
        filled = self.node("ReduceSum", is_filled, self._whole(1), keepdims=0)
        code = self.node("Add", self.node("ReduceSum", shifted, self._whole(1), keepdims=0), self._whole(MISSING))
        return self.node("Where", self.node("Greater", filled, self._whole(1)), self._whole(UNSEEN), code)

    def _split(self, text: Tensor, **attributes: Any) -> Tensor:
        pieces = self.node("StringSplit", text, **attributes)
        self.nodes[-1].output.append(f"{pieces}_counts")
        return pieces

    def _scalar(self, value: float) -> Tensor:
        # One element rather than a true scalar: onnxruntime folds chains of scalar operations, which changes rounding.
        key = repr(float(value))
        if key not in self._scalars:
            self._scalars[key] = self.tensor(np.array([[value]], float))
        return self._scalars[key]


def _are_large_codes(table: Array) -> bool:
    """Whether it holds large whole numbers in order, as the keys of a group a:b are. Float32 would confuse those."""
    return bool(table.max() > _FLOAT32_WHOLE_NUMBERS and not (table % 1).any() and (np.diff(table) > 0).all())


def render(model: Model, offset: bool = True, float32: bool = False, reasons: int = 0) -> bytes:
    if float32 and any(isinstance(t, Product) and t.cells.shape[1] > _FLOAT32_WHOLE_NUMBERS for t in model.terms):
        raise UnsupportedError("A table of this model has too many cells to index in float32. Export it in float64.")
    exported = _build(model, offset, float32, reasons)
    onnx.checker.check_model(exported, full_check=True)
    content: bytes = exported.SerializeToString()
    _verify(content, model, offset, float32)
    return content


def _build(model: Model, offset: bool, float32: bool, reasons: int) -> onnx.ModelProto:
    names = [column.name for column in model.inputs(offset)]
    classes = model.response.classes
    writer = OnnxWriter(names, float32)
    if not names:
        writer.input("rows", writer.type)  # only its length is read
    parts = {key: part for column in model.inputs(offset) for key, part in writer.read(column).items()}
    translated = writer.translate(prediction_graph(model, offset, reasons), parts)
    prediction, class_probabilities, ranked, is_skipped = Predicted.of(model, translated, reasons)

    def unless_skipped(value: Tensor, missing: float) -> Tensor:
        value = value if model.terms else writer.in_every_row(value)
        return writer.node("Where", is_skipped, missing, value) if is_skipped else value

    predict, probabilities = distinct(["predict", "probabilities"], taken=names)
    if not classes:
        writer.node("Identity", unless_skipped(prediction, math.nan), output=predict)
        outputs = [helper.make_tensor_value_info(predict, writer.type, ["N", 1])]
    else:
        index = unless_skipped(prediction, -1.0)
        index = writer.node("Cast", index, to=TensorProto.INT64, output=predict if float32 else None)
        if not float32:
            writer.label(index, classes, output=predict)
        columns = [unless_skipped(probability, math.nan) for probability in class_probabilities]
        writer.node("Concat", *columns, output=probabilities, axis=1)
        outputs = [
            helper.make_tensor_value_info(predict, TensorProto.INT64 if float32 else TensorProto.STRING, ["N", 1]),
            helper.make_tensor_value_info(probabilities, writer.type, ["N", len(classes)]),
        ]
    for name, position in zip(distinct(reason_names(reasons), taken=names), ranked, strict=True):
        index = writer.node("Cast", unless_skipped(position, NO_REASON), to=TensorProto.INT64)
        writer.label(index, tuple(model.best_contributions), output=name)
        outputs.append(helper.make_tensor_value_info(name, TensorProto.STRING, ["N", 1]))
    opset, ir_version = (_TEXT_OPSET, _TEXT_IR_VERSION) if writer.reads_text else (_OPSET, _IR_VERSION)
    opsets = [helper.make_opsetid("", opset)] + ([] if float32 else [helper.make_opsetid("ai.onnx.ml", _ML_OPSET)])
    body = helper.make_graph(writer.nodes, model.model_id or "linkfit", writer.inputs, outputs, writer.initializers)
    exported = helper.make_model(
        body, opset_imports=opsets, ir_version=ir_version, producer_name="linkfit", producer_version=__version__
    )
    levels = {column.name: column.levels for column in model.inputs(offset) if isinstance(column, Categorical)}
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
    rows = probe_rows(model, offset, _FLOAT32_LABEL_MARGIN, at_edges=False) if float32 else probe_rows(model, offset)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3  # errors only
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    inputs = feeds(model, rows, float32) or {"rows": np.zeros((1, 1), np.float32 if float32 else np.float64)}
    for column in model.inputs(offset):
        if isinstance(column, Numeric):  # as they are, since the graph must see a marker for itself
            inputs[column.name] = rows[column.name].astype(inputs[column.name].dtype)[:, None]
    outputs = session.run(None, inputs)[: 2 if model.response.classes else 1]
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
