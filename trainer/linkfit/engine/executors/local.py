"""Shards in this process's memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from linkfit.engine.executors.base import Shards, T, U
from linkfit.engine.executors.threads import in_order


class LocalShards(Shards[T]):
    in_memory = True

    def __init__(self, shards: Iterable[T], threads: int = 1) -> None:
        self.shards = list(shards)
        self.threads = min(threads, len(self.shards)) or 1

    def __len__(self) -> int:
        return len(self.shards)

    def each(self, function: Callable[[T], U]) -> Iterator[U]:
        return in_order(function, self.shards, self.threads)

    def map_with(self, function: Callable[[T, Any], U], arguments: Sequence[Any]) -> "LocalShards[U]":
        pairs = zip(self.shards, arguments, strict=True)
        return LocalShards(in_order(lambda pair: function(*pair), pairs, self.threads), self.threads)


@dataclass(frozen=True)
class LocalExecutor:
    threads: int = 1

    def hold(self, readers: Sequence[Callable[[], Iterable[T]]], prepare: Callable[[T], U]) -> Shards[U]:
        pieces = chain.from_iterable(read() for read in readers)
        return LocalShards(pieces, self.threads).map(prepare)
