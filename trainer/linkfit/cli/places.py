"""Where commands find models and put their output: files, a registry, or a trainer service."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import quote
from linkfit_scorer.serving.settings import FILE, setting


@dataclass(frozen=True)
class Remote:
    """These flags say how to reach a trainer service."""

    server: str | None = setting(None, str, "A trainer service, as HOST:PORT.")
    client_token_file: str | None = setting(None, FILE, "A file with its bearer token. LINKFIT_TOKEN works too.")
    tls: bool = setting(False, bool, "Connect with TLS.")
    client_ca: str | None = setting(None, FILE, "The authority that signed its certificate.")
    client_cert: str | None = setting(None, FILE, "A certificate for mutual TLS.")
    client_key: str | None = setting(None, FILE, "Its private key.")

    def client(self) -> Any:
        from linkfit.service.client import Client

        if not self.server:
            raise ParameterError("This command needs --server.")
        return Client(
            self.server,
            token=self._token(),
            tls=self.tls,
            ca=self.client_ca,
            cert=self.client_cert,
            key=self.client_key,
        )

    def _token(self) -> str:
        """A token file may list several, as a server's does. The first is used."""
        if not self.client_token_file:
            return os.environ.get("LINKFIT_TOKEN", "")
        tokens = Path(self.client_token_file).read_text().split()
        return tokens[0] if tokens else ""


@dataclass(frozen=True)
class Store(Remote):
    """These flags say where models are kept: in a registry, or behind a trainer service."""

    registry: str | None = setting(None, str, "A registry: a folder, or an s3://, gs:// or az:// URL.")

    def open(self, create: bool = False) -> Any:
        """Return a `Registry` or a `Client`. Their methods for models are alike."""
        if not (self.registry or self.server):
            raise ParameterError("This command needs --registry or --server.")
        if self.server:
            return self.client()
        from linkfit_scorer.registry import Registry

        return Registry(str(self.registry), create=create)

    def read(self, model: str) -> bytes:
        """`model` is a file or, with a registry or a server, NAME or NAME:VERSION."""
        if os.path.exists(model) or not (self.registry or self.server):  # noqa: PTH110
            from linkfit_scorer.model.file import read_bytes

            return read_bytes(model)
        name, _, version = model.partition(":")
        return self.open().download(name, version)

    def record(self, model: str) -> Any:
        from linkfit.results import storage

        return storage.from_bytes(self.read(model), quote(model))


def check_output(output: str | None, inputs: Iterable[str | None]) -> None:
    """Refuse an output that cannot be written or would replace an input, before any work is done."""
    from linkfit.data.folders import expand

    if output is None:
        return
    target = Path(output).expanduser()
    if os.path.isdir(target) or not os.path.isdir(target.absolute().parent):  # noqa: PTH112
        raise ParameterError(f"Cannot write {quote(output)}: it must be a file in a folder that exists.")
    for source in filter(None, inputs):
        with suppress(DataError, OSError):
            if not target.is_file():
                continue
            paths = ["/dev/stdin"] if source == "-" else expand(source)
            if any(map(target.samefile, paths)):
                raise ParameterError(f"The output {quote(output)} is also an input. Choose another name.")
