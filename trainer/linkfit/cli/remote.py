"""`linkfit frames` and `linkfit jobs`, on a trainer service."""

from typing import Any

import click
from google.protobuf.json_format import MessageToJson

from linkfit.cli.flags import FlexibleCommand, option_flags, values_of
from linkfit.cli.places import Remote
from linkfit.data.options import ReadOptions
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import flags


@click.group()
def frames() -> None:
    """Manage a trainer's frames. `linkfit train --server` takes a frame's id as its DATA."""


@frames.command(cls=FlexibleCommand)
@click.argument("data")
@option_flags(ReadOptions)
@flags(Remote)
def upload(remote: Remote, data: str, **given: Any) -> None:
    """Send DATA to the server, and print the frame's id."""
    click.echo(remote.client().upload(data, **values_of(given, ReadOptions)).id)


@frames.command("import", cls=FlexibleCommand)
@click.argument("url")
@option_flags(ReadOptions)
@flags(Remote)
def import_frame(remote: Remote, url: str, **given: Any) -> None:
    """Have the server read URL, and print the frame's id."""
    click.echo(remote.client().import_frame(url, **values_of(given, ReadOptions)).id)


@frames.command("list")
@flags(Remote)
def list_frames(remote: Remote) -> None:
    """Print each frame's id, rows and source."""
    for frame in remote.client().frames():
        click.echo(f"{frame.id}\t{frame.rows}\t{quote(frame.source)}")


@frames.command("describe")
@click.argument("frame")
@flags(Remote)
def describe_frame(remote: Remote, frame: str) -> None:
    """Print a summary of each column, as JSON."""
    click.echo(MessageToJson(remote.client().frame(frame), preserving_proto_field_name=True))


@frames.command()
@click.argument("frame")
@click.argument("ratios", type=float, nargs=-1, required=True)
@click.option("--seed", type=click.IntRange(0), default=0)
@flags(Remote)
def split(remote: Remote, frame: str, ratios: tuple[float, ...], seed: int) -> None:
    """Split FRAME at random, and print the parts' ids. One more part takes the rest."""
    for part in remote.client().split(frame, ratios, seed):
        click.echo(part.id)


@frames.command()
@click.argument("frame")
@flags(Remote)
def delete(remote: Remote, frame: str) -> None:
    """Delete FRAME."""
    remote.client().delete_frame(frame)


@click.group()
def jobs() -> None:
    """Follow and cancel a trainer's jobs."""


def _line(job: pb.Job) -> str:
    state = pb.JobState.Name(job.state).removeprefix("JOB_STATE_").lower()
    models = " ".join(f"{model.name}:{model.version}" for model in job.models)
    return f"{job.id}\t{state}\t{job.error or job.stage or models}"


@jobs.command("list")
@flags(Remote)
def list_jobs(remote: Remote) -> None:
    """Print the jobs, newest first."""
    for job in remote.client().jobs():
        click.echo(_line(job))


@jobs.command()
@click.argument("job")
@flags(Remote)
def wait(remote: Remote, job: str) -> None:
    """Follow JOB to its end."""
    click.echo(_line(remote.client().wait(job)))


@jobs.command()
@click.argument("job")
@flags(Remote)
def cancel(remote: Remote, job: str) -> None:
    """Cancel JOB."""
    click.echo(_line(remote.client().cancel(job)))
