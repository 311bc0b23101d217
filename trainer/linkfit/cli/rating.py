"""The commands of tariffs and scorecards. Each is the Python method or function of its name."""

from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, values_of
from linkfit.cli.places import Store, check_output
from linkfit.cli.tables import (
    data_argument,
    level_option,
    model_argument,
    reading_options,
    table_of,
    together,
    write,
    writing_options,
)
from linkfit.data.options import ReadOptions
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags

_new_model = click.option("-o", "--output", required=True, metavar="MODEL", help="The file to save the new model in.")
_groups = click.option("--groups", default=10, help="The number of groups of equal exposure.")
_response = click.option("--y", metavar="COLUMN", help="The response, which a combined model has none of.")


@click.command(cls=FlexibleCommand)
@together(model_argument, level_option)
@click.option("--base", type=click.Choice(["reference", "exposure"]), default="reference", help="The levels at 1.")
@writing_options
def relativities(store: Store, model: str, level: float, base: str, **given: Any) -> None:
    """Print MODEL's base rate, and each level's multiplier with its limits and its exposure."""
    write(table_of(store, model, "relativities", None, {"level": level, "base": base}, given), given)


@click.command(cls=FlexibleCommand)
@click.argument("models", nargs=-1, required=True)
@together(_new_model, flags(Store))
def combine(store: Store, models: tuple[str, ...], output: str) -> None:
    """Save the product of MODELS with the log link, such as one of frequency and one of severity."""
    from linkfit.estimators import rating

    check_output(output, models)
    rating.combine(*(_loaded(store, model) for model in models)).save(output)


@click.command("lift-table", cls=FlexibleCommand)
@together(model_argument, data_argument, _groups, _response, reading_options, writing_options)
def lift_table(store: Store, model: str, data: str, groups: int, y: str | None, **given: Any) -> None:
    """Print the actual and expected rates of DATA, in groups by MODEL's rate."""
    write(table_of(store, model, "lift_table", data, {"groups": groups, "y": y}, given), given)


@click.command("gini-index", cls=FlexibleCommand)
@together(model_argument, data_argument, _response, reading_options, writing_options)
def gini_index(store: Store, model: str, data: str, y: str | None, **given: Any) -> None:
    """Print how well MODEL's rate sorts the exposure of DATA."""
    write(table_of(store, model, "gini_index", data, {"y": y}, given), given)


@click.command("double-lift", cls=FlexibleCommand)
@together(click.argument("a"), click.argument("b"), data_argument, _groups, _response, reading_options, writing_options)
def double_lift(store: Store, a: str, b: str, data: str, groups: int, y: str | None, **given: Any) -> None:
    """Print the rates of the models A and B beside those of DATA, in groups by the ratio of A's to B's."""
    from linkfit.estimators import rating

    check_output(given["output"], [a, b, data])
    options = values_of(given, ReadOptions) | {"memory_limit": given["memory_limit"]}
    table = rating.double_lift(_loaded(store, a), _loaded(store, b), data, groups, y=y, **options)
    write(iter([{name: table[name].to_numpy() for name in table}]), given)


@click.command(cls=FlexibleCommand)
@model_argument
@click.option("--points", default=600.0, help="The score at the odds.")
@click.option("--odds", default=50.0, help="Of the first class, which is the good one.")
@click.option("--pdo", default=20.0, help="The points that double the odds.")
@click.option("--rounded", is_flag=True, help="Give each band whole points.")
@together(_new_model, flags(Store))
def scorecard(store: Store, model: str, output: str, **scale: Any) -> None:
    """Save a logistic MODEL as a model that predicts points."""
    check_output(output, [model])
    fitted = _loaded(store, model)
    if fitted.record.parts:
        raise UnsupportedError(f"scorecard needs a fitted model, which {quote(model)} is not.")
    fitted.scorecard(**scale).save(output)


@click.command(cls=FlexibleCommand)
@together(model_argument, writing_options)
def points(store: Store, model: str, **given: Any) -> None:
    """Print the table of MODEL, which is a scorecard."""
    write(table_of(store, model, "table", None, {}, given), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, data_argument)
@click.option("--top", default=4, help="The number of reasons.")
@together(reading_options, writing_options)
def reasons(store: Store, model: str, data: str, top: int, **given: Any) -> None:
    """Print the raw columns that cost each row of DATA most. Rows count from 1."""
    from linkfit.results.tables import with_row_numbers

    write(with_row_numbers(table_of(store, model, "reasons", data, {"top": top}, given)), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, data_argument, reading_options, writing_options)
def stability(store: Store, model: str, data: str, **given: Any) -> None:
    """Print how far each raw column of DATA, and the prediction, have moved from MODEL's training rows."""
    write(table_of(store, model, "stability", data, {}, given), given)


def _loaded(store: Store, model: str) -> Any:
    from linkfit.estimators.catalog import from_bytes

    return from_bytes(store.read(model), quote(model))
