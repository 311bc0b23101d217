"""`linkfit.read`: any source as a pandas frame."""

from typing import Any

import numpy as np
import pandas as pd

from linkfit.data.chunk import LARGEST_EXACT_INTEGER, Cells, ReadAs
from linkfit.data.convert import in_level_order
from linkfit.data.evidence import Reading
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.row_names import INDEX_ATTRIBUTE, is_unnamed
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.engine.executors.local import LocalExecutor
from linkfit.engine.executors.threads import available_threads
from linkfit.limits import check_memory
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Categorical, Coded

_BYTES_PER_VALUE = 16  # A value is held once in its chunk, and again in the joined column.
_GLANCED_ROWS = 99  # These are checked first, since a column of fractions usually shows one at once.


def read(source: Any, **options: Any) -> pd.DataFrame:
    """Read a file, a folder, a glob, or "-" for standard input. docs/parameters.md lists the options."""
    opened = Source(source, ReadOptions.of(options))
    values = sum(table.cell_count * len(opened.names) / max(len(table.names), 1) for table in opened.tables)
    way_out = "Give its path as the training frame, and it will be streamed."
    check_memory(_BYTES_PER_VALUE * values, "This table", way_out)
    wanted = dict.fromkeys(opened.names, ReadAs())
    frame = opened.hold(wanted, LocalExecutor(available_threads()), keep_sparse=wanted)
    chunks = list(frame.chunks.each(lambda chunk: chunk.columns))
    columns = {name: joined([chunk[name] for chunk in chunks], reading) for name, reading in frame.readings.items()}
    table = pd.DataFrame(columns, index=pd.RangeIndex(frame.rows), copy=False)
    first_table = opened.tables[0]
    if frame.sparse_names and isinstance(first_table, ColumnTable):
        table = pd.concat([table, _sparse_frame(first_table, set(frame.sparse_names))], axis=1)
    index = opened.row_names
    if index is None or index not in columns:
        return table
    if not is_unnamed(index):
        table.attrs[INDEX_ATTRIBUTE] = index
        return table
    return table if first_table.in_memory else table.set_index(index).rename_axis(None)


def _sparse_frame(table: ColumnTable, names: set[str]) -> pd.DataFrame:
    """Convert column by column, since pandas would take a float matrix's absent entries for missing rather than 0."""
    matrix = table.matrix.tocsc()
    arrays = {
        name: pd.arrays.SparseArray(matrix[:, [j]].toarray().ravel(), fill_value=0.0)
        for j, name in enumerate(table.sparse_names)
        if name in names
    }
    return pd.DataFrame(arrays)


def joined(parts: list[Cells], reading: Reading) -> Any:
    """Join the chunks of a column into one pandas array. Whole numbers become integers."""
    coded = [part for part in parts if isinstance(part, Coded)]
    if coded:
        levels = set().union(*(part.levels for part in coded), map(level_name, reading.order))
        column = Categorical("", tuple(in_level_order(levels, reading.order)))
        codes = np.concatenate([column.codes(part) for part in coded])
        return pd.Categorical.from_codes(codes, column.levels, ordered=bool(reading.order))
    values = np.concatenate(list(map(np.asarray, parts)))
    if values.dtype.kind != "f" or not len(values):
        return values
    is_whole = _are_whole(values[:_GLANCED_ROWS]) and _are_whole(values)
    return values.astype(np.int64) if is_whole and abs(values).max() <= LARGEST_EXACT_INTEGER else values


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())
