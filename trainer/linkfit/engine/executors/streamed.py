"""Shards on disk. A shard's arrays are mapped into memory only while a thread works on it."""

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

_KEPT_IN_MEMORY = 1024  # bytes of an array, or items of a list of levels
_ALIGNMENT = 64


class _Folder:
    """A temporary folder that goes when nothing refers to it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="linkfit-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class _Stored:
    """Stands in for an array, or for a long list of levels."""

    def __init__(self, folder: _Folder, path: Path, offset: int, array: Any, is_list: bool) -> None:
        self.folder, self.path, self.offset, self.is_list = folder, path, offset, is_list
        self.dtype, self.shape = array.dtype, array.shape


def _is_bulky(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes > _KEPT_IN_MEMORY and value.dtype != object
    return isinstance(value, list) and len(value) > _KEPT_IN_MEMORY and isinstance(value[0], str)


def _store(shard: Any, folder: _Folder, known: dict[int, tuple[Any, _Stored]]) -> Any:
    """The shard with stand-ins for its arrays. One that is on disk already is not written again."""

    def write(value: Any) -> _Stored:
        if id(value) in known:
            return known[id(value)][1]
        is_list = isinstance(value, list)
        array = np.frombuffer(json.dumps(value).encode(), np.uint8) if is_list else np.ascontiguousarray(value)
        file.write(bytes(-file.tell() % _ALIGNMENT))
        stored = _Stored(folder, Path(file.name), file.tell(), array, is_list)
        file.write(array.reshape(-1).view(np.uint8).data)
        return stored

    try:
        with tempfile.NamedTemporaryFile(dir=folder.path, delete=False) as file:
            return map_leaves(shard, _is_bulky, write)
    except OSError as error:
        raise write_error(error, f"temporary shards to {folder.path.parent} (TMPDIR sets the folder)") from error


def _load(skeleton: Any) -> tuple[Any, dict[int, tuple[Any, _Stored]]]:
    """The shard, and where each of its arrays came from."""
    maps: dict[Path, mmap.mmap] = {}
    known = {}

    def read(stored: _Stored) -> Any:
        if stored.path not in maps:
            with stored.path.open("rb") as file:
                maps[stored.path] = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        array: Any = np.ndarray(stored.shape, stored.dtype, maps[stored.path], stored.offset)
        value = json.loads(array.tobytes()) if stored.is_list else array
        known[id(value)] = value, stored
        return value

    return map_leaves(skeleton, lambda value: isinstance(value, _Stored), read), known


class StreamedShards(Shards[T]):
    def __init__(self, skeletons: Iterable[Any], threads: int) -> None:
        self._skeletons = list(skeletons)
        self._threads = threads

    def __len__(self) -> int:
        return len(self._skeletons)

    def each(self, function: Callable[[T], U]) -> Iterator[U]:
        return in_order(lambda skeleton: function(_load(skeleton)[0]), self._skeletons, self._threads)

    def map_with(self, function: Callable[[T, Any], U], arguments: Sequence[Any]) -> Shards[U]:
        folder = _Folder()

        def convert(pair: tuple[Any, Any]) -> Any:
            shard, known = _load(pair[0])
            return _store(function(shard, pair[1]), folder, known)

        pairs = zip(self._skeletons, arguments, strict=True)
        return StreamedShards(in_order(convert, pairs, self._threads), self._threads)


@dataclass(frozen=True)
class StreamedExecutor:
    threads: int = 1

    def hold(self, readers: Sequence[Callable[[], Iterable[T]]], prepare: Callable[[T], U]) -> Shards[U]:
        folder, pieces = _Folder(), chain.from_iterable(read() for read in readers)
        stored = in_order(lambda piece: _store(prepare(piece), folder, {}), pieces, self.threads)
        return StreamedShards(stored, self.threads)
