"""Shards on Dask workers.

A partition is the list of shards that a run of readers gave. Every partition is the result of a task, never
scattered data, so that Dask can compute it again when a worker dies.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice, pairwise
from typing import Any

from linkfit.engine.executors.base import Shards, T, U, combine
from linkfit.engine.executors.threads import single_threaded_blas

_FAN_IN = 8  # One task adds up so many sums, which keeps the tree shallow without piling them on one worker.
_PARTITIONS_PER_THREAD = 2  # A thread that finishes early then has more to take on.
_MOST_READERS = 16  # A partition has no more, since it must fit a worker's memory and is lost as a whole.


class _Opaque:
    """Hides a value from Dask, which would otherwise search it for keys and walk its lists."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _read(reader: _Opaque, prepare: _Opaque, *inputs: Any) -> list[Any]:
    with single_threaded_blas():
        return [prepare.value(piece) for piece in reader.value(*inputs)]


def _chained(readers: Sequence[Callable[[], Iterable[T]]]) -> Iterator[T]:
    return (piece for read in readers for piece in read())


def _map(partition: list[Any], function: _Opaque, arguments: _Opaque) -> list[Any]:
    return list(map(function.value, partition, arguments.value))


def _each(partition: list[Any], function: _Opaque) -> list[Any]:
    return list(map(function.value, partition))


def _sum(partition: list[Any], function: _Opaque) -> Any:
    with single_threaded_blas():
        return reduce(combine, map(function.value, partition), None)


def _total(*sums: Any) -> Any:
    return reduce(combine, sums)


class DaskShards(Shards[T]):
    def __init__(self, client: Any, partitions: list[Any], sizes: list[int]) -> None:
        self._client = client
        self._partitions = partitions
        self._sizes = sizes  # Each partition has so many shards.

    def __len__(self) -> int:
        return sum(self._sizes)

    def each(self, function: Callable[[T], U]) -> Iterator[U]:
        futures = self._client.map(_each, self._partitions, function=_Opaque(function), pure=False)
        return (result for future in futures for result in future.result())

    def map_with(self, function: Callable[[T, Any], U], arguments: Sequence[Any]) -> Shards[U]:
        remaining = iter(arguments)
        mapped = []
        for partition, size in zip(self._partitions, self._sizes, strict=True):
            partition_arguments = _Opaque(list(islice(remaining, size)))
            mapped.append(self._client.submit(_map, partition, _Opaque(function), partition_arguments, pure=False))
        return DaskShards(self._client, mapped, self._sizes)

    def sum(self, function: Callable[[T], U]) -> U:
        """Add up as a tree on the workers, so that only one sum reaches the caller."""
        sums = self._client.map(_sum, self._partitions, function=_Opaque(function), pure=False)
        while len(sums) > 1:
            groups = (sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN))
            sums = [self._client.submit(_total, *group, pure=False) for group in groups]
        return sums[0].result()


@dataclass(frozen=True)
class DaskExecutor:
    client: Any

    @property
    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def hold(self, readers: Sequence[Callable[[], Iterable[T]]], prepare: Callable[[T], U]) -> Shards[U]:
        """Group the readers into few partitions, since every pass costs a task for each."""
        enough_for_threads = _PARTITIONS_PER_THREAD * self.threads
        enough_for_memory = math.ceil(len(readers) / _MOST_READERS)
        count = min(len(readers), max(enough_for_threads, enough_for_memory))
        cuts = [len(readers) * k // count for k in range(count + 1)]
        runs = [partial(_chained, readers[start:stop]) for start, stop in pairwise(cuts)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # An in-memory frame travels with its tasks.
            return self._as_shards([self._submit_read(run, prepare) for run in runs])

    def hold_frame(self, frame: Any, split: Callable[[Any], Iterable[T]], prepare: Callable[[T], U]) -> Shards[U]:
        """Hold the partitions of a Dask DataFrame, each split into shards on the worker that computes it."""
        parts = self.client.compute(frame.to_delayed())
        return self._as_shards([self._submit_read(split, prepare, part) for part in parts])

    def _submit_read(self, reader: Callable[..., Iterable[T]], prepare: Callable[[T], U], *inputs: Any) -> Any:
        return self.client.submit(_read, _Opaque(reader), _Opaque(prepare), *inputs, pure=False)

    def _as_shards(self, partitions: list[Any]) -> Shards[Any]:
        sizes = self.client.gather(self.client.map(len, partitions, pure=False))
        return DaskShards(self.client, partitions, sizes)
