"""Writes a table that comes in parts: as aligned text, CSV, JSON or Parquet."""

import csv
import io
import json
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from linkfit_exporters.spreadsheet import as_text
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import listing, quote

Parts = Iterator[dict[str, Any]]


def write_table(parts: Parts, output: str | None, form: str | None) -> None:
    """Without a `form`, the output's suffix picks one. Without an `output`, it goes to standard output."""
    suffix = Path(output or "").suffix.lower().removeprefix(".")
    form = form or suffix or "txt"
    if form not in _WRITERS:
        raise ParameterError(f"Cannot write a table as {quote(suffix)}. Choose from {listing(_WRITERS)}.")
    write = _WRITERS[form]
    with replacing(output) if output else nullcontext(sys.stdout.buffer) as file:
        write(parts, file)
        file.flush()


def _write_text(parts: Parts, file: BinaryIO) -> None:
    from linkfit.report.formatting import text_table

    file.write(text_table(_joined(parts)).encode(errors="replace") + b"\n")


def _write_json(parts: Parts, file: BinaryIO) -> None:
    """It is an object with a list for each column."""
    from linkfit.report.summary import strict

    file.write(json.dumps(strict(_joined(parts)), indent=2, default=str).encode() + b"\n")


def _joined(parts: Parts) -> dict[str, Any]:
    first, *others = parts
    return {name: np.concatenate([first[name], *(part[name] for part in others)]) for name in first}


def _write_csv(parts: Parts, file: BinaryIO) -> None:
    for number, columns in enumerate(parts):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if number == 0:
            writer.writerow(map(as_text, columns))
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))
        file.write(text.getvalue().encode(errors="replace"))


def _cells(column: Any) -> list[Any]:
    """Missing values become empty cells, and text is escaped so that a spreadsheet cannot take it for a formula."""
    if isinstance(column, Coded):
        texts = [*(as_text(str(level)) for level in column.levels), ""]  # The code -1 picks the last.
        return [texts[code] for code in column.codes.tolist()]
    cells = column.tolist()
    if column.dtype.kind in "OU":
        safe = {label: as_text(label or "") for label in set(cells)}
        return [safe[label] for label in cells]
    return [cell if cell == cell else None for cell in cells]  # Only NaN differs from itself.


def _write_parquet(parts: Parts, file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    from linkfit.data.formats.arrow import plain_table

    tables = map(plain_table, parts)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


_WRITERS = {"txt": _write_text, "csv": _write_csv, "json": _write_json, "parquet": _write_parquet}
