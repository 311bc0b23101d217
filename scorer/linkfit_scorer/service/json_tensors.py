"""The body of an HTTP inference: a JSON header, which the protocol's extension follows with binary tensors."""

import json
import math
from typing import Any, NamedTuple

from linkfit_scorer.errors import DataError
from linkfit_scorer.service import tensors
from linkfit_scorer.service.cache import Served
from linkfit_scorer.service.scoring import Scoring


class _Request(NamedTuple):
    id: str
    inputs: list[tensors.Input]
    parameters: dict[str, Any]
    binary_by_output: dict[str, Any]  # Each output that is asked for has its "binary_data", or None.


def infer(scoring: Scoring, served: Served, body: bytes, header_length: str | None) -> tuple[bytes, list[bytes]]:
    """Score a request's body. Return the reply's JSON, and the binary tensors that follow it."""
    try:
        request = _parse(body, header_length)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        message = 'The body must be JSON with "inputs", each with a "name", "datatype", "shape" and "data".'
        raise DataError(message) from None
    inferred = tensors.infer(scoring, served, request.inputs, list(request.binary_by_output), request.parameters)
    outputs = []
    binary = []
    for output in inferred.outputs:
        is_binary = request.binary_by_output.get(output.name)
        if is_binary is None:
            is_binary = request.parameters.get("binary_data_output")
        if is_binary:
            binary.append(output.raw())
            outputs.append(output.header | {"parameters": {"binary_data_size": len(binary[-1])}})
        else:
            outputs.append(output.header | {"data": _json_items(output)})
    reply: dict[str, Any] = {"model_name": served.name, "model_version": str(served.version), "id": request.id}
    if inferred.parameters:
        reply["parameters"] = inferred.parameters
    reply["outputs"] = outputs
    return json.dumps(reply).encode(), binary


def _parse(body: bytes, header_length: str | None) -> _Request:
    position = len(body) if header_length is None else int(header_length)
    header = json.loads(body[:position])
    inputs = []
    for tensor in header["inputs"]:
        size = _parameter(tensor, "binary_data_size")
        data: bytes | list[Any]
        if size is None:
            data = _flat(tensor["data"])
        else:
            data = body[position : position + size]
            position += size
        shape = list(map(int, tensor["shape"]))
        inputs.append(tensors.Input(str(tensor["name"]), str(tensor["datatype"]), shape, data))
    parameters = dict(header.get("parameters") or {})
    outputs = header.get("outputs") or ()
    binary_by_output = {str(output["name"]): _parameter(output, "binary_data") for output in outputs}
    return _Request(str(header.get("id", "")), inputs, parameters, binary_by_output)


def _parameter(tensor: dict[str, Any], name: str) -> Any:
    return (tensor.get("parameters") or {}).get(name)


def _flat(data: list[Any]) -> list[Any]:
    """A tensor of shape [rows, 1] may have each of its values in a list."""
    flat = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in data]
    if not isinstance(data, list) or {list, dict} & set(map(type, flat)):
        raise ValueError
    return flat


def _json_items(output: tensors.Output) -> list[Any]:
    """JSON has neither bytes nor NaN, so labels become text and a number that is not finite becomes null."""
    if output.has_labels:
        return [label.decode() for label in output.items()]
    return [number if math.isfinite(number) else None for number in output.items()]
