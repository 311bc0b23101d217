"""`linkfit.read`: any source as a pandas frame."""

from typing import Any

import numpy as np
import pandas as pd

from linkfit.data.chunk import Cells, ReadAs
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


def read(source: Any, **options: Any) -> pd.DataFrame:
    """Read a file, a folder, a glob, or "-" for standard input. docs/parameters.md lists the options."""
    opened = Source(source, ReadOptions.of(options))
    values = sum(table.values * len(opened.names) / max(len(table.names), 1) for table in opened.tables)
    check_memory(16 * values, "This table", "Give its path as the training frame, and it will be streamed.")
    roles = dict.fromkeys(opened.names, ReadAs())
    frame = opened.hold(roles, LocalExecutor(available_threads()), keep_sparse=roles)
    chunks = list(frame.chunks.each(lambda chunk: chunk.columns))
    columns = {name: joined([chunk[name] for chunk in chunks], reading) for name, reading in frame.readings.items()}
    table = pd.DataFrame(columns, index=pd.RangeIndex(frame.rows), copy=False)
    if frame.sparse_names and isinstance(first := opened.tables[0], ColumnTable):
        matrix = first.matrix.tocsc()
        sparse = set(frame.sparse_names)
        # Column by column, since pandas would take a float matrix's absent entries for missing rather than 0.
        arrays = {
            name: pd.arrays.SparseArray(matrix[:, [j]].toarray().ravel(), fill_value=0.0)
            for j, name in enumerate(first.sparse_names)
            if name in sparse
        }
        table = pd.concat([table, pd.DataFrame(arrays)], axis=1)
    index = opened.row_names
    if index is None or index not in columns:
        return table
    if not is_unnamed(index):
        table.attrs[INDEX_ATTRIBUTE] = index
        return table
    return table if opened.tables[0].in_memory else table.set_index(index).rename_axis(None)


def joined(parts: list[Cells], reading: Reading) -> Any:
    """The chunks of a column as one pandas array. Whole numbers become integers."""
    coded = [part for part in parts if isinstance(part, Coded)]
    if coded:
        found = set().union(*(part.levels for part in coded), map(level_name, reading.order))
        column = Categorical("", tuple(in_level_order(found, reading.order)))
        codes = np.concatenate([column.codes(part) for part in coded])
        return pd.Categorical.from_codes(codes, column.levels, ordered=bool(reading.order))
    values = np.concatenate(list(map(np.asarray, parts)))
    is_whole = values.dtype.kind == "f" and len(values) and all((v == np.floor(v)).all() for v in (values[:99], values))
    return values.astype(np.int64) if is_whole and abs(values).max() <= 2**53 else values
