"""Rows from anywhere, held as shards of typed columns."""

from collections.abc import Collection, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, filterfalse
from typing import Any

from linkfit.data.chunk import Chunk, Piece, Reader, Role
from linkfit.data.convert import convert
from linkfit.data.evidence import Reading, decide, gather
from linkfit.data.formats.base import Table
from linkfit.data.formats.detect import tables_of
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.options import ReadOptions
from linkfit.engine.executors.base import Executor, Shards
from linkfit.engine.executors.cluster import DaskExecutor
from linkfit.engine.executors.local import LocalExecutor
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.engine.executors.threads import available_threads
from linkfit.limits import machine_memory
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import find_column

_BYTES_PER_VALUE = 12  # as read, and again where encoding makes a copy
_SURELY_FITS = 64 << 20


@dataclass(frozen=True)
class Frame:
    chunks: Shards[Chunk]
    readings: dict[str, Reading]
    sparse_names: tuple[str, ...]
    rows: int


class Source:
    """A path, folder, glob or in-memory table, with the options for reading it. Only its header has been read."""

    def __init__(self, data: Any, options: ReadOptions | None = None, expected: Collection[str] = ()) -> None:
        self.options = options = options or ReadOptions.of({})
        self._dask_frame = data if hasattr(data, "to_delayed") and hasattr(data, "columns") else None
        named = [*expected, *options.categorical, *options.numeric, *options.levels, *(options.columns or ())]
        self.tables = tables_of(data if self._dask_frame is None else data._meta, options, named)
        self.names = self.tables[0].names
        if options.columns is not None:
            self.names = list(dict.fromkeys(find_column(name, self.names) for name in options.columns))
        self.row_names = self.tables[0].row_names
        self._known = dict.fromkeys(self.names)
        self._last: tuple[object, Frame] | None = None

    @staticmethod
    def of(data: Any, options: ReadOptions | None = None, expected: Collection[str] = ()) -> "Source":
        return data if isinstance(data, Source) else Source(data, options, expected)

    def declaring(self, categorical: Collection[str]) -> "Source":
        """With more columns read as categorical."""
        if set(categorical) <= set(self.options.categorical):
            return self
        other = copy(self)
        other.options, other._last = self.options.changed(categorical=[*self.options.categorical, *categorical]), None
        return other

    def find(self, column: str | int) -> str:
        """A column by its name, or by its position from 0."""
        if isinstance(column, str) or str(column) in self._known:
            return find_column(str(column), self._known)
        if not -len(self.names) <= column < len(self.names):
            raise DataError(f"There is no column at position {column}; there are {len(self.names)} columns.")
        return self.names[column]

    def executor(
        self, columns: int, threads: int | None = None, memory_limit: int | None = None, client: Any = None
    ) -> Executor:
        """Where to hold so many of the columns: on a cluster if there is one, on disk if they are too large."""
        if client is not None:
            return DaskExecutor(client)
        threads = threads or available_threads()
        size = sum(_BYTES_PER_VALUE * table.values * columns / max(len(table.names), 1) for table in self.tables)
        if memory_limit is not None:
            is_large = size > memory_limit / 2 or self._dask_frame is not None
        else:
            on_disk = not all(table.in_memory for table in self.tables)
            is_large = self._dask_frame is not None or (on_disk and size > _SURELY_FITS and size > machine_memory() / 4)
        return StreamedExecutor(threads) if is_large else LocalExecutor(threads)

    def hold(self, wanted: Mapping[str, Role], executor: Executor, keep_sparse: Collection[str] = ()) -> Frame:
        """The wanted columns, by their names here, each with its type decided on all rows."""
        asked = dict(wanted), executor, frozenset(keep_sparse)
        if self._last is None or self._last[0] != asked:  # the models of a grid search ask for the same
            self._last = asked, self._hold(*asked)
        return self._last[1]

    def _hold(self, wanted: Mapping[str, Role], executor: Executor, keep_sparse: Collection[str]) -> Frame:
        roles, orders = self._roles(wanted)
        tables = self._densified([name for name in roles if name not in keep_sparse])
        sparse = tuple(name for name in tables[0].sparse_names if name in roles)
        dense = {name: roles[name] for name in filterfalse(set(sparse).__contains__, roles)}
        chunks = self._raw(tables, roles, executor)
        counts = list(chunks.each(_count))
        chunks = chunks.map_with(_numbered, [0, *accumulate(counts[:-1])])
        is_uniform = self._dask_frame is None and len(tables) == 1 and isinstance(tables[0], ColumnTable)
        missing = frozenset(self.options.missing)
        evidence = chunks.sum(partial(gather, roles=roles, missing=missing, is_uniform=is_uniform))
        marks = {table.decimal_mark for table in tables} - {None}
        mark = marks.pop() if len(marks) == 1 else None
        readings = decide(evidence, dense, self.options, mark)
        for name, reading in readings.items():
            if reading.kind == "categorical":
                order = orders.get(name, reading.order)
                decimal = self.options.decimal or mark or "."
                readings[name] = reading._replace(decimal=decimal, order=tuple(order), is_closed=name in orders)
        return Frame(chunks.map(partial(convert, readings=readings)), readings, sparse, sum(counts))

    def _roles(self, wanted: Mapping[str, Role]) -> tuple[dict[str, Role], dict[str, list[Any]]]:
        """With what the options and the format declare; and the declared orders of levels."""
        names = self.tables[0].names
        orders = {find_column(name, names): levels for name, levels in self.options.levels.items()}
        declared = {name: Role("categorical", frozenset(levels)) for name, levels in self.tables[0].factors.items()}
        declared |= {find_column(name, names): Role("numeric") for name in self.options.numeric}
        declared |= {find_column(name, names): Role("categorical") for name in self.options.categorical}
        declared |= {name: Role("categorical", frozenset(map(level_name, order))) for name, order in orders.items()}
        roles = dict(wanted)
        for name, role in declared.items():
            if name in roles and roles[name].kind in ("auto", role.kind):
                roles[name] = Role(role.kind, role.levels | roles[name].levels)
        return roles, orders

    def _densified(self, names: list[str]) -> list[Table]:
        if len(self.tables) > 1:  # files need not agree on which columns exist, so none stays sparse
            names = self.names
        return [table.densified(names) if isinstance(table, ColumnTable) else table for table in self.tables]

    def _raw(self, tables: list[Table], roles: dict[str, Role], executor: Executor) -> Shards[Chunk]:
        if self._dask_frame is None:
            return executor.hold([reader for table in tables for reader in _readers(table, roles)], _read)
        if isinstance(executor, DaskExecutor):
            return executor.hold_frame(self._dask_frame, partial(_partition_pieces, roles=roles), _read)
        parts = self._dask_frame.to_delayed()
        return executor.hold([lambda: (p for part in parts for p in _partition_pieces(part.compute(), roles))], _read)


