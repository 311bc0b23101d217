"""The scorer's own settings."""

from dataclasses import dataclass

import click

from linkfit_scorer.serving.settings import COUNT, PORT, setting


@dataclass(frozen=True)
class ScorerSettings:
    http_port: int | None = setting(None, PORT, "A port for the Open Inference Protocol over HTTP.")
    model: tuple[str, ...] = setting(
        (), str, "NAME or NAME:ALIAS, to load before reporting ready. By default all.", multiple=True
    )
    poll_seconds: float = setting(2, click.FloatRange(0.01), "How often to look for moved aliases.")
    max_rows: int = setting(100_000, COUNT, "The most rows in one request.")
    max_models: int = setting(100, COUNT, "The most model versions in memory.")
    max_models_mb: int = setting(1024, COUNT, "And their total file size, in MiB.")
