"""Arrow tables, and the files that hold them: Parquet, Feather and Arrow streams."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkfit.data.chunk import (
    LARGEST_EXACT_INTEGER,
    SHARD_ROWS,
    Cells,
    Chunk,
    Factor,
    Piece,
    ReadAs,
    Reader,
    Text,
    reader_of,
    small_codes,
    spans,
)
from linkfit.data.formats.base import Table
from linkfit.data.formats.row_names import stored_index
from linkfit.data.unpack import PlainFile
from linkfit.limits import check_unpacked
from linkfit_scorer.errors import DataError, LinkfitError
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import distinct, quote

_MICROSECONDS_PER_DAY = 86_400e6
_NAT = np.iinfo(np.int64).min  # NumPy stores a missing date as this integer.
_SHARDS_PER_READER = 4  # Small row groups are read together until they fill so many shards.
_LONGEST_REASON = 200  # A message quotes at most so many characters of Arrow's error.


def cells_of(name: str, array: Any, is_declared: bool = True) -> Cells:
    """Convert an Arrow column. Numbers without nulls are not copied, and durations become days."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    arrow_type = array.type
    if pa.types.is_dictionary(arrow_type):
        return Factor(_codes(array), array.dictionary.to_pylist(), arrow_type.ordered)
    if pa.types.is_null(arrow_type):
        return np.full(len(array), np.nan)
    if pa.types.is_boolean(arrow_type):
        return Factor(_filled(array.cast(pa.int8()), -1), ["False", "True"])
    if pa.types.is_integer(arrow_type) and array.null_count:
        return _integers_with_nulls(name, array)
    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type):
        return _filled(array, np.nan)
    if pa.types.is_decimal(arrow_type):  # These go through text, since Arrow's direct cast does not round correctly.
        return _filled(array.cast(pa.string()).cast(pa.float64()), np.nan)
    if pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type):
        time_zone = getattr(arrow_type, "tz", None)
        microseconds = array.cast(pa.timestamp("us", time_zone), safe=False).cast(pa.int64())
        return _filled(microseconds, _NAT).view("datetime64[us]")
    if pa.types.is_duration(arrow_type):
        microseconds = array.cast(pa.duration("us"), safe=False).cast(pa.int64()).cast(pa.float64(), safe=False)
        return _filled(microseconds, np.nan) / _MICROSECONDS_PER_DAY
    try:
        strings = array if pa.types.is_string(arrow_type) else array.cast(pa.large_string())
        encoded = strings.dictionary_encode()
    except pa.ArrowException:
        raise DataError(f"Column {quote(name)} holds {arrow_type}, not numbers, dates or text. Leave it out.") from None
    return Text(_codes(encoded), encoded.dictionary.to_pylist(), is_declared)


def _integers_with_nulls(name: str, array: Any) -> Cells:
    """Return floats with NaN for null; or levels, if the integers are ids so large that floats would merge them."""
    values = _filled(array, 0)
    largest = max(int(values.max()), -int(values.min()))
    if largest > LARGEST_EXACT_INTEGER:
        return cells_of(name, array.dictionary_encode())
    return np.where(_is_valid(array), values, np.nan)


def array_of(cells: Cells) -> Any:
    if isinstance(cells, Coded):
        codes = pa.array(cells.codes.astype(np.int32), mask=cells.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(list(map(str, cells.levels)), pa.string()))
    return pa.array(cells, pa.string() if cells.dtype == object else None, from_pandas=True)


def _codes(array: Any) -> np.ndarray:
    indices = array.indices if pa.types.is_signed_integer(array.indices.type) else array.indices.cast(pa.int64())
    return small_codes(_filled(indices, -1), array.dictionary)


