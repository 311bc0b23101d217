"""Rows from anywhere, held as shards of typed columns."""

from collections.abc import Collection, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, filterfalse
from typing import Any

from linkfit.data.chunk import Chunk, Piece, ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.convert import convert
from linkfit.data.decision import Decision, decide
from linkfit.data.evidence import Reading, gather
from linkfit.data.formats.base import Table
from linkfit.data.formats.detect import is_dask, tables_of
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.parts import all_names, readers_of
from linkfit.data.formats.row_names import is_leftover
from linkfit.data.markers import markers_of
from linkfit.data.notation import common_style
from linkfit.data.options import ReadOptions
from linkfit.data.unlabelled_totals import warn_of_sums
from linkfit.engine.executors.base import Executor, Shards
from linkfit.engine.executors.cluster import DaskExecutor
from linkfit.engine.executors.local import LocalExecutor
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.engine.executors.threads import available_threads
from linkfit.limits import machine_memory
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import find_column, listing

_BYTES_PER_VALUE = 12  # A value is held as it was read, and again where encoding makes a copy.
_SURELY_FITS = 64 << 20  # Up to so many bytes, the machine's memory is not even looked up.
_MOST_SHARE_OF_MACHINE = 0.25  # Larger files are streamed, which leaves room for the fit and for other programs.
_MOST_SHARE_OF_LIMIT = 0.5  # A `memory_limit` is for the fit alone, so the rows may take more of it.


@dataclass(frozen=True)
class Frame:
    """Holds the converted rows of a source, with the way that each column was read."""

    chunks: Shards[Chunk]
    readings: dict[str, Reading]
    sparse_names: tuple[str, ...]
    rows: int
    guessed: frozenset[str] = frozenset()  # A model could read the text of these columns otherwise.
    # These words, such as NA, were read as missing, but a model could know them as levels of their column.
    missing_words: Mapping[str, frozenset[str]] = field(default_factory=dict)


