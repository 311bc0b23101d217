"""The seam between a fit and the place where its rows are."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Shards(ABC, Generic[T]):
    """An ordered collection of shards, which is used only by applying functions to them."""

    in_memory = False  # The shards are in the memory of this process.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def each(self, function: Callable[[T], U]) -> Iterator[U]:
        """Apply the function to every shard, and bring the results to the caller in shard order."""

    @abstractmethod
    def map_with(self, function: Callable[[T, Any], U], arguments: Sequence[Any]) -> "Shards[U]":
        """Make new shards, which stay where these are. Each shard gets its own argument."""

    def map(self, function: Callable[[T], U]) -> "Shards[U]":
        return self.map_with(lambda shard, _: function(shard), [None] * len(self))

    def sum(self, function: Callable[[T], U]) -> U:
        """Add up the function's results in a fixed order, so that the total does not depend on timing."""
        return reduce(combine, self.each(function))


class Executor(Protocol):
    def hold(self, readers: Sequence[Callable[[], Iterable[T]]], prepare: Callable[[T], U]) -> Shards[U]:
        """Run each reader, prepare each piece that it yields, and keep the results as shards."""


def combine(left: Any, right: Any) -> Any:
    """Add two sums: tuples and lists item by item, dicts key by key, and anything else with `+`. None adds nothing."""
    if left is None:
        return right
    if right is None:
        return left
    if isinstance(left, dict):
        return left | {key: combine(left[key], value) if key in left else value for key, value in right.items()}
    if isinstance(left, tuple | list):
        return _like(left, map(combine, left, right))
    return left + right


def map_leaves(value: Any, is_leaf: Callable[[Any], bool], function: Callable[[Any], Any]) -> Any:
    """Copy nested dataclasses, dicts, tuples and lists, with `function` applied to the leaves."""
    if is_leaf(value):
        return function(value)
    if isinstance(value, dict):
        return {key: map_leaves(item, is_leaf, function) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return _like(value, (map_leaves(item, is_leaf, function) for item in value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value)(**map_leaves(fields, is_leaf, function))
    return value


def _like(sequence: Any, items: Iterable[Any]) -> Any:
    """Put the items in a sequence of the same type, which may be a named tuple."""
    return sequence._make(items) if hasattr(sequence, "_make") else type(sequence)(items)
