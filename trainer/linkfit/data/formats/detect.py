"""Which reader suits a file or an object."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

from linkfit.data.formats.base import Table
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import Plain, as_utf8, is_workbook, plain_files
from linkfit_scorer.errors import DataError

_TEXT_FORMATS = {
    "jsonl": re.compile(rb'\s*+(\[\s*+)?\{\s*+"'),
    "arff": re.compile(rb"(\s*+%[^\n]*+)*+\s*+@relation\b", re.IGNORECASE),
    "svmlight": re.compile(rb"(\s*+#[^\n]*+)*+(\s*+[-+.0-9eE]++)+[ \t]++(qid|[0-9]++):[-+.0-9eE]++(\s|$)"),
}


def tables_of(data: Any, options: ReadOptions, expected: Collection[str]) -> list[Table]:
    if isinstance(data, str | os.PathLike | Plain) or hasattr(data, "read"):
        return [_of_file(file, options, expected) for file in plain_files(data)]
    if isinstance(data, list | tuple) and data and all(isinstance(one, str | os.PathLike | Plain) for one in data):
        return [table for one in data for table in tables_of(one, options, expected)]
    return [_of_object(data)]


def _of_object(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    data = data.as_data_frame() if hasattr(data, "as_data_frame") else data
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return ColumnTable.of_pandas(data)
    if isinstance(data, Mapping) and not hasattr(data, "tocsr"):
        return ColumnTable({str(name): column for name, column in data.items()})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return ColumnTable({str(name): [row.get(name) for row in data] for name in names})
    data = data.collect() if hasattr(data, "collect_schema") and hasattr(data, "collect") else data
    if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "iloc"):
        import pyarrow as pa

        from linkfit.data.formats.arrow import ArrowTable

        return ArrowTable(data if isinstance(data, pa.Table) else pa.RecordBatchReader.from_stream(data).read_all())
    if hasattr(data, "shape"):
        return ColumnTable.of_matrix(data)
    raise DataError(
        f"Cannot read rows from {type(data).__name__}. Give a path, a data frame, a dict of columns or a matrix."
    )


def _of_file(file: Plain, options: ReadOptions, expected: Collection[str]) -> Table:
    from linkfit.data.formats import arrow, delimited, svmlight, transcribed

    match options.format or _binary_format(file):
        case "parquet":
            return arrow.ParquetTable(file)
        case "arrow":
            return arrow.read_ipc(file)
        case "excel":
            return transcribed.read_excel(file, options, expected)
    file = as_utf8(file, options.encoding)
    head = file.head(1 << 16).removeprefix(b"\xef\xbb\xbf")
    detected = next((name for name, start in _TEXT_FORMATS.items() if start.match(head)), "csv")
    match options.format or detected:
        case "jsonl":
            return transcribed.read_json(file, options, expected)
        case "arff":
            return transcribed.read_arff(file, options, expected)
        case "svmlight":
            return svmlight.read_svmlight(file, expected)
    return delimited.DelimitedTable(file, options, expected)


def _binary_format(file: Plain) -> str | None:
    head = file.head(8)
    if head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isprintable():
        return "parquet"
    if head.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return "arrow"
    return "excel" if is_workbook(file) else None
