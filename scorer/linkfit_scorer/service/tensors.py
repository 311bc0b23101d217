"""The tensors of the Open Inference Protocol, over either transport. They are named as in the ONNX export."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from linkfit_scorer import __version__
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Array, Categorical, Values
from linkfit_scorer.model.model import Model
from linkfit_scorer.names import distinct, listing, quote, suggestion
from linkfit_scorer.service.cache import Served
from linkfit_scorer.service.scoring import Scoring
from linkfit_scorer.service.texts import short_texts

BYTES = "BYTES"
DTYPES = {
    "BOOL": "?", "UINT8": "u1", "UINT16": "<u2", "UINT32": "<u4", "UINT64": "<u8", "INT8": "i1", "INT16": "<i2",
    "INT32": "<i4", "INT64": "<i8", "FP16": "<f2", "FP32": "<f4", "FP64": "<f8",
}  # fmt: skip
SERVER = {"name": "linkfit-scorer", "version": __version__, "extensions": ["binary_tensor_data"]}
_LENGTH = struct.Struct("<I")
_FEWEST_FOR_ARRAYS = 50


class Input(NamedTuple):
    name: str
    datatype: str
    shape: Sequence[int]
    data: bytes | Sequence[Any]  # raw, or one item per element


class Output(NamedTuple):
    name: str
    values: Array  # of floats, or of labels

    @property
    def header(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "datatype": BYTES if self.values.dtype == object else "FP64",
            "shape": list(self.values.shape),
        }

    def items(self) -> list[Any]:
        items = self.values.ravel().tolist()
        return [(label or "").encode() for label in items] if self.values.dtype == object else items

    def raw(self) -> bytes:
        if self.values.dtype != object:
            return self.values.astype("<f8", copy=False).tobytes()
        labels = self.values.ravel().tolist()
        packed = {label: _LENGTH.pack(len(text := (label or "").encode())) + text for label in set(labels)}
        return b"".join(map(packed.__getitem__, labels))


class Inferred(NamedTuple):
    outputs: list[Output]
    counts: dict[str, int]  # the reply's parameters; a count of 0 is left out


def output_names(model: Model) -> list[str]:
    names = distinct(["predict", "probabilities"], taken=[column.name for column in model.inputs()])
    return names if model.response.classes else names[:1]


def metadata(served: Served) -> dict[str, Any]:
    model, classes = served.model, len(served.model.response.classes)
    outputs = [(BYTES, 1), ("FP64", classes)] if classes else [("FP64", 1)]
    return {
        "name": served.name,
        "versions": [str(served.version)],
        "platform": f"linkfit_{model.algorithm}",
        "inputs": [
            {"name": one.name, "datatype": BYTES if isinstance(one, Categorical) else "FP64", "shape": [-1, 1]}
            for one in model.inputs()
        ],
        "outputs": [
            {"name": name, "datatype": kind, "shape": [-1, width]}
            for name, (kind, width) in zip(output_names(model), outputs, strict=True)
        ],
    }


def infer(
    scoring: Scoring, served: Served, inputs: Sequence[Input], wanted: Sequence[str], parameters: Mapping[str, Any]
) -> Inferred:
    """The parameters "omit_offset" and "reject_unseen" mean what they do in linkfit.v1.Scorer."""
    data = {tensor.name: _column(tensor, scoring) for tensor in inputs}
    if len(data) < len(inputs):
        raise DataError("Two of the inputs have the same name.")
    flags = [parameters.get(name, False) for name in ("omit_offset", "reject_unseen")]
    if not all(isinstance(flag, bool) for flag in flags):
        raise DataError('The parameters "omit_offset" and "reject_unseen" must be booleans.')
    scores = scoring.score(served, data, len(next(iter(data.values()), ())), not flags[0], flags[1])
    outputs: dict[str, Any] = dict(
        zip(output_names(served.model), [scores.predict[:, None], scores.probabilities], strict=False)
    )
    for name in set(wanted) - outputs.keys():
        raise DataError(f"The model has no output {quote(name)}. {suggestion(name, outputs)}")
    counts = {"out_of_range": scores.out_of_range} if scores.out_of_range else {}
    return Inferred([Output(name, outputs[name]) for name in dict.fromkeys(wanted) or outputs], counts)


def _column(tensor: Input, scoring: Scoring) -> Values:
    name, datatype, shape, data = tensor
    if datatype != BYTES and datatype not in DTYPES:
        raise DataError(
            f"Input {quote(name)} has the datatype {quote(datatype)}. Use one of {listing([BYTES, *DTYPES], 13)}."
        )
    if not 1 <= len(shape) <= 2 or shape[0] < 0 or math.prod(shape[1:]) != 1:
        raise DataError(f"Input {quote(name)} has the shape {quote(list(shape))}, but must be [rows] or [rows, 1].")
    scoring.check_rows(shape[0])
    values: Any = data
    if isinstance(data, bytes) and datatype == BYTES:
        values = _texts(data, shape[0])
    elif isinstance(data, bytes):
        values = None if len(data) % np.dtype(DTYPES[datatype]).itemsize else np.frombuffer(data, DTYPES[datatype])
    elif datatype != BYTES:
        values = _numbers(name, datatype, data)
    if values is None or len(values) != shape[0]:
        raise DataError(f"Input {quote(name)} does not hold the {shape[0]:,} values that its shape says.")
    return values


def _numbers(name: str, datatype: str, items: Sequence[Any]) -> Array:
    """JSON's null is missing."""
    try:
        if not set(map(type, items)) <= {int, float, bool, type(None)}:
            raise ValueError
        is_exact = datatype.startswith("FP") or not {float, type(None)} & set(map(type, items))
        with np.errstate(over="ignore"):
            return np.array(items, DTYPES[datatype] if is_exact else np.float64)
    except (ValueError, OverflowError):
        raise DataError(f"Input {quote(name)} has a value that is not {datatype}.") from None


def _texts(raw: bytes, count: int) -> Values | None:
    """Each text follows its length. None if the bytes do not add up."""
    if count >= _FEWEST_FOR_ARRAYS and (coded := short_texts(raw, count)):
        return coded
    texts, position = list[bytes](), 0
    while position + 4 <= len(raw) and len(texts) < count:
        start = position + 4
        position = start + _LENGTH.unpack_from(raw, position)[0]
        texts.append(raw[start:position])
    return texts if position == len(raw) else None
