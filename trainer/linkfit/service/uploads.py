"""Whatever `linkfit.read` takes, as the one file that an upload carries."""

import os
from typing import Any

from linkfit.data.chunk import Role
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import Plain, expand
from linkfit_scorer.model.cells import level_name


def as_one_file(data: Any, options: dict[str, Any]) -> tuple[Plain, dict[str, Any]]:
    """And the options to read it with. A single file goes as it is; anything else is read here, and goes as Parquet."""
    reading = ReadOptions.of(options)
    if (
        isinstance(data, str | os.PathLike)
        and str(data) != "-"
        and len(paths := expand(data)) == 1
        and paths[0].is_file()
    ):
        return Plain(paths[0], str(paths[0])), reading.given()
    import pyarrow as pa
    import pyarrow.parquet as pq

    from linkfit.data.formats.arrow import array_of
    from linkfit.data.source import Source

    source = Source(data, reading)
    names = [name for name in source.names if name != source.row_names]
    held, file = (
        source.hold(dict.fromkeys(names, Role()), source.executor(len(names))),
        Plain.holding([], "frame.parquet"),
    )
    kinds = {"categorical": pa.dictionary(pa.int32(), pa.string()), "date": pa.timestamp("us"), "numeric": pa.float64()}
    schema = None
    for table in held.chunks.each(lambda chunk: pa.table({name: array_of(chunk.columns[name]) for name in names})):
        if schema is None:  # whole numbers stay whole, if every chunk has the same type, so that long ids survive
            is_uniform = len(source.tables) == 1 and source.tables[0].in_memory and hasattr(data, "iloc")
            schema = (
                table.schema if is_uniform else pa.schema({name: kinds[held.readings[name].kind] for name in names})
            )
            writer = pq.ParquetWriter(file.path, schema)
        writer.write_table(table.cast(schema, safe=False))
    writer.close()
    return file, {
        "levels": {name: list(map(level_name, one.order)) for name, one in held.readings.items() if one.order}
    }
