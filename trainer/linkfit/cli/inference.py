"""The commands that print a saved model's tests and effects. Each is the Python method of its name."""

from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, from_json, names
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
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote

_offset = click.option("--offset/--no-offset", default=True, help="Leave the offset out, for rates.")
_grid = together(
    click.argument("column"),
    click.option("--by", multiple=True, metavar="A,B", help="Columns for each of whose values this is done."),
    click.option(
        "--at", multiple=True, metavar="COLUMN=A,B", help="A column's values in the grid. Repeat it for others."
    ),
)


@click.command(cls=FlexibleCommand)
@click.argument("models", nargs=-1, required=True)
@writing_options
def compare(store: Store, models: tuple[str, ...], **given: Any) -> None:
    """Tabulate MODELS of the same rows, and test each against the one before it."""
    import numpy as np

    from linkfit.postestimation import comparison

    check_output(given["output"], models)
    table = comparison.compare([store.record(model) for model in models], models)
    write(iter([{name: np.array(values) for name, values in table.items()}]), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, data_argument, reading_options, writing_options)
def drop1(store: Store, model: str, data: str, **given: Any) -> None:
    """Test each term of MODEL that no other contains, by fitting its training DATA without that term."""
    write(table_of(store, model, "drop1", data, {}, given), given)


@click.command("wald-test", cls=FlexibleCommand)
@model_argument
@click.argument("terms", nargs=-1)
@click.option(
    "--matrix", metavar="JSON", help='In place of TERMS: contrasts, such as {"a": 1, "b": -1} or a list of rows.'
)
@click.option("--value", multiple=True, type=float, help="What they are tested against: one number, or one for each.")
@writing_options
def wald_test(
    store: Store, model: str, terms: tuple[str, ...], matrix: str | None, value: tuple[float, ...], **given: Any
) -> None:
    """Test that the coefficients of MODEL's TERMS are all 0."""
    if bool(terms) == bool(matrix):
        raise ParameterError("Give either TERMS or --matrix.")
    arguments = {"terms": from_json(matrix) if matrix else list(terms), "value": list(value) or 0.0}
    write(table_of(store, model, "wald_test", None, arguments, given), given)


@click.command(cls=FlexibleCommand)
@model_argument
@click.argument("data", required=False)
@level_option
@click.option("--method", type=click.Choice(["wald", "profile"]), help="By default profile if there is DATA.")
@click.option("--names", "wanted", multiple=True, metavar="NAME", help="A term or a coefficient. Repeat it for others.")
@together(reading_options, writing_options)
def confint(
    store: Store, model: str, data: str | None, level: float, method: str | None, wanted: tuple[str, ...], **given: Any
) -> None:
    """Print the limits of MODEL's coefficients. Those of the profile likelihood need its training DATA."""
    arguments = {"level": level, "method": method or ("profile" if data else "wald"), "names": list(wanted) or None}
    write(table_of(store, model, "confint", data, arguments, given), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, writing_options)
def vcov(store: Store, model: str, **given: Any) -> None:
    """Print the covariance matrix of MODEL's coefficients."""
    write(table_of(store, model, "vcov", None, {}, given), given)


@click.command("marginal-means", cls=FlexibleCommand)
@together(model_argument, _grid, level_option, _offset)
@click.option("--scale", type=click.Choice(["response", "link"]), default="response", help="That of the means.")
@writing_options
def marginal_means(store: Store, model: str, level: float, offset: bool, scale: str, **given: Any) -> None:
    """Print MODEL's mean at each value of COLUMN, with other factors weighted equally and numbers at their means."""
    arguments = _grid_arguments(given) | {"level": level, "offset": offset, "scale": scale}
    write(table_of(store, model, "marginal_means", None, arguments, given), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, _grid)
@click.option("--adjust", type=click.Choice(["tukey", "holm", "none"]), default="tukey", help="For many comparisons.")
@writing_options
def contrasts(store: Store, model: str, adjust: str, **given: Any) -> None:
    """Test each difference between the marginal means of COLUMN, on the link scale."""
    write(table_of(store, model, "contrasts", None, _grid_arguments(given) | {"adjust": adjust}, given), given)


@click.command("marginal-effects", cls=FlexibleCommand)
@together(model_argument, data_argument, level_option, _offset)
@click.option("--random/--no-random", default=True, help="Leave out the random effects.")
@together(reading_options, writing_options)
def marginal_effects(
    store: Store, model: str, data: str, level: float, offset: bool, random: bool, **given: Any
) -> None:
    """Print the effect of each raw column on MODEL's mean, averaged over the rows of DATA."""
    arguments = {"level": level, "offset": offset, "random": random}
    write(table_of(store, model, "marginal_effects", data, arguments, given), given)


@click.command(cls=FlexibleCommand)
@together(model_argument, data_argument)
@click.option("--largest", type=click.IntRange(min=1), metavar="N", help="Only the N rows of greatest Cook's distance.")
@together(reading_options, writing_options)
def influence(store: Store, model: str, data: str, largest: int | None, **given: Any) -> None:
    """Print how much each row of MODEL's training DATA bears on the fit. Rows count from 1."""
    from linkfit.postestimation.influence import most_influential
    from linkfit.results.tables import with_row_numbers

    parts = with_row_numbers(table_of(store, model, "influence", data, {}, given))
    write(iter([most_influential(parts, largest)]) if largest else parts, given)


@click.command(cls=FlexibleCommand)
@together(model_argument, data_argument)
@click.option("--kind", default="deviance", help="One of: deviance, pearson, response, working, quantile.")
@click.option("--seed", type=click.IntRange(min=0), help="For the quantile residuals of a discrete response.")
@together(reading_options, writing_options)
def residuals(store: Store, model: str, data: str, kind: str, seed: int | None, **given: Any) -> None:
    """Print the residual of each row of DATA. Rows count from 1."""
    from linkfit.results.tables import with_row_numbers

    write(with_row_numbers(table_of(store, model, "residuals", data, {"kind": kind, "seed": seed}, given)), given)


def _grid_arguments(given: dict[str, Any]) -> dict[str, Any]:
    at = {}
    for text in given["at"]:
        column, equals, values = text.partition("=")
        if not equals:
            raise ParameterError(f"--at needs COLUMN=A,B, not {quote(text)}.")
        at[column.strip()] = names([values])
    return {"column": given["column"], "by": names(given["by"]), "at": at}
