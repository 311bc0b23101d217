"""A record as the training part of a model file: JSON, with its arrays beside it as tensors.

Only the classes listed here are ever built. Their names and fields are part of the file format, so a field may
be added, with a default, but never renamed or removed.
"""

import dataclasses
import json
from typing import Any

import numpy as np

from linkfit.design.design import Design
from linkfit.design.effects import Cells, Monomial, SparseColumns
from linkfit.design.orthogonal import OrthogonalDesign
from linkfit.design.rows import Roles
from linkfit.design.slots import Slots
from linkfit.design.smooths.effects import Spline, ThinPlate
from linkfit.evaluation.inference import Inference
from linkfit.evaluation.metrics import Metrics
from linkfit.evaluation.tally import Complexity
from linkfit.models.parameters import PARAMS
from linkfit.models.record import Path, RandomEffects, Record
from linkfit.models.scoring import production_model
from linkfit_proto import model_pb2 as pb
from linkfit_scorer.errors import ModelFileError
from linkfit_scorer.model import file
from linkfit_scorer.model.columns import Categorical, Numeric
from linkfit_scorer.model.messages import read_tensor, tensor_message
from linkfit_scorer.model.terms import Radial

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        Record, Design, Roles, Slots, Numeric, Categorical, Monomial, Cells, SparseColumns, Spline, ThinPlate, Radial,
        Metrics, Complexity, Inference, Path, RandomEffects, OrthogonalDesign,
    )
}  # fmt: skip


def to_bytes(record: Record) -> bytes:
    tensors: list[pb.Tensor] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            tensors.append(tensor_message(value))
            return {"$tensor": len(tensors) - 1}
        if type(value).__name__ in _CLASSES:
            fields = {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return {"$type": type(value).__name__, **fields}
        if isinstance(value, dict):  # wrapped, since the keys may be users' text
            return {"$dict": {str(key): encode(item) for key, item in value.items()}}
        if isinstance(value, tuple | list | np.ndarray):
            items = [item if type(item) is str else encode(item) for item in value]
            return {"$tuple": items} if isinstance(value, tuple) else items
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(encode(record), separators=(",", ":"), default=str)
    return file.to_bytes(production_model(record), pb.TrainingRecord(json=text, tensors=tensors))


def from_bytes(data: bytes, what: str = "The file") -> Record:
    model, training = file.from_bytes(data, what)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [item if type(item) is str else decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "$tensor" in value:
            return read_tensor(training.tensors[value["$tensor"]])
        if "$dict" in value:
            return {key: decode(item) for key, item in value["$dict"].items()}
        if "$tuple" in value:
            return tuple(decode(value["$tuple"]))
        kind = _CLASSES[value["$type"]]
        return kind(
            **{field.name: decode(value[field.name]) for field in dataclasses.fields(kind) if field.name in value}
        )

    try:
        record: Record = decode(json.loads(training.json))
        PARAMS[record.algorithm].of(record.given)
        if record.theta.shape != (len(record.design.names), record.family.predictors):
            raise ValueError("coefficients")
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError, NotImplementedError):
        raise ModelFileError(f"{what} scores, but its record of training is missing or not valid.") from None
    vars(record)["model"] = model  # predictions come from the very terms that production reads
    return record
