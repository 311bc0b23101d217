"""A gRPC server with health, reflection, TLS, metrics and a graceful end."""

import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from linkfit_scorer.errors import DataError, LinkfitError, UnavailableError
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.gate import Gate
from linkfit_scorer.serving.metrics import serve_metrics
from linkfit_scorer.serving.settings import Listening, cannot_listen
from linkfit_scorer.serving.tls import grpc_credentials

_SPARE_THREADS = 16  # They keep refusals and health checks quick while the most requests are in flight.
_LONGEST_DETAILS = 1500  # An error's message is cut to so many characters, since it travels in a header.
_WHOLE_SERVER = ""  # The health protocol gives the server as a whole this name.


class Server:
    def __init__(self, settings: Listening, shares_port: bool = False) -> None:
        self.settings = settings
        self.gate = Gate(settings)
        self.is_ready = False
        self.ports: dict[str, int] = {}
        self._shares_port = shares_port
        self._services: list[str] = []
        self._health = health.HealthServicer()
        self._is_draining = False
        port_sharing = ("grpc.so_reuseport", int(shares_port))
        options = [
            port_sharing,
            ("grpc.max_receive_message_length", settings.max_message_mb << 20),
            ("grpc.max_connection_age_ms", int(settings.max_connection_age * 1000)),
        ]
        threads = settings.max_in_flight + _SPARE_THREADS
        self._server = grpc.server(ThreadPoolExecutor(threads), options=options, maximum_concurrent_rpcs=4 * threads)
        self._probes = grpc.server(ThreadPoolExecutor(4), options=[port_sharing])

    def add(self, service: ServiceDescriptor, implementation: object, also_as: str | None = None) -> None:
        """The RPC `GetFrame` is the method `get_frame`, which takes just the request or an iterator of them."""
        handlers = {}
        for method in service.methods:
            snake_case_name = re.sub("(?<!^)(?=[A-Z])", "_", method.name).lower()
            handlers[method.name] = self._handler(method, getattr(implementation, snake_case_name))
        names = [service.full_name, also_as] if also_as else [service.full_name]
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers) for name in names])
        self._services.append(service.full_name)

    def start(self) -> None:
        settings = self.settings
        for server in (self._server, self._probes):
            health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflected = [*self._services, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(reflected, self._server)
        self._health.set("live", health_pb2.HealthCheckResponse.SERVING)
        self.set_ready(self.is_ready)
        self.ports["port"] = self._bind(self._server, settings.port, grpc_credentials(settings))
        self._server.start()
        if settings.probe_port is not None:
            self.ports["probe_port"] = self._bind(self._probes, settings.probe_port, None)
            self._probes.start()
        if settings.metrics_port is not None and not self._shares_port:
            self.ports["metrics_port"] = serve_metrics(settings)

    def set_ready(self, is_ready: bool) -> None:
        self.is_ready = is_ready and not self._is_draining
        for service in [_WHOLE_SERVER, *self._services]:
            self._health.set(service, "SERVING" if self.is_ready else "NOT_SERVING")

    def announce_drain(self) -> None:
        """Report not ready, but go on serving until load balancers have noticed."""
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

    def _handler(self, method: MethodDescriptor, answer: Callable[[Any], Any]) -> Any:
        """Requests arrive as bytes, so that they are parsed only once they have been admitted."""
        request_type = GetMessageClass(method.input_type)
        name = method.name
        gate = self.gate

        def parse(data: bytes) -> Any:
            try:
                return request_type.FromString(data)
            except DecodeError:
                raise DataError(f"The request is not a valid {request_type.__name__}.") from None

        def parse_all(stream: Iterator[bytes]) -> Iterator[Any]:
            try:
                yield from map(parse, stream)
            except grpc.RpcError:
                raise UnavailableError("The client went away.") from None

        def admitting(context: grpc.ServicerContext) -> Any:
            headers = dict(context.invocation_metadata()) if gate.tokens else {}  # type: ignore[arg-type]
            return gate.admitting(name, str(headers.get("authorization", "")))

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

        requests = "stream" if method.client_streaming else "unary"
        replies = "stream" if method.server_streaming else "unary"
        make_handler = getattr(grpc, f"{requests}_{replies}_rpc_method_handler")
        return make_handler(streaming if method.server_streaming else unary)


def _abort(context: grpc.ServicerContext, error: LinkfitError) -> None:
    context.abort(grpc.StatusCode[error.status], str(error)[:_LONGEST_DETAILS])


def stop_signal() -> threading.Event:
    """Return an event that SIGTERM or Ctrl-C sets."""
    event = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: event.set())
    return event


def wait_for(event: threading.Event) -> None:
    while not event.is_set():  # A signal that lands on another thread is handled only when this one wakes.
        time.sleep(0.1)