class Source:
    """A path, folder, glob or in-memory table, with the options for reading it. Only its header has been read."""

    def __init__(
        self,
        data: Any,
        options: ReadOptions | None = None,
        expected: Collection[str] = (),
        trained: Conventions | None = None,
    ) -> None:
        """Open the data. The names in `expected` will be asked for, which helps to find the header.

        `trained` holds the conventions of a model's training data, which decide what these rows leave open.
        """
        self._trained = trained or Conventions.of({})
        self._learned = Conventions.of({})
        self._training: Source | None = None
        self.options = options = _with_markers(options or ReadOptions.of({}), self._trained)
        self._dask_frame = data if is_dask(data) else None
        named = [*expected, *options.categorical, *options.numeric, *options.levels, *(options.columns or ())]
        stored = data if self._dask_frame is None else data._meta
        self.tables = tables_of(stored, options, named, self._trained.encoding)
        if options.skip_footer and (typed := [table.label for table in self.tables if not table.has_footer]):
            raise ParameterError(f"skip_footer is for text files and workbooks. Remove the rows from {typed[0]}.")
        self._all_names = all_names(self.tables)
        self.row_names = self.tables[0].row_names
        self.names = self._offered_names(named)
        self._name_lookup = dict.fromkeys(self.names)
        self._last_hold: tuple[object, Frame] | None = None

    def _offered_names(self, named: Collection[str]) -> list[str]:
        """Return the columns that the `columns` option lists, or else all but the leftovers of saved indexes."""
        names = self._all_names
        if self.options.columns is not None:
            return list(dict.fromkeys(find_column(name, names) for name in self.options.columns))
        if self.row_names and not self.tables[0].in_memory:  # Each trip through pandas has added another index.
            return [name for name in names if name in (self.row_names, *named) or not is_leftover(name)]
        return names

    @staticmethod
    def of(
        data: Any,
        options: ReadOptions | None = None,
        expected: Collection[str] = (),
        trained: Conventions | None = None,
    ) -> "Source":
        if not isinstance(data, Source):
            return Source(data, options, expected, trained)
        return data if trained is None else data.with_conventions(trained)

    @staticmethod
    def for_validation(data: Any, training: "Source", options: ReadOptions, expected: Collection[str]) -> "Source":
        """Open rows to be read as `training` is, once it has been held. `options` are those of the training data."""
        if isinstance(data, Source) and data._training is training:
            return data
        source = copy(Source.of(data, options.for_validation(), expected, training.conventions))
        source._training = training
        return source

    @property
    def conventions(self) -> Conventions:
        """Tell how this source is written, by its options and by the columns that have been held."""
        given = Conventions.stored({name: getattr(self.options, name) for name in Conventions.of_options})
        return self._trained.updated(self._learned).updated(given)

    def with_conventions(self, trained: Conventions) -> "Source":
        """Return the same rows, to be read by a model's conventions."""
        trained = self._trained.updated(trained)
        if trained == self._trained:
            return self
        other = copy(self)
        other._trained = trained
        other.options = _with_markers(self.options, trained)
        other._last_hold = None
        return other

    def declaring(self, categorical: Collection[str]) -> "Source":
        """Return the same rows, with more columns read as categorical."""
        if set(categorical) <= set(self.options.categorical):
            return self
        other = copy(self)
        other.options = self.options.changed(categorical=[*self.options.categorical, *categorical])
        other._last_hold = None
        return other

    def find(self, column: str | int) -> str:
        """Find a column by its name, or by its position from 0."""
        if isinstance(column, str) or str(column) in self._name_lookup:
            return find_column(str(column), self._name_lookup)
        if not -len(self.names) <= column < len(self.names):
            raise DataError(f"There is no column at position {column}; there are {len(self.names)} columns.")
        return self.names[column]

    def executor(
        self, columns: int, threads: int | None = None, memory_limit: int | None = None, client: Any = None
    ) -> Executor:
        """Choose where to hold so many of the columns: on a cluster if there is one, on disk if they are too large."""
        if client is not None:
            return DaskExecutor(client)
        threads = threads or available_threads()
        return StreamedExecutor(threads) if self._must_stream(columns, memory_limit) else LocalExecutor(threads)

    def _must_stream(self, columns: int, memory_limit: int | None) -> bool:
        if self._dask_frame is not None:
            return True
        size = sum(_BYTES_PER_VALUE * table.cell_count * columns / max(len(table.names), 1) for table in self.tables)
        if memory_limit is not None:
            return size > _MOST_SHARE_OF_LIMIT * memory_limit
        on_disk = not all(table.in_memory for table in self.tables)
        return on_disk and size > _SURELY_FITS and size > _MOST_SHARE_OF_MACHINE * machine_memory()

    def hold(self, wanted: Mapping[str, ReadAs], executor: Executor, keep_sparse: Collection[str] = ()) -> Frame:
        """Read the wanted columns, by their names here, and decide the type of each on all rows."""
        request = dict(wanted), executor, frozenset(keep_sparse)
        if self._last_hold is None or self._last_hold[0] != request:  # The models of a grid search ask for the same.
            self._last_hold = request, self._hold(*request)
        return self._last_hold[1]

    def _hold(self, wanted: Mapping[str, ReadAs], executor: Executor, keep_sparse: Collection[str]) -> Frame:
        """Parse the cells, decide how each column is read, and convert the cells accordingly."""
        level_orders = {find_column(name, self._all_names): order for name, order in self.options.levels.items()}
        asked = self._with_declarations(wanted, level_orders)
        tables = self._densified([name for name in asked if name not in keep_sparse])
        sparse_names = tuple(name for name in tables[0].sparse_names if name in asked)
        chunks, rows = _number_rows(self._raw_chunks(tables, asked, executor), tables)

        decision = self._decide(chunks, tables, asked, set(sparse_names))
        self._learned = self._learned.updated(decision.conventions)
        readings = _with_level_orders(decision.readings, level_orders)

        chunks = chunks.map(partial(convert, readings=readings))
        if len(tables) == 1 and tables[0].may_hold_total:
            numeric = [name for name in readings if readings[name].kind == "numeric" and name != self.row_names]
            warn_of_sums(chunks, numeric, rows, tables[0].label)
        return Frame(chunks, readings, sparse_names, rows, decision.guessed, decision.missing_words)

    def _decide(
        self, chunks: Shards[Chunk], tables: list[Table], asked: dict[str, ReadAs], sparse_names: set[str]
    ) -> Decision:
        """Gather evidence from every chunk, and decide from it how each dense column is read."""
        is_uniform = self._dask_frame is None and len(tables) == 1 and isinstance(tables[0], ColumnTable)
        markers = markers_of(frozenset(self.options.missing))
        evidence = chunks.sum(partial(gather, wanted=asked, markers=markers, is_uniform=is_uniform))
        dense_columns = {name: asked[name] for name in filterfalse(sparse_names.__contains__, asked)}
        style = common_style([table.style for table in tables])
        trained = self._trained.updated(self._training.conventions) if self._training else self._trained
        return decide(evidence, dense_columns, self.options, style, trained)

    def _with_declarations(self, wanted: Mapping[str, ReadAs], orders: Mapping[str, list[Any]]) -> dict[str, ReadAs]:
        """Add to the wanted columns the kinds and the levels that the format and the options declare."""
        names = self._all_names
        declared = {name: ReadAs("categorical", frozenset(levels)) for name, levels in self.tables[0].factors.items()}
        declared |= {find_column(name, names): ReadAs("numeric") for name in self.options.numeric}
        declared |= {find_column(name, names): ReadAs("categorical") for name in self.options.categorical}
        declared |= {name: ReadAs("categorical", frozenset(map(level_name, order))) for name, order in orders.items()}
        asked = dict(wanted)
        for name, read_as in declared.items():
            if name in asked and asked[name].kind in ("auto", read_as.kind):
                asked[name] = ReadAs(read_as.kind, read_as.levels | asked[name].levels)
        return asked

    def _densified(self, names: list[str]) -> list[Table]:
        if len(self.tables) > 1:  # Files need not agree on which columns exist, so none stays sparse.
            names = self._all_names
        markers = markers_of(frozenset(self.options.missing), self.options.decimal or ".")
        return [
            table.densified([*names, *table.sparse_holding(markers)]) if isinstance(table, ColumnTable) else table
            for table in self.tables
        ]

    def _raw_chunks(self, tables: list[Table], asked: dict[str, ReadAs], executor: Executor) -> Shards[Chunk]:
        if isinstance(executor, LocalExecutor):
            tables = [table.read_by(executor.threads) if isinstance(table, ColumnTable) else table for table in tables]
        if self._dask_frame is None:
            return executor.hold(readers_of(tables, asked), _read)
        if isinstance(executor, DaskExecutor):
            return executor.hold_frame(self._dask_frame, partial(_partition_pieces, asked=asked), _read)
        partitions = self._dask_frame.to_delayed()

        def pieces() -> Iterator[Piece]:
            for partition in partitions:
                yield from _partition_pieces(partition.compute(), asked)

        return executor.hold([pieces], _read)


