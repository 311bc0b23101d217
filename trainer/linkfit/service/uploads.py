"""Whatever `linkfit.read` takes, as the one file that an upload carries."""

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linkfit.data.chunk import ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.folders import expand, partition_of
from linkfit.data.formats.row_names import UNNAMED
from linkfit.data.formats.signatures import binary_format
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import PlainFile
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import fold


@dataclass(frozen=True)
class Upload:
    file: PlainFile
    options: dict[str, Any]  # The server reads the file with these.
    conventions: Conventions


def has_value_labels(data: Any) -> bool:
    """Say whether the data is a file of Stata, SAS or SPSS, whose columns have both codes and labels."""
    path = _single_file(data)
    return path is not None and binary_format(PlainFile(path, str(path))) in ("stata", "sas", "spss")


def as_one_file(
    data: Any, options: ReadOptions, expected: Collection[str], trained: Conventions, model_roles: Mapping[str, ReadAs]
) -> Upload:
    """A single file goes as it is. Anything else is read here, and goes as Parquet with the conventions that it had.

    A column whose reading was a guess goes as text, so that a model on the server can still read it in its own way.
    With `model_roles`, the data is always read here, and those columns as that model wants them.
    """
    if not model_roles and (path := _single_file(data)):
        return Upload(PlainFile(path, str(path)), options.given(), trained)
    return _as_parquet(data, options, expected, trained, model_roles)


def _as_parquet(
    data: Any, options: ReadOptions, expected: Collection[str], trained: Conventions, model_roles: Mapping[str, ReadAs]
) -> Upload:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from linkfit.data.as_written import chunks_as_written
    from linkfit.data.formats.arrow import array_of
    from linkfit.data.formats.detect import is_pandas
    from linkfit.data.source import Source

    source = Source(data, options, expected, trained)
    has_unnamed_index = source.row_names == UNNAMED
    names = [name for name in source.names if not (has_unnamed_index and name == UNNAMED)]
    executor = source.executor(len(names))
    by_folded_name = {fold(name): role for name, role in model_roles.items()}
    roles = {name: by_folded_name.get(fold(name), ReadAs()) for name in names}
    held = source.hold(roles, executor)
    conventions = source.conventions
    file = PlainFile.holding([], "frame.parquet")
    kinds = {"categorical": pa.dictionary(pa.int32(), pa.string()), "date": pa.timestamp("us"), "numeric": pa.float64()}
    types = {name: kinds[held.readings[name].kind] for name in names}
    if is_pandas(data):
        types |= _number_types(held, [name for name in names if held.readings[name].kind == "numeric"])
    as_text = [name for name in names if name in held.guessed and not held.readings[name].order]
    types |= {name: pa.string() for name in as_text if held.readings[name].kind != "categorical"}
    chunks = chunks_as_written(source, roles, as_text, executor) if as_text else held.chunks
    schema = pa.schema(types, {"pandas": json.dumps({"index_columns": [source.row_names]})})
    with pq.ParquetWriter(file.path, schema) as writer:
        for table in chunks.each(lambda chunk: pa.table({name: array_of(chunk.columns[name]) for name in names})):
            writer.write_table(table.cast(schema, safe=False))
    orders = {name: list(map(level_name, reading.order)) for name, reading in held.readings.items() if reading.order}
    numbers_as_text = [name for name in as_text if held.readings[name].kind == "numeric"]
    return Upload(file, {"levels": orders, "numeric": numbers_as_text}, conventions)


def _number_types(held: Any, names: list[str]) -> dict[str, Any]:
    """A data frame's numbers keep their type where all chunks agree on it, so that long ids survive."""
    import pyarrow as pa

    dtypes_by_chunk = list(held.chunks.each(lambda chunk: [np.asarray(chunk.columns[name]).dtype for name in names]))
    dtypes_by_column = zip(*dtypes_by_chunk, strict=True)
    return {
        name: pa.from_numpy_dtype(np.result_type(*set(dtypes)))
        for name, dtypes in zip(names, dtypes_by_column, strict=True)
    }


def _single_file(data: Any) -> Path | None:
    """Return the path if the data is one file. A file in a partition's folder is not, as its path holds a column."""
    if not isinstance(data, str | os.PathLike) or str(data) == "-":
        return None
    first, *others = expand(data)
    return first if first.is_file() and not others and not partition_of(first) else None
