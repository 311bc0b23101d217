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
from linkfit_scorer.serving.metrics import serve_metrics
from linkfit_scorer.serving.server import Server, stop_signal, wait_for
from linkfit_scorer.serving.settings import Listening, cannot_listen
from linkfit_scorer.serving.tls import tls_context


def serve(location: str, listening: Listening, settings: ScorerSettings, started: Any = None) -> None:
    """Serve until SIGTERM. As one worker of several, set the event `started`, and end with the parent process."""
    logs.configure()
    stopping = stop_signal()
    is_worker = started is not None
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
    """Keep `count` workers running, and serve their summed metrics."""
    logs.configure()
    _check_settings(location, listening)
    stopping = stop_signal()
    with ExitStack() as stack:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="linkfit-"))
        requested = {"port": listening.port, "probe_port": listening.probe_port, "http_port": settings.http_port}
        ports = {name: _reserve(listening, port, stack) for name, port in requested.items() if port is not None}
        listening = replace(listening, port=ports["port"], probe_port=ports.get("probe_port"))
        settings = replace(settings, http_port=ports.get("http_port"))
        if listening.metrics_port is not None:
            ports["metrics_port"] = serve_metrics(listening)
        pool = _Pool(count, (location, listening, settings), stopping)
        stack.callback(pool.stop)
        pool.fill()
        logs.info("listening", host=listening.host, workers=[worker.pid for worker in pool.workers], **ports)
        while not stopping.is_set():
            pool.replace_dead()
            time.sleep(0.1)


def _check_settings(location: str, listening: Listening) -> None:
    """Let a bad registry, token file or certificate fail once here, rather than in every worker."""
    Registry(location, create=False)
    Gate(listening)
    tls_context(listening)


class _Pool:
    """Each of its worker processes runs `serve` with the same arguments."""

    def __init__(self, size: int, arguments: tuple[str, Listening, ScorerSettings], stopping: threading.Event) -> None:
        self.workers: list[Any] = []
        self._size = size
        self._arguments = arguments
        self._stopping = stopping

    def fill(self) -> None:
        """Start the workers that are lacking, and wait until they listen."""
        context = multiprocessing.get_context("spawn")
        events = [context.Event() for _ in range(self._size - len(self.workers))]
        new_workers = [context.Process(target=serve, args=(*self._arguments, started)) for started in events]
        for worker in new_workers:
            worker.start()
            self.workers.append(worker)
        for worker, started in zip(new_workers, events, strict=True):
            while not started.wait(0.05) and not self._stopping.is_set():
                if not worker.is_alive():
                    raise InternalError("A worker failed to start.")

    def replace_dead(self) -> None:
        from prometheus_client.multiprocess import mark_process_dead

        dead = [worker for worker in self.workers if not worker.is_alive()]
        for worker in dead:
            logs.warning("worker died", exit_code=worker.exitcode)
            mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]
            self.workers.remove(worker)
            self.fill()

    def stop(self) -> None:
        for worker in self.workers:
            worker.terminate()
        for worker in self.workers:
            worker.join()


def _reserve(listening: Listening, port: int, stack: ExitStack) -> int:
    """Hold a port for the workers to share, and return its number.

    It is bound unshared first, so that a port in use by another scorer is an error rather than a silent split.
    """
    address_family = socket.AF_INET6 if ":" in listening.host else socket.AF_INET
    holder = stack.enter_context(socket.socket(address_family))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        holder.bind((listening.host, port))
    except OSError:
        raise cannot_listen(listening.address(port)) from None
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    return int(holder.getsockname()[1])
