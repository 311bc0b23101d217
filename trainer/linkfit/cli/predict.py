"""`linkfit predict` scores a file chunk by chunk, and writes CSV or Parquet."""

import csv
import io
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from typing import Any, BinaryIO

import click

from linkfit.cli.flags import FlexibleCommand, names, option_flags, values_of
from linkfit.cli.places import Store, check_output
from linkfit.data.options import ReadOptions
from linkfit_exporters.spreadsheet import as_text
from linkfit_scorer.atomic import replacing
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.serving.settings import flags

_MEMORY = 256 << 20  # A file that needs more bytes than this is streamed through the disk.


@click.command(cls=FlexibleCommand)
@click.argument("model")
@click.argument("data")
@click.option("-o", "--output", metavar="FILE", help="CSV, or Parquet by its suffix. By default standard output.")
@click.option(
    "--keep", "--id", multiple=True, metavar="A,B", help="Columns to copy before the predictions, such as ids."
)
@click.option("--offset/--no-offset", default=True, help="Leave the offset out, for rates.")
@click.option("--random/--no-random", default=True, help="Leave out a mixed model's random effects.")
@click.option("--interval", type=float, help="Add confidence limits for the mean, such as 0.95.")
@click.option(
    "--unseen", type=click.Choice(["warn", "ignore", "error"]), default="warn", help="What an unseen level causes."
)
@option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"])
@flags(Store)
def predict(
    store: Store, model: str, data: str, output: str | None, keep: tuple[str, ...], offset: bool,
    random: bool, interval: float | None, unseen: str, **given: Any,
) -> None:  # fmt: skip
    """Score the rows of DATA with MODEL, in bounded memory.

    MODEL is a file or, with --registry or --server, NAME or NAME:VERSION.
    """
    from linkfit.estimators import predictions
    from linkfit.results.fixed_part import with_or_without_random
    from linkfit.results.sources import source_for

    check_output(output, [data, model])
    record = with_or_without_random(store.record(model), random)
    read_options = ReadOptions.of(values_of(given, ReadOptions))
    source = source_for(record, data, read_options)
    executor = source.executor(len(source.names), memory_limit=_MEMORY)
    parts = predictions.stream(
        record, source, executor, predictions.PredictOptions(offset, interval, unseen), names(keep)
    )
    is_parquet = output is not None and output.lower().endswith(".parquet")
    write = _write_parquet if is_parquet else _write_csv
    with replacing(output) if output else nullcontext(sys.stdout.buffer) as file:
        write(parts, file)
        file.flush()


def _write_csv(parts: Iterator[dict[str, Any]], file: BinaryIO) -> None:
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
    if column.dtype == object:
        safe = {label: as_text(label or "") for label in set(cells)}
        return [safe[label] for label in cells]
    return [cell if cell == cell else None for cell in cells]  # Only NaN differs from itself.


def _write_parquet(parts: Iterator[dict[str, Any]], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    from linkfit.data.formats.arrow import plain_table

    tables = map(plain_table, parts)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))
