"""A gRPC server with health, reflection, TLS, metrics and a graceful end."""

import os
import re
import signal
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc
import prometheus_client
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from linkfit_scorer.errors import DataError, LinkfitError, ParameterError, UnavailableError
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.gate import Gate
from linkfit_scorer.serving.settings import Listening

_SPARE_THREADS = 16  # so that refusals and health checks are quick when every request is in flight
_LONGEST_DETAILS = 1500  # characters; a status travels in a header of limited size


class Server:
    def __init__(self, settings: Listening, shares_port: bool = False) -> None:
        self.settings, self.gate, self.is_ready = settings, Gate(settings), False
        self.ports: dict[str, int] = {}
        self._shares_port, self._services = shares_port, [""]
        self._health, self._is_draining = health.HealthServicer(), False
        options = [
            ("grpc.so_reuseport", int(shares_port)),
            ("grpc.max_receive_message_length", settings.max_message_mb << 20),
            ("grpc.max_connection_age_ms", int(settings.max_connection_age * 1000)),
        ]
        threads = settings.max_in_flight + _SPARE_THREADS
        self._server = grpc.server(ThreadPoolExecutor(threads), options=options, maximum_concurrent_rpcs=4 * threads)
        self._probes = grpc.server(ThreadPoolExecutor(4), options=options[:1])

    def add(self, service: ServiceDescriptor, implementation: object, also_as: str | None = None) -> None:
        """The RPC `GetFrame` is the method `get_frame`, which takes just the request or an iterator of them."""
        handlers = {
            method.name: self._handler(
                method, getattr(implementation, re.sub("(?<!^)(?=[A-Z])", "_", method.name).lower())
            )
            for method in service.methods
        }
        names = [service.full_name, *([also_as] if also_as else [])]
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers) for name in names])
        self._services.append(service.full_name)

    def start(self) -> None:
        settings = self.settings
        for server in (self._server, self._probes):
            health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection(
            [*self._services[1:], health.SERVICE_NAME, reflection.SERVICE_NAME], self._server
        )
        self._health.set("live", health_pb2.HealthCheckResponse.SERVING)
        self.set_ready(self.is_ready)
        self.ports["port"] = self._bind(self._server, settings.port, self._credentials())
        self._server.start()
        if settings.probe_port is not None:
            self.ports["probe_port"] = self._bind(self._probes, settings.probe_port, None)
            self._probes.start()
        if settings.metrics_port is not None and not self._shares_port:
            self.ports["metrics_port"] = serve_metrics(settings)

    def set_ready(self, is_ready: bool) -> None:
        self.is_ready = is_ready and not self._is_draining
        for service in self._services:
            self._health.set(service, "SERVING" if self.is_ready else "NOT_SERVING")

    def announce_drain(self) -> None:
        """Go on serving for a while, until load balancers have noticed."""
        self._is_draining = True
        self.set_ready(False)
        logs.info("draining")
        time.sleep(self.settings.drain_delay)

    def stop(self) -> None:
        self._server.stop(self.settings.drain_timeout).wait()
        self._probes.stop(0).wait()

    def _bind(self, server: grpc.Server, port: int, credentials: grpc.ServerCredentials | None) -> int:
        address = self.settings.address(port)
        try:
            return server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
        except RuntimeError:
            raise cannot_listen(address) from None

    def _credentials(self) -> grpc.ServerCredentials | None:
        settings = self.settings
        if not (tls_context(settings) and settings.tls_key and settings.tls_cert):
            return None
        pair = Path(settings.tls_key).read_bytes(), Path(settings.tls_cert).read_bytes()
        authority = Path(settings.tls_client_ca).read_bytes() if settings.tls_client_ca else None
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)

    def _handler(self, method: MethodDescriptor, answer: Callable[[Any], Any]) -> Any:
        """Requests arrive as bytes, so that they are parsed only once they have been admitted."""
        kind, name, gate = GetMessageClass(method.input_type), method.name, self.gate

        def parse(data: bytes) -> Any:
            try:
                return kind.FromString(data)
            except DecodeError:
                raise DataError(f"The request is not a valid {kind.__name__}.") from None

        def parse_all(stream: Iterator[bytes]) -> Iterator[Any]:
            try:
                yield from map(parse, stream)
            except grpc.RpcError:
                raise UnavailableError("The client went away.") from None

        def admitting(context: grpc.ServicerContext) -> Any:
            return gate.admitting(
                name, str(dict(context.invocation_metadata()).get("authorization", "")) if gate.tokens else ""
            )  # type: ignore[arg-type]

        read: Any = parse_all if method.client_streaming else parse

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            try:
                with admitting(context):
                    return answer(read(request)).SerializeToString()
            except LinkfitError as error:
                _abort(context, error)

        def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
            try:
                with admitting(context):
                    for reply in answer(read(request)):
                        yield reply.SerializeToString()
            except LinkfitError as error:
                _abort(context, error)

        shape = "_".join(
            "stream" if streams else "unary" for streams in (method.client_streaming, method.server_streaming)
        )
        return getattr(grpc, f"{shape}_rpc_method_handler")(streaming if method.server_streaming else unary)


def _abort(context: grpc.ServicerContext, error: LinkfitError) -> None:
    context.abort(grpc.StatusCode[error.status], str(error)[:_LONGEST_DETAILS])


def cannot_listen(address: str) -> ParameterError:
    return ParameterError(f"Cannot listen on {address}. The port may be in use; choose another.")


def tls_context(settings: Listening) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password=bytes)
        if settings.tls_client_ca:
            context.load_verify_locations(settings.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise ParameterError(
            f"The TLS files must be PEM, with an unencrypted key that fits the certificate: {error}"
        ) from None
    return context


def metrics_registry() -> prometheus_client.CollectorRegistry:
    """Of all the workers, if there are several."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return prometheus_client.REGISTRY
    from prometheus_client.multiprocess import MultiProcessCollector

    registry = prometheus_client.CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return registry


def serve_metrics(settings: Listening) -> int:
    try:
        return prometheus_client.start_http_server(settings.metrics_port or 0, settings.host, metrics_registry())[
            0
        ].server_port
    except OSError:
        raise cannot_listen(settings.address(settings.metrics_port or 0)) from None


def stop_signal() -> threading.Event:
    """Set by SIGTERM or Ctrl-C."""
    event = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: event.set())
    return event


def wait_for(event: threading.Event) -> None:
    while not event.is_set():  # a signal that lands on another thread is handled only when this one wakes
        time.sleep(0.1)
