"""Parameters to and from protobuf's Struct, which has only doubles for numbers."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.struct_pb2 import ListValue, Struct

from linkfit.options import plain
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote

_LARGEST_EXACT_INTEGER = 2**53  # A double holds every integer up to this one.


def to_struct(values: Mapping[str, Any]) -> Struct:
    struct = Struct()
    for name, value in values.items():
        try:
            struct[name] = _large_integers_as_text(plain(value))
        except (ValueError, TypeError):
            message = f"{quote(name)} cannot be sent to a server. Give numbers, text, lists or dicts."
            raise ParameterError(message) from None
    return struct


def _large_integers_as_text(value: Any) -> Any:
    """An integer that a double would round, such as a long seed, travels as its digits."""
    if isinstance(value, dict):
        return {str(key): _large_integers_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_large_integers_as_text, value))
    return str(value) if isinstance(value, int) and abs(value) > _LARGEST_EXACT_INTEGER else value


def from_struct(value: Any) -> Any:
    """Whole numbers come back as integers."""
    if isinstance(value, Struct):
        return {name: from_struct(item) for name, item in sorted(value.items())}
    if isinstance(value, ListValue):
        return list(map(from_struct, value.items()))
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_EXACT_INTEGER
    return int(value) if is_whole else value
