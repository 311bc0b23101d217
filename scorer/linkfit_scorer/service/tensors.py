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
from linkfit_scorer.service.scoring import ScoreOptions, Scoring, row_count
from linkfit_scorer.service.texts import short_texts

BYTES = "BYTES"
DTYPES = {
    "BOOL": "?", "UINT8": "u1", "UINT16": "<u2", "UINT32": "<u4", "UINT64": "<u8", "INT8": "i1", "INT16": "<i2",
    "INT32": "<i4", "INT64": "<i8", "FP16": "<f2", "FP32": "<f4", "FP64": "<f8",
}  # fmt: skip
SERVER = {"name": "linkfit-scorer", "version": __version__, "extensions": ["binary_tensor_data"]}
_LENGTH = struct.Struct("<I")  # In a raw BYTES tensor, each text follows its length in these four bytes.
_FEWEST_FOR_ARRAYS = 50  # With fewer texts, a Python loop is faster than `short_texts`.


class Input(NamedTuple):
    name: str
    datatype: str
    shape: Sequence[int]
    data: bytes | Sequence[Any]  # It is raw bytes, or one item per element.


class Output(NamedTuple):
    name: str
    values: Array  # They are floats, or labels as objects.

    @property
    def has_labels(self) -> bool:
        return bool(self.values.dtype == object)

    @property
    def header(self) -> dict[str, Any]:
        return {"name": self.name, "datatype": BYTES if self.has_labels else "FP64", "shape": list(self.values.shape)}

    def items(self) -> list[Any]:
        items = self.values.ravel().tolist()
        return [(label or "").encode() for label in items] if self.has_labels else items

    def raw(self) -> bytes:
        if not self.has_labels:
            return self.values.astype("<f8", copy=False).tobytes()
        labels = self.values.ravel().tolist()
        packed = {}
        for label in set(labels):
            text = (label or "").encode()
            packed[label] = _LENGTH.pack(len(text)) + text
        return b"".join(map(packed.__getitem__, labels))


class Inferred(NamedTuple):
    outputs: list[Output]
    parameters: dict[str, int | str]  # of the reply; a count of 0 is left out


def output_names(model: Model) -> list[str]:
    names = distinct(["predict", "probabilities"], taken=[column.name for column in model.inputs()])
    return names if model.response.classes else names[:1]


def metadata(served: Served) -> dict[str, Any]:
    model = served.model
    classes = len(model.response.classes)
    outputs = [(BYTES, 1), ("FP64", classes)] if classes else [("FP64", 1)]
    return {
        "name": served.name,
        "versions": [str(served.version)],
        "platform": f"linkfit_{model.algorithm}",
        "inputs": [
            {"name": column.name, "datatype": BYTES if isinstance(column, Categorical) else "FP64", "shape": [-1, 1]}
            for column in model.inputs()
        ],
        "outputs": [
            {"name": name, "datatype": datatype, "shape": [-1, width]}
            for name, (datatype, width) in zip(output_names(model), outputs, strict=True)
        ],
    }


def infer(
    scoring: Scoring, served: Served, inputs: Sequence[Input], wanted: Sequence[str], parameters: Mapping[str, Any]
) -> Inferred:
    """The parameters "omit_offset", "reject_unseen" and "reasons" mean what they do in linkfit.v1.Scorer."""
    data = {tensor.name: _column(tensor, scoring) for tensor in inputs}
    if len(data) < len(inputs):
        raise DataError("Two of the inputs have the same name.")
    omit_offset = parameters.get("omit_offset", False)
    reject_unseen = parameters.get("reject_unseen", False)
    if not (isinstance(omit_offset, bool) and isinstance(reject_unseen, bool)):
        raise DataError('The parameters "omit_offset" and "reject_unseen" must be booleans.')
    reasons = parameters.get("reasons", 0)
    if type(reasons) is not int:
        raise DataError('The parameter "reasons" must be a whole number.')
    scores = scoring.score(served, data, row_count(data), ScoreOptions(not omit_offset, reject_unseen, reasons=reasons))
    arrays: list[Any] = [scores.predict[:, None], scores.probabilities]
    outputs = dict(zip(output_names(served.model), arrays, strict=False))
    outputs |= {name: columns[:, None] for name, columns in scores.reasons.items()}
    for name in set(wanted) - outputs.keys():
        raise DataError(f"The model has no output {quote(name)}. {suggestion(name, outputs)}")
    findings: dict[str, int | str] = {
        "out_of_range": scores.out_of_range,
        "invalid_values": sum(scores.invalid.values()),
        "unmatched_numbers": sum(scores.unmatched.values()),
        "warning": " ".join(scores.warnings),
    }
    names = dict.fromkeys(wanted) or outputs
    return Inferred(
        [Output(name, outputs[name]) for name in names], {name: found for name, found in findings.items() if found}
    )


def _column(tensor: Input, scoring: Scoring) -> Values:
    """Check a tensor's datatype and shape, and decode its values."""
    name, datatype, shape, data = tensor
    if datatype != BYTES and datatype not in DTYPES:
        datatypes = [BYTES, *DTYPES]
        choices = listing(datatypes, len(datatypes))
        raise DataError(f"Input {quote(name)} has the datatype {quote(datatype)}. Use one of {choices}.")
    if not 1 <= len(shape) <= 2 or shape[0] < 0 or math.prod(shape[1:]) != 1:
        raise DataError(f"Input {quote(name)} has the shape {quote(list(shape))}, but must be [rows] or [rows, 1].")
    scoring.check_rows(shape[0])
    values: Any = data
    if isinstance(data, bytes) and datatype == BYTES:
        values = _texts(data, shape[0])
    elif isinstance(data, bytes):
        has_whole_values = len(data) % np.dtype(DTYPES[datatype]).itemsize == 0
        values = np.frombuffer(data, DTYPES[datatype]) if has_whole_values else None
    elif datatype != BYTES:
        values = _numbers(name, datatype, data)
    if values is None or len(values) != shape[0]:
        raise DataError(f"Input {quote(name)} does not hold the {shape[0]:,} values that its shape says.")
    return values


def _numbers(name: str, datatype: str, items: Sequence[Any]) -> Array:
    """JSON's null is a missing value. An integer tensor that holds one, or a float, is read as doubles."""
    try:
        types = set(map(type, items))
        if not types <= {int, float, bool, type(None)}:
            raise ValueError
        fits_datatype = datatype.startswith("FP") or not types & {float, type(None)}
        with np.errstate(over="ignore"):
            return np.array(items, DTYPES[datatype] if fits_datatype else np.float64)
    except (ValueError, OverflowError):
        raise DataError(f"Input {quote(name)} has a value that is not {datatype}.") from None


def _texts(raw: bytes, count: int) -> Values | None:
    """Decode texts that each follow their length. Return None if the lengths do not add up to the bytes."""
    if count >= _FEWEST_FOR_ARRAYS and (coded := short_texts(raw, count)):
        return coded
    texts: list[bytes] = []
    position = 0
    while position + 4 <= len(raw) and len(texts) < count:
        start = position + 4
        position = start + _LENGTH.unpack_from(raw, position)[0]
        texts.append(raw[start:position])
    return texts if position == len(raw) else None