def _filled(array: Any, null: float) -> np.ndarray:
    """Return the values, with `null` in place of each null.

    They are taken from the buffers, because Arrow's conversions import pandas, which a command has no time for.
    """
    dtype = _numpy_type(array.type)
    if not len(array):
        return np.zeros(0, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    return np.where(_is_valid(array), values, np.array(null, dtype)) if array.null_count else values


def _numpy_type(arrow_type: Any) -> np.dtype[Any]:
    size = arrow_type.bit_width // 8
    if pa.types.is_floating(arrow_type):
        return np.dtype(f"f{size}")
    return np.dtype(f"i{size}" if pa.types.is_signed_integer(arrow_type) else f"u{size}")


def _is_valid(array: Any) -> np.ndarray:
    """Unpack Arrow's validity bitmap, which has a set bit for each value that is not null."""
    first_byte, skipped_bits = divmod(array.offset, 8)
    bitmap = np.frombuffer(array.buffers()[0], np.uint8)[first_byte:]
    bits = np.unpackbits(bitmap, count=skipped_bits + len(array), bitorder="little")
    return bits[skipped_bits:].view(bool)


def _chunk(batch: Any, names: Sequence[str]) -> Chunk:
    return Chunk({name: cells_of(name, batch.column(name)) for name in names}, batch.num_rows)


def _without_unnamed_index(names: Sequence[str]) -> list[str]:
    return [name for name in names if not name.startswith(("__index_level_", "__null_dask_index__"))]


class ArrowTable(Table):
    in_memory = True

    def __init__(self, table: Any) -> None:
        names = distinct(table.column_names)
        self._table = table.rename_columns(names)
        self.names = _without_unnamed_index(names)
        self.row_names = stored_index(table.schema.metadata, self.names)
        self.is_empty = not table.num_rows
        self.cell_count = table.num_rows * len(self.names)

    def readers(self, wanted: Mapping[str, ReadAs]) -> list[Reader]:
        names = list(wanted)
        table = self._table.select(names)
        runs = spans(self._table.num_rows, len(self.names))
        parts = [table.slice(run.start, run.stop - run.start) for run in runs]
        return [reader_of(partial(_chunk, part, names)) for part in parts]


@contextmanager
def _reporting_damage(label: str) -> Iterator[None]:
    try:
        yield
    except LinkfitError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        reason = str(error).splitlines()[0][:_LONGEST_REASON]
        raise DataError(f"{label} is truncated or damaged: {reason}") from None


def read_ipc(file: PlainFile) -> ArrowTable:
    with _reporting_damage(file.label):
        source = pa.memory_map(str(file.path))
        open_ipc = pa.ipc.open_file if file.head(6) == b"ARROW1" else pa.ipc.open_stream
        content = open_ipc(source).read_all()
        content.validate(full=True)
        table = ArrowTable(content)
    table.label = file.label
    table.in_memory = False
    return table


class ParquetTable(Table):
    def __init__(self, file: PlainFile) -> None:
        import pyarrow.parquet as pq

        self._file = file
        self.label = file.label
        with _reporting_damage(file.label), pq.ParquetFile(file.path) as parquet:
            schema = parquet.schema_arrow
            metadata = parquet.metadata
            groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
            self._group_rows = [group.num_rows for group in groups]
            unpacked_bytes = sum(group.total_byte_size for group in groups)
            self.names = _without_unnamed_index(schema.names)
        self.row_names = stored_index(schema.metadata, self.names)
        self.is_empty = not sum(self._group_rows)
        check_unpacked(unpacked_bytes, file.size, file.label)
        self.cell_count = sum(self._group_rows) * len(self.names)

    def readers(self, wanted: Mapping[str, ReadAs]) -> list[Reader]:
        return [
            partial(_parquet_pieces, self._file, run, list(wanted), sum(self._group_rows[group] for group in run))
            for run in self._runs_of_groups()
        ]

    def _runs_of_groups(self) -> list[list[int]]:
        runs: list[list[int]] = [[]]
        rows_in_run = 0
        for group, rows in enumerate(self._group_rows):
            if rows_in_run >= _SHARDS_PER_READER * SHARD_ROWS:
                runs.append([])
                rows_in_run = 0
            runs[-1].append(group)
            rows_in_run += rows
        return runs


def _parquet_pieces(file: PlainFile, groups: list[int], names: list[str], rows: int) -> Iterator[Piece]:
    """Yield these row groups in batches of a shard's size. The file's footer says that they have `rows` rows."""
    import pyarrow.parquet as pq

    with _reporting_damage(file.label), pq.ParquetFile(file.path, pre_buffer=False) as parquet:
        if not rows:
            yield partial(_chunk, parquet.schema_arrow.empty_table(), names)
            return
        first_span = next(spans(rows, len(parquet.schema_arrow)))
        batch_rows = first_span.stop + 1  # Later spans may have one row more.
        rows_read = 0
        for batch in parquet.iter_batches(batch_rows, groups, names, use_threads=False):
            batch.validate(full=True)
            rows_read += batch.num_rows
            yield partial(_chunk, batch, names)
        if rows_read != rows:
            raise ValueError("it does not hold the rows that its footer promises")


def plain_table(columns: Mapping[str, Cells]) -> Any:
    """Return an Arrow table with text for levels, so that every chunk has the same schema."""
    arrays = {}
    for name, cells in columns.items():
        array = array_of(cells)
        arrays[name] = array.cast(pa.string()) if pa.types.is_dictionary(array.type) else array
    return pa.table(arrays)
