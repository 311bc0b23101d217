"""Shards on disk. A shard's arrays are mapped into memory only while a thread works on it.

What stays in memory is the shard's skeleton: the same value, with a stand-in for each large array.
"""

import json
import mmap
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from linkfit.engine.executors.base import Shards, T, U, map_leaves
from linkfit.engine.executors.threads import in_order
from linkfit_scorer.atomic import write_error

_KEPT_IN_MEMORY = 1024  # An array of up to so many bytes, or a list of up to so many levels, is not worth writing.
_ALIGNMENT = 64  # Each array starts on a cache line.


class _Folder:
    """A temporary folder that goes when nothing refers to it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="linkfit-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class _Stored:
    """Stands in for an array, or for a long list of levels."""

    def __init__(self, folder: _Folder, path: Path, offset: int, array: Any, is_list: bool) -> None:
        self.folder = folder  # This reference keeps the folder from being removed.
        self.path = path
        self.offset = offset
        self.is_list = is_list
        self.dtype = array.dtype
        self.shape = array.shape


# This maps the id of a loaded value to the value and its stand-in. Holding the value keeps the id from being reused.
_OnDisk = dict[int, tuple[Any, _Stored]]


def _is_bulky(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes > _KEPT_IN_MEMORY and value.dtype != object
    return isinstance(value, list) and len(value) > _KEPT_IN_MEMORY and isinstance(value[0], str)


def _store(shard: Any, folder: _Folder, on_disk: _OnDisk) -> Any:
    """Write the shard's arrays to a file, and return its skeleton. What is on disk already is not written again."""

    def write(value: Any) -> _Stored:
        if id(value) in on_disk:
            _, stored = on_disk[id(value)]
            return stored
        is_list = isinstance(value, list)
        array = np.frombuffer(json.dumps(value).encode(), np.uint8) if is_list else np.ascontiguousarray(value)
        padding = -file.tell() % _ALIGNMENT
        file.write(bytes(padding))
        stored = _Stored(folder, Path(file.name), file.tell(), array, is_list)
        file.write(array.reshape(-1).view(np.uint8).data)
        return stored

    try:
        with tempfile.NamedTemporaryFile(dir=folder.path, delete=False) as file:
            return map_leaves(shard, _is_bulky, write)
    except OSError as error:
        raise write_error(error, f"temporary shards to {folder.path.parent} (TMPDIR sets the folder)") from error


def _load(skeleton: Any) -> tuple[Any, _OnDisk]:
    """Return the shard of a skeleton, and where each of its arrays came from."""
    maps: dict[Path, mmap.mmap] = {}
    on_disk = {}

    def read(stored: _Stored) -> Any:
        if stored.path not in maps:
            with stored.path.open("rb") as file:
                maps[stored.path] = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        array: Any = np.ndarray(stored.shape, stored.dtype, maps[stored.path], stored.offset)
        value = json.loads(array.tobytes()) if stored.is_list else array
        on_disk[id(value)] = value, stored
        return value

    return map_leaves(skeleton, lambda value: isinstance(value, _Stored), read), on_disk


class StreamedShards(Shards[T]):
    def __init__(self, skeletons: Iterable[Any], threads: int) -> None:
        self._skeletons = list(skeletons)
        self._threads = threads

    def __len__(self) -> int:
        return len(self._skeletons)

    def each(self, function: Callable[[T], U]) -> Iterator[U]:
        def apply(skeleton: Any) -> U:
            shard, _ = _load(skeleton)
            return function(shard)

        return in_order(apply, self._skeletons, self._threads)

    def map_with(self, function: Callable[[T, Any], U], arguments: Sequence[Any]) -> Shards[U]:
        folder = _Folder()

        def convert(pair: tuple[Any, Any]) -> Any:
            skeleton, argument = pair
            shard, on_disk = _load(skeleton)
            return _store(function(shard, argument), folder, on_disk)

        pairs = zip(self._skeletons, arguments, strict=True)
        return StreamedShards(in_order(convert, pairs, self._threads), self._threads)


@dataclass(frozen=True)
class StreamedExecutor:
    threads: int = 1

    def hold(self, readers: Sequence[Callable[[], Iterable[T]]], prepare: Callable[[T], U]) -> Shards[U]:
        folder = _Folder()
        pieces = chain.from_iterable(read() for read in readers)
        skeletons = in_order(lambda piece: _store(prepare(piece), folder, {}), pieces, self.threads)
        return StreamedShards(skeletons, self.threads)
