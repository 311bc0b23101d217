"""`linkfit serve` and `linkfit trainer` run the services."""

import click

from linkfit.service.settings import TrainerSettings
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving.settings import Listening, flags


@click.command()
@flags(Listening, TrainerSettings, ScorerSettings)
def serve(listening: Listening, settings: TrainerSettings, scoring: ScorerSettings) -> None:
    """Run a trainer and a scorer in one process, on one port. Every flag can also be set as a LINKFIT_* variable."""
    from linkfit.service import trainer

    trainer.serve(listening, settings, scoring)


@click.command()
@flags(Listening, TrainerSettings, port=50052)
def trainer(listening: Listening, settings: TrainerSettings) -> None:
    """Run the trainer service. Every flag can also be set as a LINKFIT_* variable."""
    from linkfit.service import trainer

    trainer.serve(listening, settings)
