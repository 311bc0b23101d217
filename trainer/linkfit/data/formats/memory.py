"""Tables in the caller's memory: pandas frames, dicts of columns, and dense or sparse matrices."""

import numbers
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkfit.data.chunk import (
    LARGEST_EXACT_INTEGER,
    SHARD_ROWS,
    Cells,
    Chunk,
    Factor,
    ReadAs,
    Reader,
    Text,
    reader_of,
    spans,
)
from linkfit.data.formats.base import Table
from linkfit.data.formats.row_names import leftover_index, noted_index
from linkfit.data.markers import Markers
from linkfit.data.spelling import with_typed_suffix
from linkfit.engine.executors.threads import in_order
from linkfit.engine.shard import DenseRows, SparseRows
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import distinct, quote

_FEWEST_SPARSE_COLUMNS = 100  # Fewer are as well off dense, where they can take part in any term.


class ColumnTable(Table):
    """Named one-dimensional columns, and perhaps a matrix of more, which is SciPy's sparse one or a wide dense one."""

    in_memory = True

    def __init__(
        self,
        columns: Mapping[str, Any],
        rows: int | None = None,
        matrix: Any = None,
        sparse_names: tuple[str, ...] = (),
    ) -> None:
        self.columns = dict(columns)
        self.matrix = matrix
        self.sparse_names = sparse_names
        self.names = [*self.columns, *sparse_names]
        for name, column in self.columns.items():
            if isinstance(column, str) or not hasattr(column, "__len__"):
                self.columns[name] = column = [column]
            rows = len(column) if rows is None else rows
            if len(column) != rows:
                raise DataError(f"Column {quote(name)} has {len(column)} values, but there are {rows} rows.")
        self.rows = rows or 0
        self.threads = 1  # that reading may use
        self.cell_count = self.rows * len(self.columns)
        self.row_names = leftover_index(self.names)

    @staticmethod
    def of_pandas(frame: Any) -> "ColumnTable":
        names = distinct(map(str, np.asarray(frame.columns, object)))
        columns = dict(zip(names, _columns_of(frame), strict=True))
        sparse = tuple(name for name, column in columns.items() if getattr(column.dtype, "fill_value", None) == 0)
        if len(sparse) < _FEWEST_SPARSE_COLUMNS:
            table = ColumnTable(columns, len(frame))
        else:
            matrix = frame.set_axis(list(columns), axis=1)[list(sparse)].sparse.to_coo().tocsr()
            for name in sparse:
                del columns[name]
            table = ColumnTable(columns, len(frame), matrix, sparse)
        table.row_names = noted_index(frame.attrs, table.names)
        return table

    @staticmethod
    def of_matrix(matrix: Any, stays_whole: bool = False) -> "ColumnTable":
        """Name the matrix's columns C1, C2 and so on, as H2O does."""
        if len(matrix.shape) != 2:
            raise DataError(f"A matrix of rows needs two dimensions, but this one has shape {matrix.shape}.")
        names = tuple([f"C{number}" for number in range(1, matrix.shape[1] + 1)])
        if stays_whole:
            return ColumnTable({}, len(matrix), matrix, names)
        if isinstance(matrix, np.ma.MaskedArray):
            return ColumnTable(dict(zip(names, matrix.T, strict=True)), matrix.shape[0])
        if hasattr(type(matrix), "tocsr"):
            return ColumnTable({}, matrix.shape[0], matrix.tocsr(), names)
        return ColumnTable(dict(zip(names, np.asarray(matrix).T, strict=True)), matrix.shape[0])

    def having(self, columns: Mapping[str, Any]) -> "ColumnTable":
        table = ColumnTable(self.columns | dict(columns), self.rows, self.matrix, self.sparse_names)
        table.row_names = self.row_names
        return table

    def read_by(self, threads: int) -> "ColumnTable":
        table = copy(self)
        table.threads = threads
        return table

    def densified(self, names: list[str]) -> "ColumnTable":
        """Return the table with these of its sparse columns held dense."""
        if set(names).isdisjoint(self.sparse_names):
            return self
        still_sparse = {name: j for j, name in enumerate(self.sparse_names)}
        dense = {}
        for name in names:
            if name in still_sparse:
                j = still_sparse.pop(name)
                dense[name] = self.matrix[:, [j]].toarray().ravel()
        matrix = self.matrix[:, list(still_sparse.values())]
        table = ColumnTable(self.columns | dense, self.rows, matrix, tuple(still_sparse))
        table.label = self.label
        table.absent_value = self.absent_value
        return table

    def sparse_holding(self, markers: Markers) -> list[str]:
        """Name the sparse columns that hold a marker. They must be held dense, since a sparse one cannot have a gap."""
        if not (self.sparse_names and markers.numbers):
            return []
        if 0 in markers.numbers:
            return list(self.sparse_names)
        matrix = self.matrix.tocsr()
        is_marker = markers.matches_values(matrix.data)
        return [self.sparse_names[j] for j in np.unique(matrix.indices[is_marker])]

    def readers(self, wanted: Mapping[str, ReadAs]) -> list[Reader]:
        columns = self._cells_of([name for name in wanted if name in self.columns])
        matrix = self._matrix_of(wanted)
        matrix_width = 0 if matrix is None else matrix.size // max(self.rows, 1)  # A sparse one's size is its entries.
        readers = []
        for rows in spans(self.rows, len(self.columns), matrix_width):
            dense = {name: _part(cells, rows) for name, cells in columns.items()}
            piece = partial(Chunk, dense, rows.stop - rows.start, _sparse_rows(matrix, rows))
            readers.append(reader_of(piece))
        return readers

    def _cells_of(self, names: list[str]) -> dict[str, Cells]:
        """Arrow finds the distinct values of long text without holding Python's lock, so threads share that work."""
        texts = [name for name in names if _is_text(self.columns[name])] if self.rows > SHARD_ROWS else []
        found = in_order(lambda name: _cells(name, self.columns[name]), texts, self.threads if texts else 1)
        of_texts = dict(zip(texts, found, strict=True))
        return {name: of_texts[name] if name in of_texts else _cells(name, self.columns[name]) for name in names}

    def _matrix_of(self, wanted: Mapping[str, ReadAs]) -> Any:
        """Return the matrix's wanted columns as float64, with no needless copy. The caller's own never changes."""
        is_wanted = np.fromiter(map(wanted.__contains__, self.sparse_names), bool)
        if not is_wanted.any():
            return None
        matrix = (self.matrix if is_wanted.all() else self.matrix[:, is_wanted]).astype(np.float64, copy=False)
        if not isinstance(matrix, np.ndarray) and not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix


