"""`linkfit train` turns its flags into an estimator, and trains that here or on a trainer service."""

from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, from_json, names, option_flags, values_of
from linkfit.cli.inspect import print_model
from linkfit.cli.places import Remote, Store, check_output
from linkfit.data.options import ReadOptions
from linkfit.parameters import PARAMS
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags


@click.command(cls=FlexibleCommand)
@click.argument("data")
@click.option("--y", "-y", help="The response column.")
@click.option("--x", "-x", multiple=True, metavar="A,B", help="The predictors. By default all other columns.")
@click.option("--formula", help='Instead of --x and --y, such as "claims ~ log(age) + C(region)".')
@click.option(
    "--algo", type=click.Choice(list(PARAMS), case_sensitive=False), help="By default glm, or what the formula needs."
)
@click.option("--r-defaults", is_flag=True, help="As in R: no penalty, standard errors, incomplete rows left out.")
@click.option("--validation-frame", "--validation", metavar="DATA", help="Rows to validate on.")
@click.option("-o", "--output", metavar="MODEL", help="The file to save the model in.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@click.option("--grid", metavar="JSON", help='Search these values, such as {"alpha": [0, 1]}, and keep the best model.')
@click.option("--search-criteria", metavar="JSON", help="The grid's strategy and limits.")
@click.option("--sort-by", default="deviance", help="The metric that picks the grid's best.")
@click.option("--name", help="With --server: the name to publish under.")
@option_flags(*PARAMS.values(), ReadOptions, without=["custom_metric_func"])
@flags(Remote)
def train(
    remote: Remote, data: str, y: str | None, x: tuple[str, ...], formula: str | None, algo: str | None,
    r_defaults: bool, validation_frame: str | None, output: str | None, as_json: bool, grid: str | None,
    search_criteria: str | None, sort_by: str, name: str | None, **given: Any,
) -> None:  # fmt: skip
    """Fit a model to DATA: a file, a folder, a glob, or - for standard input.

    Lists are separated by commas, and anything nested is JSON.
    """
    from linkfit.estimators.catalog import ESTIMATORS
    from linkfit.estimators.fit import algorithm_for, with_r_defaults
    from linkfit.estimators.grid import GridSearch

    if (y is None) == (formula is None):
        raise ParameterError("Give either --y or --formula.")
    if (name and not remote.server) or (search_criteria and not grid):
        raise ParameterError("--name needs --server, and --search-criteria needs --grid.")
    check_output(
        output,
        [data, validation_frame, *given["beta_constraints"], *given["linear_constraints"], *given["plug_values"]],
    )
    algo = algo or (algorithm_for(formula) if formula else "glm")
    # Other algorithms' flags are passed on too, so that the estimator refuses them by name.
    parameters = values_of(given, PARAMS[algo], *PARAMS.values())
    estimator: Any = ESTIMATORS[algo](**(with_r_defaults(algo, parameters) if r_defaults else parameters))
    if grid:
        estimator = GridSearch(estimator, _json_object(grid), search_criteria=_json_object(search_criteria or "{}"))
    arguments = {"validation_frame": validation_frame, "formula": formula, **values_of(given, ReadOptions)}
    predictors = names(x) if x else None
    if remote.server:
        model = remote.client().train(estimator, predictors, y, data, name=name, sort_by=sort_by, **arguments)
    elif grid:
        ranked = estimator.train(predictors, y, data, **arguments).get_grid(sort_by)
        click.echo(ranked.summary(sort_by), err=True)
        model = ranked[0]
    else:
        model = estimator.train(predictors, y, data, **arguments)
    if output:
        model.save(output)
    print_model(model.record, as_json, with_warnings=False)


@click.command(cls=FlexibleCommand)
@click.argument("model")
@click.argument("data")
@click.option("-o", "--output", metavar="MODEL", help="The file to save the new model in.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"])
@flags(Store)
def refit(store: Store, model: str, data: str, output: str | None, as_json: bool, **given: Any) -> None:
    """Fit MODEL to DATA without its penalty. Dropped terms and fused levels stay so."""
    from linkfit.estimators.catalog import from_bytes
    from linkfit.estimators.glm import GLM

    check_output(output, [model, data])
    penalized = from_bytes(store.read(model), quote(model))
    if not isinstance(penalized, GLM):
        raise ParameterError(f"refit is for a GLM or a GAM, and {quote(model)} is neither.")
    result = penalized.refit(data, **values_of(given, ReadOptions))
    if output:
        result.save(output)
    print_model(result.record, as_json, with_warnings=False)


def _json_object(text: str) -> dict[str, Any]:
    value = from_json(text)
    if not isinstance(value, dict):
        raise ParameterError("--grid and --search-criteria each take a JSON object.")
    return value
