"""What the commands that print a saved model's tables share."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from linkfit.cli.flags import option_flags, values_of
from linkfit.cli.output import write_table
from linkfit.cli.places import Store, check_output
from linkfit.data.options import ReadOptions
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


model_argument = click.argument("model")
data_argument = click.argument("data")
level_option = click.option("--level", default=0.95, help="The confidence level.")
reading_options = together(
    click.option("--memory-limit", metavar="SIZE", help="Stream the rows from disk if they need more, such as 2GB."),
    option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"]),
)
writing_options = together(
    click.option("--csv", "form", flag_value="csv", help="Print CSV instead of text."),
    click.option("--json", "form", flag_value="json", help="Print JSON instead of text."),
    click.option("-o", "--output", metavar="FILE", help="Its suffix picks the format: .txt, .csv, .json or .parquet."),
    flags(Store),
)


def table_of(
    store: Store, model: str, name: str, data: str | None, arguments: dict[str, Any], given: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    from linkfit.estimators.catalog import from_bytes
    from linkfit.estimators.named_tables import named_table

    check_output(given["output"], [model, data])
    options = values_of(given, ReadOptions) | {"memory_limit": given.get("memory_limit")}
    return named_table(from_bytes(store.read(model), quote(model)), name, data, arguments, options)


def write(parts: Iterator[dict[str, Any]], given: dict[str, Any]) -> None:
    write_table(parts, given["output"], given["form"])
