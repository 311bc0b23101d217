"""Offers the metrics of a process, or of all its workers, to Prometheus."""

import os

import prometheus_client

from linkfit_scorer.serving.settings import Listening, cannot_listen


def metrics_registry() -> prometheus_client.CollectorRegistry:
    """If there are several workers, the registry sums the metrics that they write to a shared folder."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return prometheus_client.REGISTRY
    from prometheus_client.multiprocess import MultiProcessCollector

    registry = prometheus_client.CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return registry


def serve_metrics(settings: Listening) -> int:
    """Serve the metrics from a thread, and return the port."""
    port = settings.metrics_port or 0
    try:
        server, _ = prometheus_client.start_http_server(port, settings.host, metrics_registry())
    except OSError:
        raise cannot_listen(settings.address(port)) from None
    return server.server_port
