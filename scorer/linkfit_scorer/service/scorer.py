"""The scorer's parts, put together on a server."""

import threading
from typing import Any

from linkfit_proto import inference_pb2, scorer_pb2
from linkfit_scorer.registry import Registry
from linkfit_scorer.service.cache import ModelCache
from linkfit_scorer.service.inference import PROTOCOL_NAME, InferenceService
from linkfit_scorer.service.native import NativeService
from linkfit_scorer.service.scoring import Scoring
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.server import Server


class Scorer:
    """Offers every scoring protocol on a server, and keeps the models in step with the registry."""

    def __init__(self, server: Server, registry: Registry, settings: ScorerSettings) -> None:
        self._server = server
        self._settings = settings
        self._stopping = threading.Event()
        self._cache = ModelCache(registry, settings.max_models, settings.max_models_mb << 20)
        self._scoring = Scoring(self._cache, settings.max_rows)
        self._http: Any = None
        server.add(scorer_pb2.DESCRIPTOR.services_by_name["Scorer"], NativeService(self._scoring))
        protocol = inference_pb2.DESCRIPTOR.services_by_name["GRPCInferenceService"]
        server.add(protocol, InferenceService(self._scoring, lambda: server.is_ready), also_as=PROTOCOL_NAME)

    def start(self, shares_port: bool = False) -> None:
        if self._settings.http_port is not None:
            from linkfit_scorer.service.http import HttpServer

            self._http = HttpServer(self._server, self._scoring)
            self._server.ports["http_port"] = self._http.start(self._settings.http_port, shares_port)
        threading.Thread(target=self._follow_registry, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        if self._http:
            self._http.stop()

    def _follow_registry(self) -> None:
        """The server reports ready once the wanted models have been loaded."""
        is_loaded = False
        delay = 0.0
        while not self._stopping.wait(delay):
            try:
                self._cache.refresh()
                if not is_loaded and self._cache.preload(self._settings.model):
                    is_loaded = True
                    self._server.set_ready(True)
                    logs.info("ready")
            except Exception as error:  # This thread must outlive any one failure.
                logs.failure("cannot follow the registry", error)
            delay = self._settings.poll_seconds
