"""`linkfit predict` scores a file chunk by chunk, and writes CSV or Parquet."""

from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, names, option_flags, values_of
from linkfit.cli.output import write_table
from linkfit.cli.places import Store, check_output
from linkfit.data.options import ReadOptions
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
@click.option("--interval", type=float, help="Add limits at this level, such as 0.95.")
@click.option(
    "--kind",
    type=click.Choice(["confidence", "prediction"]),
    default="confidence",
    help="Whether those limits are for the mean, or for a new response.",
)
@click.option(
    "--unseen", type=click.Choice(["warn", "ignore", "error"]), default="warn", help="What an unseen level causes."
)
@option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"])
@flags(Store)
def predict(
    store: Store, model: str, data: str, output: str | None, keep: tuple[str, ...], offset: bool,
    random: bool, interval: float | None, kind: str, unseen: str, **given: Any,
) -> None:  # fmt: skip
    """Score the rows of DATA with MODEL, in bounded memory.

    MODEL is a file or, with --registry or --server, NAME or NAME:VERSION.
    """
    from linkfit.estimators import predictions
    from linkfit.results.fixed_part import with_or_without_random
    from linkfit.results.sources import source_for

    check_output(output, [data, model])
    how = predictions.PredictOptions(offset, interval, unseen, kind)
    record = with_or_without_random(store.record(model), random)
    read_options = ReadOptions.of(values_of(given, ReadOptions))
    source = source_for(record, data, read_options)
    executor = source.executor(len(source.names), memory_limit=_MEMORY)
    parts = predictions.stream(record, source, executor, how, names(keep))
    is_parquet = output is not None and output.lower().endswith(".parquet")
    write_table(parts, output, "parquet" if is_parquet else "csv")
