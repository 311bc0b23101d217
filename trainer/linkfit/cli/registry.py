"""`linkfit publish` and `linkfit models`, on a registry or through a trainer."""

import click

from linkfit.cli.inspect import show
from linkfit.cli.places import Store
from linkfit_scorer.model.file import read_bytes
from linkfit_scorer.serving.settings import flags


@click.command()
@click.argument("model")
@click.option("--name", required=True, help="The name to publish under.")
@click.option("--alias", help="Also point this alias at the new version.")
@flags(Store)
def publish(store: Store, model: str, name: str, alias: str | None) -> None:
    """Add the file MODEL to a registry as the next version of a name, and print NAME:VERSION."""
    data = read_bytes(model)
    registry = store.open(create=True)
    version = registry.publish(name, data)
    click.echo(f"{name}:{version}")
    if alias:
        registry.set_alias(name, alias, version)


@click.group()
def models() -> None:
    """List, alias, roll back and delete a registry's models."""


models.add_command(show, "describe")


@models.command("list")
@flags(Store)
def list_models(store: Store) -> None:
    """Print each name with its versions and aliases."""
    for entry in store.open().models():
        aliases = " ".join(f"{alias}={version}" for alias, version in sorted(entry.aliases.items()))
        versions = ",".join(map(str, entry.versions))
        click.echo(f"{entry.name}\t{versions}\t{aliases}")


@models.command()
@click.argument("name")
@click.argument("alias")
@click.argument("version")
@flags(Store)
def alias(store: Store, name: str, alias: str, version: str) -> None:
    """Point ALIAS at VERSION of NAME."""
    number = store.open().set_alias(name, alias, version)
    click.echo(f"{name}:{number}")


@models.command()
@click.argument("name")
@click.argument("alias", default="latest")
@flags(Store)
def rollback(store: Store, name: str, alias: str) -> None:
    """Move ALIAS back to the version that it pointed at before."""
    number = store.open().rollback(name, alias)
    click.echo(f"{name}:{number}")


@models.command()
@click.argument("name")
@click.argument("version")
@flags(Store)
def delete(store: Store, name: str, version: str) -> None:
    """Delete a VERSION by its number, or just an alias by its name."""
    store.open().delete(name, version)
