"""Which reader suits a file or an object.

An object's methods are looked up on its type, because a pandas frame answers any name with its column of that name.
"""

import codecs
import os
import re
from collections.abc import Collection, Mapping
from pathlib import PurePath
from typing import Any

from linkfit.data.encoding import as_utf8, without_ctrl_z
from linkfit.data.folders import partition_of
from linkfit.data.formats.base import Table
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.parts import PartitionedTable, of_one_table
from linkfit.data.formats.signatures import binary_format
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import PlainFile, is_stream, plain_files
from linkfit_scorer.errors import DataError

_TEXT_FORMATS = {
    "jsonl": re.compile(rb'\s*+(\[\s*+)?\{\s*+"'),
    "arff": re.compile(rb"(\s*+%[^\n]*+)*+\s*+@relation\b", re.IGNORECASE),
    "svmlight": re.compile(rb"(\s*+#[^\n]*+)*+(\s*+[-+.0-9eE]++)+[ \t]++(qid|[0-9]++):[-+.0-9eE]++(\s|$)"),
}
_BLANK_BYTES = 16  # A part without rows may still hold a byte-order mark and a line end.
_HEAD_BYTES = 64 << 10  # A text format shows within so many bytes, even below its opening comments.


def tables_of(
    data: Any, options: ReadOptions, expected: Collection[str], trained_encoding: str | None = None
) -> list[Table]:
    """Open one table for an object in memory, or one for each file that holds a part of the rows."""
    path_types = (str, os.PathLike, PlainFile)
    is_path_list = isinstance(data, list | tuple) and data and all(isinstance(item, path_types) for item in data)
    if is_pandas(data) or not (isinstance(data, path_types) or is_path_list or is_stream(data)):
        return [_of_object(data)]
    files = list(plain_files(data))
    files = [file for file in files if not _is_blank(file)] or files[:1]
    return of_one_table([_of_part(file, options, expected, trained_encoding) for file in files], expected)


def is_pandas(data: Any) -> bool:
    return _has(data, "iloc", "columns") and not is_dask(data)


def is_dask(data: Any) -> bool:
    return _has(data, "to_delayed", "columns")


def _has(data: Any, *attributes: str) -> bool:
    return all(hasattr(type(data), attribute) for attribute in attributes)


def _of_object(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if _has(data, "as_data_frame"):  # This is an H2O frame.
        data = data.as_data_frame()
    if is_pandas(data):
        return ColumnTable.of_pandas(data)
    if isinstance(data, Mapping) and not _has(data, "tocsr"):
        return ColumnTable({str(name): column for name, column in data.items()})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return ColumnTable({str(name): [row.get(name) for row in data] for name in names})
    if _has(data, "collect_schema", "collect"):  # This is a lazy frame of Polars.
        data = data.collect()
    if _has(data, "__arrow_c_stream__") and not _has(data, "iloc"):
        import pyarrow as pa

        from linkfit.data.formats.arrow import ArrowTable

        return ArrowTable(data if isinstance(data, pa.Table) else pa.RecordBatchReader.from_stream(data).read_all())
    if hasattr(data, "shape"):  # An array may keep this on the instance, and every frame has been dealt with.
        return ColumnTable.of_matrix(data)
    raise DataError(
        f"Cannot read rows from {type(data).__name__}. Give a path, a data frame, a dict of columns or a matrix."
    )


def _is_blank(file: PlainFile) -> bool:
    return file.size <= _BLANK_BYTES and not file.head(_BLANK_BYTES).removeprefix(codecs.BOM_UTF8).strip()


def _of_part(file: PlainFile, options: ReadOptions, expected: Collection[str], trained_encoding: str | None) -> Table:
    """A key=value folder above the place that was given is a column only if it is asked for."""
    table = _of_file(file, options, expected, trained_encoding)
    asked = {name: value for name, value in partition_of(PurePath(file.name)).items() if name in expected}
    partition = asked | file.partition
    return PartitionedTable(table, partition) if partition else table


def _of_file(file: PlainFile, options: ReadOptions, expected: Collection[str], trained_encoding: str | None) -> Table:
    """The formats are imported only here, since their libraries are slow to load and a frame needs none of them."""
    from linkfit.data.formats import arrow, delimited, svmlight, transcribed

    match file_format := options.format or binary_format(file):
        case "parquet":
            return arrow.ParquetTable(file)
        case "arrow":
            return arrow.read_ipc(file)
        case "excel":
            from linkfit.data.formats.excel import read_excel

            return read_excel(file, options, expected)
        case "stata" | "sas" | "spss":
            from linkfit.data.formats.statistical import StatisticalTable

            return StatisticalTable(file, file_format, options)
    file = without_ctrl_z(as_utf8(file, options.encoding, trained_encoding))
    match options.format or _text_format(file):
        case "jsonl":
            return transcribed.read_json(file, options, expected)
        case "arff":
            return transcribed.read_arff(file, options, expected)
        case "svmlight":
            return svmlight.read_svmlight(file, expected)
    return delimited.DelimitedTable(file, options, expected)


def _text_format(file: PlainFile) -> str:
    head = file.head(_HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
    return next((name for name, start in _TEXT_FORMATS.items() if start.match(head)), "csv")
