"""A client's connection: TLS, the token, and errors as linkfit raises them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc

from linkfit_scorer.errors import ParameterError, UnavailableError, error_for
from linkfit_scorer.names import quote

PathLike = str | os.PathLike[str]

_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    # Calls take turns over all the addresses that a host's name resolves to.
    ("grpc.service_config", '{"loadBalancingConfig": [{"round_robin": {}}]}'),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
]


class Connection:
    def __init__(
        self, address: str, *, token: str | None = None, tls: bool = False, ca: PathLike | None = None,
        cert: PathLike | None = None, key: PathLike | None = None,
    ) -> None:  # fmt: skip
        """`ca` is the authority that signed the server's certificate; `cert` and `key` are for mutual TLS."""
        self.address = address
        self.metadata = (("authorization", f"Bearer {token.strip()}"),) if token else ()
        if tls or ca or cert:
            credentials = grpc.ssl_channel_credentials(_pem(ca), _pem(key), _pem(cert))
            self.channel = grpc.secure_channel(address, credentials, _OPTIONS)
        else:
            self.channel = grpc.insecure_channel(address, _OPTIONS)

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Turn a failed call into the error that the server raised, or into UnavailableError if none answered."""
        try:
            yield
        except grpc.RpcError as failure:
            call: Any = failure
            status = call.code().name
            details = call.details() or ""
            if status in ("UNAVAILABLE", "CANCELLED", "DEADLINE_EXCEEDED"):
                raise UnavailableError(f"No answer from {quote(self.address)}: {details}") from None
            raise error_for(status, details) from None


def _pem(path: PathLike | None) -> bytes | None:
    try:
        return None if path is None else Path(path).read_bytes()
    except OSError as error:
        raise ParameterError(f"Cannot read {quote(path)}: {error.strerror}.") from None
