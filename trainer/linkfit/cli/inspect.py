"""The commands that read a MODEL: a file or, with --registry or --server, NAME or NAME:VERSION."""

import json
from typing import Any

import click

from linkfit.cli.flags import FlexibleCommand, option_flags, values_of
from linkfit.cli.places import Store, check_output
from linkfit.data.options import ReadOptions
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags


def print_model(record: Any, as_json: bool, with_warnings: bool = True) -> None:
    from linkfit.report import summary

    if as_json:
        click.echo(json.dumps(summary.as_json(record), indent=2))
    else:
        click.echo(summary.text(record, with_warnings))


@click.command()
@click.argument("model")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@flags(Store)
def show(store: Store, model: str, as_json: bool) -> None:
    """Print the summary of MODEL: a file or, with --registry or --server, NAME or NAME:VERSION."""
    print_model(store.record(model), as_json)


@click.command(cls=FlexibleCommand)
@click.argument("model")
@click.argument("data", required=False)
@click.option("-o", "--output", required=True, metavar="FILE.html")
@option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"])
@flags(Store)
def report(store: Store, model: str, data: str | None, output: str, **given: Any) -> None:
    """Write one self-contained HTML page about MODEL. DATA adds metrics and plots of its rows."""
    from linkfit.estimators.catalog import from_bytes
    from linkfit.results.record import require_fitted

    check_output(output, [model, data])
    estimator = from_bytes(store.read(model), quote(model))
    require_fitted(estimator.record, "A report")
    estimator.report(output, data, **values_of(given, ReadOptions))


@click.command("basis-check", cls=FlexibleCommand)
@click.argument("model")
@click.argument("data")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@option_flags(ReadOptions, without=["categorical", "numeric", "levels", "columns"])
@flags(Store)
def basis_check(store: Store, model: str, data: str, as_json: bool, **given: Any) -> None:
    """Test whether each smooth of MODEL has knots enough, on its training DATA."""
    from linkfit.report import formatting, summary
    from linkfit.results import basis_check as checks
    from linkfit.results.record import require_fitted
    from linkfit.results.sources import source_for

    record = store.record(model)
    require_fitted(record, "basis-check")
    table = checks.basis_check(record, source_for(record, data, ReadOptions.of(values_of(given, ReadOptions))))
    click.echo(json.dumps(summary.strict(table), indent=2) if as_json else formatting.text_table(table))


@click.command()
@click.argument("model")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="Its suffix picks the format: .onnx, .py, .sql, .csv, .xlsx or .linkfit.",
)
@click.option("--offset/--no-offset", default=True, help="Leave the offset out, for rates.")
@click.option("--random/--no-random", default=True, help="Leave out the random effects.")
@click.option(
    "--float32",
    is_flag=True,
    help="ONNX with float32 numbers and integer codes, for runtimes without strings or doubles.",
)
@click.option("--reasons", default=0, metavar="N", help="Give N reasons beside the prediction.")
@flags(Store)
def export(store: Store, model: str, output: str, offset: bool, random: bool, float32: bool, reasons: int) -> None:
    """Write MODEL as a file that scores without linkfit, or download it."""
    import linkfit_exporters
    from linkfit_scorer.atomic import replacing
    from linkfit_scorer.model.file import from_bytes

    check_output(output, [model])
    data = store.read(model)
    if not random:
        from linkfit.results.storage import fixed_part_of_file

        data = fixed_part_of_file(data, quote(model))
    scoring_model = from_bytes(data, quote(model))[0]
    is_download = linkfit_exporters.format_of(output) == "linkfit" and offset and not (float32 or reasons)
    if is_download:
        with replacing(output) as file:
            file.write(data)
    else:
        linkfit_exporters.export(scoring_model, output, offset=offset, float32=float32, reasons=reasons)
