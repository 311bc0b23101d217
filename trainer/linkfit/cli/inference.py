"""The commands that print a saved model's tests and effects. Each is the Python method of its name."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, from_json, names, option_flags, values_of
from linkfit.cli.output import write_table
from linkfit.cli.places import Store, check_output
from linkfit.data.options import ReadOptions
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_model = click.argument("model")
_data = click.argument("data")
_level = click.option("--level", default=0.95, help="The confidence level.")
_offset = click.option("--offset/--no-offset", default=True, help="Leave the offset out, for rates.")
_grid = _together(
    click.argument("column"),
    click.option("--by", multiple=True, metavar="A,B", help="Columns for each of whose values this is done."),
    click.option(
        "--at", multiple=True, metavar="COLUMN=A,B", help="A column's values in the grid. Repeat it for others."
    ),
)
_reading = _together(
    click.option("--memory-limit", metavar="SIZE", help="Stream the rows from disk if they need more, such as 2GB."),
    option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"]),
)
_writing = _together(
    click.option("--csv", "form", flag_value="csv", help="Print CSV instead of text."),
    click.option("--json", "form", flag_value="json", help="Print JSON instead of text."),
    click.option("-o", "--output", metavar="FILE", help="Its suffix picks the format: .txt, .csv, .json or .parquet."),
    flags(Store),
)


@click.command(cls=FlexibleCommand)
@click.argument("models", nargs=-1, required=True)
@_writing
def compare(store: Store, models: tuple[str, ...], **given: Any) -> None:
    """Tabulate MODELS of the same rows, and test each against the one before it."""
    import numpy as np

    from linkfit.postestimation import comparison

    check_output(given["output"], models)
    table = comparison.compare([store.record(model) for model in models], models)
    _write(iter([{name: np.array(values) for name, values in table.items()}]), given)


@click.command(cls=FlexibleCommand)
@_together(_model, _data, _reading, _writing)
def drop1(store: Store, model: str, data: str, **given: Any) -> None:
    """Test each term of MODEL that no other contains, by fitting its training DATA without that term."""
    _write(_table(store, model, "drop1", data, {}, given), given)


@click.command("wald-test", cls=FlexibleCommand)
@_model
@click.argument("terms", nargs=-1)
@click.option(
    "--matrix", metavar="JSON", help='In place of TERMS: contrasts, such as {"a": 1, "b": -1} or a list of rows.'
)
@click.option("--value", multiple=True, type=float, help="What they are tested against: one number, or one for each.")
@_writing
def wald_test(
    store: Store, model: str, terms: tuple[str, ...], matrix: str | None, value: tuple[float, ...], **given: Any
) -> None:
    """Test that the coefficients of MODEL's TERMS are all 0."""
    if bool(terms) == bool(matrix):
        raise ParameterError("Give either TERMS or --matrix.")
    arguments = {"terms": from_json(matrix) if matrix else list(terms), "value": list(value) or 0.0}
    _write(_table(store, model, "wald_test", None, arguments, given), given)


@click.command(cls=FlexibleCommand)
@_model
@click.argument("data", required=False)
@_level
@click.option("--method", type=click.Choice(["wald", "profile"]), help="By default profile if there is DATA.")
@click.option("--names", "wanted", multiple=True, metavar="NAME", help="A term or a coefficient. Repeat it for others.")
@_together(_reading, _writing)
def confint(
    store: Store, model: str, data: str | None, level: float, method: str | None, wanted: tuple[str, ...], **given: Any
) -> None:
    """Print the limits of MODEL's coefficients. Those of the profile likelihood need its training DATA."""
    arguments = {"level": level, "method": method or ("profile" if data else "wald"), "names": list(wanted) or None}
    _write(_table(store, model, "confint", data, arguments, given), given)


@click.command(cls=FlexibleCommand)
@_together(_model, _writing)
def vcov(store: Store, model: str, **given: Any) -> None:
    """Print the covariance matrix of MODEL's coefficients."""
    _write(_table(store, model, "vcov", None, {}, given), given)