def _columns_of(frame: Any) -> list[Any]:
    """Take plain arrays where pandas will hand them over, since making a Series costs more than a small fit's pass."""
    arrays = frame._iter_column_arrays() if hasattr(frame, "_iter_column_arrays") else [None] * frame.shape[1]
    return [array if isinstance(array, np.ndarray) else frame.iloc[:, j] for j, array in enumerate(arrays)]


def _is_text(column: Any) -> bool:
    return getattr(getattr(column, "dtype", None), "storage", None) == "pyarrow"


def _part(cells: Cells, rows: slice) -> Cells:
    return replace(cells, codes=cells.codes[rows]) if isinstance(cells, Coded) else cells[rows]


def _sparse_rows(matrix: Any, rows: slice) -> SparseRows | DenseRows:
    if matrix is None:
        return SparseRows()
    if isinstance(matrix, np.ndarray):
        return DenseRows(matrix[rows])
    starts = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    entries = slice(starts[0], starts[-1])
    columns = np.require(matrix.indices[entries], np.int32, ["C", "W"]).view(np.uint32)
    return SparseRows(starts - starts[0], columns, np.require(matrix.data[entries], requirements=["C", "W"]))


def _cells(name: str, column: Any) -> Cells:
    """Convert a list, a NumPy array or a pandas column. Plain numbers and dates are not copied."""
    if isinstance(column, Coded):
        return column
    if isinstance(column, np.ma.MaskedArray):  # Its masked cells are missing.
        column = np.ma.filled(column, np.nan) if column.dtype.kind == "f" else column.tolist()
    dtype = getattr(column, "dtype", None)
    if hasattr(dtype, "categories"):
        values = getattr(column, "array", column)
        return Factor(values.codes, values.categories.tolist(), bool(values.ordered))
    if hasattr(dtype, "fill_value"):  # This is a sparse column of pandas.
        column = np.asarray(column)
    elif dtype is not None and not isinstance(dtype, np.dtype):  # It is nullable, backed by Arrow, or has a time zone.
        import pyarrow as pa

        from linkfit.data.formats.arrow import cells_of

        return cells_of(name, pa.array(column))
    values = np.asarray(column, None if dtype is not None else object)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise DataError(f"Column {quote(name)} must hold single values, such as text or real numbers.")
    if values.dtype.kind == "b":
        return Factor(values.view(np.int8), ["False", "True"])
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return values if values.dtype.kind in "fiuM" else _objects(name, values)


def _objects(name: str, values: np.ndarray) -> Cells:
    """Convert Python objects: to floats if all are numbers, to levels if those are huge ids, and else to text."""
    import pandas as pd

    try:
        codes, distinct_values = pd.factorize(values)
    except TypeError:
        raise DataError(f"Column {quote(name)} must hold single values, such as text or numbers.") from None
    levels = distinct_values.tolist()
    if all(map(_is_number, levels)):
        if any(isinstance(level, int) and abs(level) > LARGEST_EXACT_INTEGER for level in levels):
            return Factor(codes, levels)
        return Coded(codes, levels).mapped(np.array(levels, float), np.nan)
    if all(type(level) is str for level in levels):
        return Text(codes, levels, is_declared=True)
    return Text(codes, list(map(_as_text, levels)), is_declared=True, has_numbers=any(map(_is_number, levels)))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, bool | complex)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return with_typed_suffix(value) if _is_number(value) else str(value)
