"""The command `linkfit-scorer`."""

import os

import click

from linkfit_scorer import __version__
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving.settings import COUNT, Listening, flags, run_command


@click.command("linkfit-scorer", context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
@click.option("--registry", envvar="LINKFIT_REGISTRY", required=True, help="A folder, or an s3://, gs:// or az:// URL.")
@click.option("--workers", envvar="LINKFIT_WORKERS", type=COUNT, default=1, help="Processes that share the ports.")
@flags(Listening, ScorerSettings)
def command(listening: Listening, settings: ScorerSettings, registry: str, workers: int) -> None:
    """Score rows with the models of a registry. Every flag can also be set as a LINKFIT_* variable."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Scoring uses no BLAS, whose idle threads cost memory.
    from linkfit_scorer.service.workers import serve, supervise

    if workers == 1:
        serve(registry, listening, settings)
    else:
        supervise(registry, listening, settings, workers)


def main() -> None:
    run_command(command)