@click.command("marginal-means", cls=FlexibleCommand)
@_together(_model, _grid, _level, _offset)
@click.option("--scale", type=click.Choice(["response", "link"]), default="response", help="That of the means.")
@_writing
def marginal_means(store: Store, model: str, level: float, offset: bool, scale: str, **given: Any) -> None:
    """Print MODEL's mean at each value of COLUMN, with other factors weighted equally and numbers at their means."""
    arguments = _grid_arguments(given) | {"level": level, "offset": offset, "scale": scale}
    _write(_table(store, model, "marginal_means", None, arguments, given), given)


@click.command(cls=FlexibleCommand)
@_together(_model, _grid)
@click.option("--adjust", type=click.Choice(["tukey", "holm", "none"]), default="tukey", help="For many comparisons.")
@_writing
def contrasts(store: Store, model: str, adjust: str, **given: Any) -> None:
    """Test each difference between the marginal means of COLUMN, on the link scale."""
    _write(_table(store, model, "contrasts", None, _grid_arguments(given) | {"adjust": adjust}, given), given)


@click.command("marginal-effects", cls=FlexibleCommand)
@_together(_model, _data, _level, _offset)
@click.option("--random/--no-random", default=True, help="Leave out the random effects.")
@_together(_reading, _writing)
def marginal_effects(
    store: Store, model: str, data: str, level: float, offset: bool, random: bool, **given: Any
) -> None:
    """Print the effect of each raw column on MODEL's mean, averaged over the rows of DATA."""
    arguments = {"level": level, "offset": offset, "random": random}
    _write(_table(store, model, "marginal_effects", data, arguments, given), given)


@click.command(cls=FlexibleCommand)
@_together(_model, _data)
@click.option("--largest", type=click.IntRange(min=1), metavar="N", help="Only the N rows of greatest Cook's distance.")
@_together(_reading, _writing)
def influence(store: Store, model: str, data: str, largest: int | None, **given: Any) -> None:
    """Print how much each row of MODEL's training DATA bears on the fit. Rows count from 1."""
    from linkfit.postestimation.influence import most_influential
    from linkfit.results.tables import with_row_numbers

    parts = with_row_numbers(_table(store, model, "influence", data, {}, given))
    _write(iter([most_influential(parts, largest)]) if largest else parts, given)


@click.command(cls=FlexibleCommand)
@_together(_model, _data)
@click.option("--kind", default="deviance", help="One of: deviance, pearson, response, working, quantile.")
@click.option("--seed", type=click.IntRange(min=0), help="For the quantile residuals of a discrete response.")
@_together(_reading, _writing)
def residuals(store: Store, model: str, data: str, kind: str, seed: int | None, **given: Any) -> None:
    """Print the residual of each row of DATA. Rows count from 1."""
    from linkfit.results.tables import with_row_numbers

    _write(with_row_numbers(_table(store, model, "residuals", data, {"kind": kind, "seed": seed}, given)), given)


def _grid_arguments(given: dict[str, Any]) -> dict[str, Any]:
    at = {}
    for text in given["at"]:
        column, equals, values = text.partition("=")
        if not equals:
            raise ParameterError(f"--at needs COLUMN=A,B, not {quote(text)}.")
        at[column.strip()] = names([values])
    return {"column": given["column"], "by": names(given["by"]), "at": at}


def _table(
    store: Store, model: str, name: str, data: str | None, arguments: dict[str, Any], given: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    from linkfit.estimators.catalog import from_bytes
    from linkfit.estimators.named_tables import named_table

    check_output(given["output"], [model, data])
    options = values_of(given, ReadOptions) | {"memory_limit": given.get("memory_limit")}
    return named_table(from_bytes(store.read(model), quote(model)), name, data, arguments, options)


def _write(parts: Iterator[dict[str, Any]], given: dict[str, Any]) -> None:
    write_table(parts, given["output"], given["form"])
