"""The command `linkfit`. A subcommand's module is imported only when it runs, so that help is instant."""

import sys
import warnings
from importlib import import_module
from typing import Any

import click

from linkfit import FitWarning, __version__
from linkfit_scorer.serving.settings import run_command

# Each subcommand has the module that defines it, and its line in the help.
_COMMANDS = {
    "train": ("train", "Fit a model to a file."),
    "refit": ("train", "Fit a model again without its penalty, keeping its structure."),
    "predict": ("predict", "Score the rows of a file."),
    "show": ("inspect", "Print a model's summary."),
    "basis-check": ("inspect", "Test whether a GAM's smooths have knots enough."),
    "compare": ("inference", "Compare models of the same rows."),
    "drop1": ("inference", "Test each term, by fitting the model without it."),
    "wald-test": ("inference", "Test terms, or a linear hypothesis."),
    "confint": ("inference", "Print the coefficients' Wald or profile limits."),
    "vcov": ("inference", "Print the coefficients' covariance matrix."),
    "marginal-means": ("inference", "Print the adjusted mean at each value of a column."),
    "contrasts": ("inference", "Test the differences between those means."),
    "marginal-effects": ("inference", "Print each raw column's average effect on the mean."),
    "influence": ("inference", "Print each training row's leverage and Cook's distance."),
    "residuals": ("inference", "Print each row's residual."),
    "relativities": ("rating", "Print a tariff's base rate and multipliers."),
    "combine": ("rating", "Multiply models, such as a frequency and a severity."),
    "lift-table": ("rating", "Print actual and expected rates, in groups by the expected rate."),
    "gini-index": ("rating", "Print how well a model sorts the exposure."),
    "double-lift": ("rating", "Compare two models where they disagree."),
    "scorecard": ("rating", "Turn a logistic model into one of points."),
    "points": ("rating", "Print a scorecard's table."),
    "reasons": ("rating", "Print the columns that cost each row most."),
    "stability": ("rating", "Print how far some rows have moved from the training rows."),
    "report": ("inspect", "Write a model's report as one HTML page."),
    "export": ("inspect", "Write a model as ONNX, Python, SQL, a rating table or a workbook."),
    "publish": ("registry", "Add a model to a registry."),
    "models": ("registry", "List, alias, roll back and delete a registry's models."),
    "serve": ("servers", "Run a trainer and a scorer in one process."),
    "trainer": ("servers", "Run the trainer service."),
    "frames": ("remote", "Manage a trainer's frames."),
    "jobs": ("remote", "Follow and cancel a trainer's jobs."),
    "doctor": ("doctor", "Print versions, threads and devices, and check a GPU against the CPU."),
}


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in _COMMANDS:
            return None
        module, _ = _COMMANDS[name]
        return getattr(import_module(f"{__name__}.{module}"), name.replace("-", "_"))

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, purpose) for name, (_, purpose) in _COMMANDS.items()])


@click.group(
    "linkfit", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120}
)
@click.version_option(__version__)
def command() -> None:
    """Fit generalized linear models and their relatives, and put them into production."""


def _show_warning(message: Any, category: type[Warning], *where: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):  # Names and levels are Unicode, whatever the locale.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        run_command(command, arguments)