def _number_rows(chunks: Shards[Chunk], tables: list[Table]) -> tuple[Shards[Chunk], int]:
    """Return the chunks, each told where it starts in the source, and the number of rows. Warn of blank rows."""
    sizes = list(chunks.each(_size))
    counts = [count for count, _ in sizes]
    if blank_rows := sum(blank for _, blank in sizes):
        where = tables[0].label if len(tables) == 1 else "the files"
        warn(
            f"{blank_rows:,} row(s) without any value were left out of {where}, so the later rows have moved up. "
            "To keep such a row, write NA in one of its cells."
        )
    first_rows = [0, *accumulate(counts[:-1])]
    return chunks.map_with(_numbered, first_rows), sum(counts)


def _with_level_orders(readings: dict[str, Reading], orders: Mapping[str, list[Any]]) -> dict[str, Reading]:
    """Close each categorical column to the levels that the `levels` option lists for it."""
    closed = {
        name: readings[name]._replace(order=tuple(order), is_closed=True)
        for name, order in orders.items()
        if name in readings and readings[name].kind == "categorical"
    }
    return readings | closed


def _with_markers(options: ReadOptions, trained: Conventions) -> ReadOptions:
    """The markers of training always hold, since the model has them. So do its real levels, unless in `missing`."""
    if overruled := sorted(set(options.real_levels).intersection(trained.missing).difference(trained.real_levels)):
        warn(f"`real_levels` has no effect on {listing(overruled)}, which the model was trained to take for missing.")
    real = [text for text in trained.real_levels if text not in options.missing]
    if not (trained.missing or real):
        return options
    missing = [*options.missing, *trained.missing]
    return options.changed(missing=missing or None, real_levels=[*options.real_levels, *real])


def _partition_pieces(partition: Any, asked: dict[str, ReadAs]) -> list[Piece]:
    return [piece for reader in ColumnTable.of_pandas(partition).readers(asked) for piece in reader()]


def _read(piece: Piece) -> Chunk:
    return piece()


def _size(chunk: Chunk) -> tuple[int, int]:
    return chunk.count, chunk.blank_rows


def _numbered(chunk: Chunk, first_row: int) -> Chunk:
    return replace(chunk, first_row=first_row)
