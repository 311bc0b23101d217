"""A record as the training part of a model file: JSON, with its arrays beside it as tensors.

Only the kinds that `schema.py` lists are ever built. Formats 1 and 2 lay a record out alike.
"""

import base64
import json
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from linkfit.deferred import Deferred
from linkfit.parameters import PARAMS
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record
from linkfit.results.schema import CONVERSIONS, KINDS
from linkfit_proto import model_pb2 as pb
from linkfit_scorer.errors import InternalError, ModelFileError, ParameterError
from linkfit_scorer.model import file
from linkfit_scorer.model.consistency import check_derivation
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.model.messages import derivation_message, read_derivation, read_tensor, tensor_message

_BY_HOLDER = {kind.holder: kind for kind in KINDS}
_BY_TAG = {kind.tag: kind for kind in KINDS}
_MALFORMED = (
    DecodeError,
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    AttributeError,
    RecursionError,
    NotImplementedError,
)


def to_bytes(record: Record) -> bytes:
    tensors: list[pb.Tensor] = []
    text = json.dumps(_encoded(record, tensors), separators=(",", ":"), default=str)
    return file.to_bytes(record.model, pb.TrainingRecord(json=text, tensors=tensors))


def from_bytes(data: bytes, what: str = "The file") -> Record:
    model, training = file.from_bytes(data, what)
    try:
        record: Record = _decoded(json.loads(training.json), training.tensors)
        for fitted in record.parts or [record]:
            PARAMS[fitted.algorithm].of(fitted.given)
        if record.beta.shape != (len(record.design.names), record.family.predictors):
            raise ValueError("coefficients")
    except ParameterError as error:
        raise ModelFileError(f"{what} scores, but has a setting that this release lacks: {error}") from None
    except _MALFORMED:
        raise ModelFileError(f"{what} scores, but its record of training is missing or not valid.") from None
    return replace(record, stored_model=model)


def fixed_part_of_file(data: bytes, what: str = "The file") -> bytes:
    """Return the model file of a mixed model without its random effects."""
    return to_bytes(fixed_part(from_bytes(data, what)))


def _encoded(value: Any, tensors: list[pb.Tensor]) -> Any:
    """Return the value as JSON, and append its arrays to `tensors`."""
    value = value.items if isinstance(value, Deferred) else value
    if isinstance(value, np.ndarray) and value.dtype != object:
        tensors.append(tensor_message(value))
        return {"$tensor": len(tensors) - 1}
    if isinstance(value, Derivation):  # It has a message of its own, which the scoring part holds too.
        return {"$derivation": base64.b64encode(derivation_message(value).SerializeToString()).decode()}
    if kind := _BY_HOLDER.get(type(value)):
        values = {attribute: getattr(value, attribute) for attribute in kind.fields.values()}
        values = CONVERSIONS[kind.tag].stored(values) if kind.tag in CONVERSIONS else values
        fields = {stored: _encoded(values[attribute], tensors) for stored, attribute in kind.fields.items()}
        return {"$type": kind.tag, **fields}
    if is_dataclass(value):
        raise InternalError(f"The schema of a model file has no place for a {type(value).__name__}. Report this.")
    if isinstance(value, Mapping):  # It is wrapped, since its keys may be users' text.
        return {"$dict": {str(key): _encoded(item, tensors) for key, item in value.items()}}
    if isinstance(value, tuple | list | np.ndarray):
        items = [item if type(item) is str else _encoded(item, tensors) for item in value]
        return {"$tuple": items} if isinstance(value, tuple) else items
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, tensors: Sequence[pb.Tensor]) -> Any:
    if isinstance(value, list):
        return [item if type(item) is str else _decoded(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tensor" in value:
        return read_tensor(tensors[value["$tensor"]])
    if "$derivation" in value:
        derivation = read_derivation(pb.Derivation.FromString(base64.b64decode(value["$derivation"])))
        check_derivation(derivation)
        return derivation
    if "$dict" in value:
        return {key: _decoded(item, tensors) for key, item in value["$dict"].items()}
    if "$tuple" in value:
        return tuple(_decoded(value["$tuple"], tensors))
    kind = _BY_TAG[value["$type"]]
    present = {attribute: value[stored] for stored, attribute in kind.fields.items() if stored in value}
    values = {attribute: _decoded(item, tensors) for attribute, item in present.items()}
    return kind.holder(**CONVERSIONS[kind.tag].held(values) if kind.tag in CONVERSIONS else values)
