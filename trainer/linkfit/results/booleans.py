"""Reads true and false as 1 and 0 where a fitted model needs numbers."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.source import Frame, Source
from linkfit.engine.executors.base import Executor
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Coded, Numeric


def hold_with_booleans(
    source: Source, wanted: Mapping[str, ReadAs], executor: Executor, sparse: Collection[str]
) -> Frame:
    """As `source.hold`, which refuses words among numbers. Only such a refusal costs a second look at the rows."""
    try:
        return source.hold(wanted, executor, sparse)
    except DataError:
        numeric = [name for name, read_as in wanted.items() if read_as.kind == "numeric" and name not in sparse]
        if not numeric:
            raise
        verbatim = source.hold(dict.fromkeys(numeric, ReadAs("verbatim")), executor).chunks
        booleans = sorted({name for names in verbatim.each(_columns_with_booleans) for name in names})
        if not booleans:
            raise
    frame = source.hold(dict(wanted) | dict.fromkeys(booleans, ReadAs("categorical")), executor, sparse)
    readings = frame.readings | {name: frame.readings[name]._replace(kind="numeric") for name in booleans}
    return replace(frame, chunks=frame.chunks.map(partial(_as_numbers, names=booleans)), readings=readings)


def _columns_with_booleans(chunk: Chunk) -> list[str]:
    return [
        name
        for name, cells in chunk.columns.items()
        if isinstance(cells, Coded) and any(str(level).strip().lower() in ("true", "false") for level in cells.levels)
    ]


def _as_numbers(chunk: Chunk, names: list[str]) -> Chunk:
    return chunk.having({name: Numeric(name).numbers(chunk.columns[name], chunk.first_row) for name in names})
