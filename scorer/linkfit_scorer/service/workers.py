"""One scorer process, or several that share their ports. The kernel spreads connections over them."""

import multiprocessing
import os
import socket
import tempfile
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from linkfit_scorer.errors import InternalError
from linkfit_scorer.registry import Registry
from linkfit_scorer.service.scorer import Scorer
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.gate import Gate
from linkfit_scorer.serving.server import Server, cannot_listen, serve_metrics, stop_signal, tls_context, wait_for
from linkfit_scorer.serving.settings import Listening


def serve(location: str, listening: Listening, settings: ScorerSettings, started: Any = None) -> None:
    """Until SIGTERM. As one worker of several, it sets the event `started`, and ends with its parent."""
    logs.configure()
    stopping, is_worker = stop_signal(), started is not None
    server = Server(listening, shares_port=is_worker)
    scorer = Scorer(server, Registry(location, create=False), settings)
    server.start()
    scorer.start(shares_port=is_worker)
    if is_worker:
        threading.Thread(target=_end_with_parent, args=[stopping], daemon=True).start()
        started.set()
    else:
        logs.info("listening", host=listening.host, **server.ports)
    wait_for(stopping)
    server.announce_drain()
    closing = threading.Thread(target=scorer.stop)
    closing.start()
    server.stop()
    closing.join()


def _end_with_parent(stopping: threading.Event) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        stopping.set()


def supervise(location: str, listening: Listening, settings: ScorerSettings, count: int) -> None:
    """Keeps `count` workers running, and serves their summed metrics."""
    from prometheus_client.multiprocess import mark_process_dead

    logs.configure()
    Registry(location, create=False), Gate(listening), tls_context(listening)  # bad settings fail here, once
    stopping, context = stop_signal(), multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="linkfit-"))
        asked = {"port": listening.port, "probe_port": listening.probe_port, "http_port": settings.http_port}
        ports = {name: _reserve(listening, port, stack) for name, port in asked.items() if port is not None}
        listening = replace(listening, port=ports["port"], probe_port=ports.get("probe_port"))
        arguments = location, listening, replace(settings, http_port=ports.get("http_port"))
        if listening.metrics_port is not None:
            ports["metrics_port"] = serve_metrics(listening)
        workers: list[Any] = []
        stack.callback(_stop_all, workers)

        def start_missing() -> None:
            events = [context.Event() for _ in range(count - len(workers))]
            new = [context.Process(target=serve, args=(*arguments, event)) for event in events]
            for worker in new:
                worker.start()
                workers.append(worker)
            for worker, event in zip(new, events, strict=True):
                while not event.wait(0.05) and not stopping.is_set():
                    if not worker.is_alive():
                        raise InternalError("A worker failed to start.")

        start_missing()
        logs.info("listening", host=listening.host, workers=[worker.pid for worker in workers], **ports)
        while not stopping.is_set():
            for worker in [worker for worker in workers if not worker.is_alive()]:
                logs.warning("worker died", exit_code=worker.exitcode)
                mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]
                workers.remove(worker)
                start_missing()
            time.sleep(0.1)


def _stop_all(workers: list[Any]) -> None:
    for worker in workers:
        worker.terminate()
    for worker in workers:
        worker.join()


def _reserve(listening: Listening, port: int, stack: ExitStack) -> int:
    """It is bound unshared first, so that a port in use by another scorer is an error rather than a silent split."""
    holder = stack.enter_context(socket.socket(socket.AF_INET6 if ":" in listening.host else socket.AF_INET))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        holder.bind((listening.host, port))
    except OSError:
        raise cannot_listen(listening.address(port)) from None
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    return int(holder.getsockname()[1])