def _readers(table: Table, roles: dict[str, Role]) -> list[Reader]:
    """The files of a folder may spell and order their columns differently."""
    available = dict.fromkeys(table.names)
    try:
        own = {find_column(name, available): name for name in roles}
    except DataError as error:
        raise DataError(f"In {table.label}: {error}") from None
    readers = table.readers({theirs: roles[ours] for theirs, ours in own.items()})
    is_same = all(theirs == ours for theirs, ours in own.items())
    return readers if is_same else [partial(_renaming, reader, own) for reader in readers]


def _renaming(reader: Reader, names: dict[str, str]) -> Iterator[Piece]:
    return (partial(_renamed, piece, names) for piece in reader())


def _renamed(piece: Piece, names: dict[str, str]) -> Chunk:
    chunk = piece()
    return replace(chunk, columns={names[name]: cells for name, cells in chunk.columns.items()})


def _partition_pieces(partition: Any, roles: dict[str, Role]) -> list[Piece]:
    return [piece for reader in ColumnTable.of_pandas(partition).readers(roles) for piece in reader()]


def _read(piece: Piece) -> Chunk:
    return piece()


def _count(chunk: Chunk) -> int:
    return chunk.count


def _numbered(chunk: Chunk, first_row: int) -> Chunk:
    return replace(chunk, first_row=first_row)
