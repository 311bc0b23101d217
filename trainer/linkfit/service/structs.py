"""Parameters to and from protobuf's Struct, which has only doubles for numbers."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.struct_pb2 import ListValue, Struct

from linkfit.options import plain
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote


def to_struct(values: Mapping[str, Any]) -> Struct:
    struct = Struct()
    for name, value in values.items():
        try:
            struct[name] = _exact(plain(value))
        except (ValueError, TypeError):
            raise ParameterError(
                f"{quote(name)} cannot be sent to a server. Give numbers, text, lists or dicts."
            ) from None
    return struct


def _exact(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _exact(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_exact, value))
    return str(value) if isinstance(value, int) and abs(value) > 2**53 else value


def from_struct(value: Any) -> Any:
    if isinstance(value, Struct):
        return {name: from_struct(item) for name, item in sorted(value.items())}
    if isinstance(value, ListValue):
        return list(map(from_struct, value.items()))
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53 else value
