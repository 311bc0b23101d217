"""A server's settings. Each is a flag, and also a LINKFIT_* variable."""

import dataclasses
import ipaddress
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from linkfit_scorer.errors import LinkfitError, ParameterError
from linkfit_scorer.names import quote

Command = Callable[..., Any]

PORT = click.IntRange(0, 65535)
COUNT = click.IntRange(1)
SECONDS = click.FloatRange(0)
FILE = click.Path(exists=True, dir_okay=False)


def setting(default: Any, kind: Any, description: str, **more: Any) -> Any:
    """Declare a dataclass field that `flags` turns into a flag. `kind` and `more` go to `click.option`."""
    return dataclasses.field(default=default, metadata={"type": kind, "help": description, **more})


def flags(*groups: type, **defaults: Any) -> Callable[[Command], Command]:
    """Give a command a flag for each field of these dataclasses, and pass it an instance of each."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> Any:
            instances = []
            for group in groups:
                values = {field.name: given.pop(field.name) for field in dataclasses.fields(group)}
                instances.append(group(**values))
            return command(*instances, **given)

        decorated: Command = run
        fields = [field for group in groups for field in dataclasses.fields(group)]
        for field in reversed(fields):  # Help lists first the option that was added last.
            options = {"default": defaults.get(field.name, field.default), "show_default": True, **field.metadata}
            flag = "--" + field.name.replace("_", "-")
            variable = f"LINKFIT_{field.name.upper()}"
            add_option = click.option(flag, envvar=variable, is_flag=field.type is bool, **options)
            decorated = add_option(decorated)
        return decorated

    return decorate


def run_command(command: click.Command, arguments: list[str] | None = None) -> None:
    """Bad input ends in one message and exit code 2, a failure of the system in 1, and Ctrl-C in 130."""
    try:
        command.main(arguments, standalone_mode=False)
    except LinkfitError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(1 if error.status in ("INTERNAL", "UNAVAILABLE") else 2)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except click.Abort:
        sys.exit(130)


@dataclass(frozen=True)
class Listening:
    """Where a server listens, whom it lets in, and how it ends."""

    host: str = setting("127.0.0.1", str, "The address to listen on.")
    port: int = setting(50051, PORT, "The gRPC port. 0 picks a free one.")
    probe_port: int | None = setting(None, PORT, "A port with only the gRPC health service, and no TLS or token.")
    metrics_port: int | None = setting(None, PORT, "A port with only Prometheus metrics, and no TLS or token.")
    tls_cert: str | None = setting(None, FILE, "The server's certificate chain, as PEM.")
    tls_key: str | None = setting(None, FILE, "Its private key.")
    tls_client_ca: str | None = setting(None, FILE, "Require client certificates that this authority signed.")
    token_file: str | None = setting(None, FILE, "Require one of the bearer tokens in this file, one per line.")
    allow_unauthenticated: bool = setting(False, bool, "Listen beyond loopback with no token or client certificate.")
    max_message_mb: int = setting(64, click.IntRange(1, 2000), "The largest request, in MiB.")
    max_in_flight: int = setting(64, COUNT, "The most requests at once, for each worker.")
    max_connection_age: float = setting(
        300, click.FloatRange(1, 2e6), "Seconds after which clients reconnect, and so rebalance."
    )
    drain_delay: float = setting(0, SECONDS, "Seconds to go on serving after SIGTERM, while reporting not ready.")
    drain_timeout: float = setting(20, SECONDS, "Seconds that requests in flight then have to finish.")

    def __post_init__(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key) or (self.tls_client_ca and not self.tls_cert):
            raise ParameterError("TLS needs both --tls-cert and --tls-key.")
        if not (_is_loopback(self.host) or self.token_file or self.tls_client_ca or self.allow_unauthenticated):
            raise ParameterError(
                f"Anyone who can reach {quote(self.host)} could use this service. "
                "Give --token-file or --tls-client-ca, or else --allow-unauthenticated."
            )

    def address(self, port: int) -> str:
        return f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"


def cannot_listen(address: str) -> ParameterError:
    return ParameterError(f"Cannot listen on {address}. The port may be in use; choose another.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
