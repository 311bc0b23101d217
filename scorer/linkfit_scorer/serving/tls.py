"""A server's certificate and key, loaded for HTTP or for gRPC."""

import ssl
from pathlib import Path

import grpc

from linkfit_scorer.errors import ParameterError
from linkfit_scorer.serving.settings import Listening


def tls_context(settings: Listening) -> ssl.SSLContext | None:
    """Load and check the TLS files. Return None if the server has no certificate."""
    if not settings.tls_cert:
        return None
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        # With an empty password, an encrypted key fails instead of prompting on the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password=bytes)
        if settings.tls_client_ca:
            context.load_verify_locations(settings.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        message = f"The TLS files must be PEM, with an unencrypted key that fits the certificate: {error}"
        raise ParameterError(message) from None
    return context


def grpc_credentials(settings: Listening) -> grpc.ServerCredentials | None:
    """The files go through `tls_context` first, since gRPC would not say what is wrong with them."""
    if not (tls_context(settings) and settings.tls_key and settings.tls_cert):
        return None
    key = Path(settings.tls_key).read_bytes()
    certificate = Path(settings.tls_cert).read_bytes()
    authority = Path(settings.tls_client_ca).read_bytes() if settings.tls_client_ca else None
    return grpc.ssl_server_credentials([(key, certificate)], authority, require_client_auth=authority is not None)
