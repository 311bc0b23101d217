"""The routes of the Open Inference Protocol over HTTP."""

import asyncio
import threading
from collections.abc import Awaitable, Callable

import prometheus_client
from aiohttp import web

from linkfit_scorer.errors import DataError, LimitError, LinkfitError, UnavailableError
from linkfit_scorer.service import json_tensors, tensors
from linkfit_scorer.service.cache import Served
from linkfit_scorer.service.scoring import Scoring
from linkfit_scorer.serving.metrics import metrics_registry
from linkfit_scorer.serving.server import Server
from linkfit_scorer.serving.settings import cannot_listen
from linkfit_scorer.serving.tls import tls_context

_HEADER_LENGTH = "Inference-Header-Content-Length"
_STATUSES = {
    "INVALID_ARGUMENT": 400, "UNAUTHENTICATED": 401, "PERMISSION_DENIED": 403, "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 409, "RESOURCE_EXHAUSTED": 429, "INTERNAL": 500, "UNAVAILABLE": 503,
}  # fmt: skip
_BODY_SECONDS = 60  # A client that sends its body slower than this loses its place among the requests in flight.

Answer = Callable[[web.Request, bytes], web.Response]


class HttpServer:
    """It runs its own event loop in a thread, and shares the gRPC server's settings and gate."""

    def __init__(self, server: Server, scoring: Scoring) -> None:
        self._server = server
        self._scoring = scoring
        self._loop = asyncio.new_event_loop()
        app = web.Application(client_max_size=server.settings.max_message_mb << 20)
        app.router.add_get("/v2/health/live", self._live)
        app.router.add_get("/v2/health/ready", self._ready)
        app.router.add_get("/v2", self._guarded("ServerMetadata", lambda *_: web.json_response(tensors.SERVER)))
        app.router.add_get("/metrics", self._guarded("Metrics", _metrics))
        for model in ("/v2/models/{name}", "/v2/models/{name}/versions/{version}"):
            app.router.add_get(model, self._guarded("ModelMetadata", self._metadata))
            app.router.add_get(f"{model}/ready", self._guarded("ModelReady", self._model_ready))
            app.router.add_post(f"{model}/infer", self._guarded("ModelInfer", self._infer))
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=server.settings.drain_timeout)

    def start(self, port: int, shares_port: bool) -> int:
        """Start listening, and return the port."""
        settings = self._server.settings
        self._loop.run_until_complete(self._runner.setup())
        try:
            tls = tls_context(settings)
            site = web.TCPSite(self._runner, settings.host, port, ssl_context=tls, reuse_port=shares_port)
            self._loop.run_until_complete(site.start())
        except OSError:
            raise cannot_listen(settings.address(port)) from None
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        return int(self._runner.addresses[0][1])

    def stop(self) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)

    def _guarded(self, method: str, answer: Answer) -> Callable[[web.Request], Awaitable[web.Response]]:
        """Make a handler that passes the gate, answers on another thread, and turns errors into statuses."""

        async def handle(request: web.Request) -> web.Response:
            try:
                with self._server.gate.admitting(f"HTTP {method}", request.headers.get("Authorization", "")):
                    return await asyncio.to_thread(answer, request, await self._body(request))
            except LinkfitError as error:
                status = 413 if isinstance(error, _TooLarge) else _STATUSES[error.status]
                return web.json_response({"error": str(error)}, status=status)

        return handle

    async def _body(self, request: web.Request) -> bytes:
        try:
            return await asyncio.wait_for(request.read(), _BODY_SECONDS)
        except web.HTTPRequestEntityTooLarge:
            raise _TooLarge(f"The request is over the limit of {self._server.settings.max_message_mb} MiB.") from None
        except (TimeoutError, ConnectionError):
            raise UnavailableError("The request's body did not arrive.") from None
        except web.RequestPayloadError:
            raise DataError("The request's body cannot be decoded.") from None

    async def _live(self, request: web.Request) -> web.Response:
        return web.json_response({"live": True})

    async def _ready(self, request: web.Request) -> web.Response:
        return web.json_response({"ready": self._server.is_ready}, status=200 if self._server.is_ready else 503)

    def _served(self, request: web.Request) -> Served:
        return self._scoring.cache.get(request.match_info["name"], request.match_info.get("version", ""))

    def _metadata(self, request: web.Request, body: bytes) -> web.Response:
        return web.json_response(tensors.metadata(self._served(request)))

    def _model_ready(self, request: web.Request, body: bytes) -> web.Response:
        return web.json_response({"name": self._served(request).name, "ready": True})

    def _infer(self, request: web.Request, body: bytes) -> web.Response:
        header_length = request.headers.get(_HEADER_LENGTH)
        header, binary = json_tensors.infer(self._scoring, self._served(request), body, header_length)
        if not binary:
            return web.Response(body=header, content_type="application/json")
        return web.Response(body=b"".join([header, *binary]), headers={_HEADER_LENGTH: str(len(header))})


class _TooLarge(LimitError):
    """HTTP has its own status for a body that is over the limit."""


def _metrics(request: web.Request, body: bytes) -> web.Response:
    content = prometheus_client.generate_latest(metrics_registry())
    return web.Response(body=content, headers={"Content-Type": prometheus_client.CONTENT_TYPE_LATEST})
