"""Arrow tables, and the files that hold them: Parquet, Feather and Arrow streams."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkfit.data.chunk import SHARD_ROWS, Cells, Chunk, Factor, Piece, ReadAs, Reader, Text, small_codes, spans
from linkfit.data.formats.base import Table
from linkfit.data.formats.row_names import stored_index
from linkfit.data.unpack import Plain
from linkfit.limits import check_unpacked
from linkfit_scorer.errors import DataError, LinkfitError
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import distinct, quote


def cells_of(name: str, array: Any, is_declared: bool = True) -> Cells:
    """Numbers without nulls are not copied."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return Factor(_codes(array), array.dictionary.to_pylist(), kind.ordered)
    if types.is_null(kind):
        return np.full(len(array), np.nan)
    if types.is_boolean(kind):
        return Factor(_filled(array.cast(pa.int8()), -1), ["False", "True"])
    if types.is_integer(kind) and array.null_count:
        values = _filled(array, 0)
        is_exact = not len(values) or max(int(values.max()), -int(values.min())) <= 2**53
        if not is_exact:  # ids, which floats would merge
            return cells_of(name, array.dictionary_encode())
        return np.where(_is_valid(array), values, np.nan)
    if types.is_integer(kind) or types.is_floating(kind):
        return _filled(array, np.nan)
    if types.is_decimal(kind):  # through text, since Arrow's direct cast does not round correctly
        return _filled(array.cast(pa.string()).cast(pa.float64()), np.nan)
    if types.is_timestamp(kind) or types.is_date(kind):
        ticks = array.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False).cast(pa.int64())
        return _filled(ticks, np.iinfo(np.int64).min).view("datetime64[us]")
    if types.is_duration(kind):
        return (
            _filled(array.cast(pa.duration("us"), safe=False).cast(pa.int64()).cast(pa.float64(), safe=False), np.nan)
            / 86_400e6
        )
    try:
        encoded = (array if types.is_string(kind) else array.cast(pa.large_string())).dictionary_encode()
    except pa.ArrowException:
        raise DataError(f"Column {quote(name)} holds {kind}, not numbers, dates or text. Leave it out.") from None
    return Text(_codes(encoded), encoded.dictionary.to_pylist(), is_declared)


def array_of(cells: Cells) -> Any:
    if isinstance(cells, Coded):
        codes = pa.array(cells.codes.astype(np.int32), mask=cells.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(list(map(str, cells.levels)), pa.string()))
    return pa.array(cells, pa.string() if cells.dtype == object else None, from_pandas=True)


def _codes(array: Any) -> np.ndarray:
    indices = array.indices if pa.types.is_signed_integer(array.indices.type) else array.indices.cast(pa.int64())
    return small_codes(_filled(indices, -1), array.dictionary)


def _filled(array: Any, null: float) -> np.ndarray:
    """From the buffers, because Arrow's own conversions import pandas, which a command has no time for."""
    letter = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    dtype = np.dtype(f"{letter}{array.type.bit_width // 8}")
    if not len(array):
        return np.zeros(0, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    return np.where(_is_valid(array), values, np.array(null, dtype)) if array.null_count else values


def _is_valid(array: Any) -> np.ndarray:
    first, skip = divmod(array.offset, 8)
    bits = np.unpackbits(
        np.frombuffer(array.buffers()[0], np.uint8)[first:], count=skip + len(array), bitorder="little"
    )
    return bits[skip:].view(bool)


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
        self.values = table.num_rows * len(self.names)

    def readers(self, roles: Mapping[str, ReadAs]) -> list[Reader]:
        table = self._table.select(list(roles))
        parts = [
            table.slice(rows.start, rows.stop - rows.start) for rows in spans(self._table.num_rows, len(self.names))
        ]
        return [partial(list, [partial(_chunk, part, list(roles))]) for part in parts]


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except LinkfitError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{label} is truncated or damaged: {str(error).splitlines()[0][:200]}") from None


def read_ipc(file: Plain) -> ArrowTable:
    with _reading(file.label):
        source = pa.memory_map(str(file.path))
        is_file = file.head(6) == b"ARROW1"
        content = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source).read_all()
        content.validate(full=True)
        table = ArrowTable(content)
    table.label, table.in_memory = file.label, False
    return table


class ParquetTable(Table):
    def __init__(self, file: Plain) -> None:
        import pyarrow.parquet as pq

        self._file, self.label = file, file.label
        with _reading(file.label), pq.ParquetFile(file.path) as parquet:
            self._schema, groups = parquet.schema_arrow, parquet.metadata
            self._rows = [groups.row_group(k).num_rows for k in range(groups.num_row_groups)]
            unpacked = sum(groups.row_group(k).total_byte_size for k in range(groups.num_row_groups))
            self.names = _without_unnamed_index(self._schema.names)
        self.row_names = stored_index(self._schema.metadata, self.names)
        self.is_empty = not sum(self._rows)
        check_unpacked(unpacked, file.size, file.label)
        self.values = sum(self._rows) * len(self.names)

    def readers(self, roles: Mapping[str, ReadAs]) -> list[Reader]:
        runs: list[list[int]] = [[]]
        held = 0
        for group, rows in enumerate(self._rows):
            if held >= 4 * SHARD_ROWS:
                runs.append([])
                held = 0
            runs[-1].append(group)
            held += rows
        return [partial(_parquet_pieces, self._file, run, list(roles), sum(self._rows[k] for k in run)) for run in runs]


def _parquet_pieces(file: Plain, groups: list[int], names: list[str], rows: int) -> Iterator[Piece]:
    import pyarrow.parquet as pq

    with _reading(file.label), pq.ParquetFile(file.path, pre_buffer=False) as parquet:
        if not rows:
            yield partial(_chunk, parquet.schema_arrow.empty_table(), names)
            return
        size = next(spans(rows, len(parquet.schema_arrow))).stop + 1
        for batch in parquet.iter_batches(size, groups, names, use_threads=False):
            batch.validate(full=True)
            rows -= batch.num_rows
            yield partial(_chunk, batch, names)
        if rows:
            raise ValueError("it does not hold the rows that its footer promises")


def plain_table(columns: Mapping[str, Cells]) -> Any:
    """With text for levels, so that every chunk has the same schema."""
    arrays = {name: array_of(cells) for name, cells in columns.items()}
    return pa.table(
        {name: one.cast(pa.string()) if pa.types.is_dictionary(one.type) else one for name, one in arrays.items()}
    )
