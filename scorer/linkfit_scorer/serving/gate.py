"""What every request passes through, over gRPC or HTTP: the token check, the limit in flight, and metrics."""

import hmac
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from prometheus_client import Counter, Histogram

from linkfit_scorer.errors import AuthenticationError, InternalError, LimitError, LinkfitError, ParameterError
from linkfit_scorer.names import quote
from linkfit_scorer.serving import logs
from linkfit_scorer.serving.settings import Listening

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_REQUESTS = Counter("linkfit_requests", "Requests, by method and status.", ["method", "status"])
_SECONDS = Histogram("linkfit_request_seconds", "Time to answer a request.", ["method"], buckets=_BUCKETS)
_REREAD_SECONDS = 2.0


class Tokens:
    """The file is read again now and then, so that tokens rotate without a restart."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        self._read_at = time.monotonic()
        self._tokens = self._path.read_bytes().split()
        if not self._tokens:
            raise ParameterError(f"The token file {quote(path)} is empty.")

    def check(self, authorization: str) -> None:
        if time.monotonic() - self._read_at > _REREAD_SECONDS:
            self._read_at = time.monotonic()
            with suppress(OSError):
                self._tokens = self._path.read_bytes().split()
        scheme, _, token = authorization.partition(" ")
        offered = token.strip().encode(errors="replace")
        # Every token is compared, in constant time, so that the time of a refusal gives nothing away.
        matches = [hmac.compare_digest(offered, valid) for valid in self._tokens]
        if scheme.lower() != "bearer" or not any(matches):
            raise AuthenticationError('The request needs a valid token, as "authorization: Bearer <token>".')


class Gate:
    def __init__(self, settings: Listening) -> None:
        self.tokens = Tokens(settings.token_file) if settings.token_file else None
        self._most_in_flight = settings.max_in_flight
        self._in_flight = 0
        self._lock = threading.Lock()

    @contextmanager
    def admitting(self, method: str, authorization: str) -> Iterator[None]:
        """Run a request in this block, if its token and the load allow. Any error leaves it as a LinkfitError."""
        started = time.perf_counter()
        status = "CANCELLED"  # It stays so if the block is abandoned, as when a client leaves a stream.
        with self._lock:
            self._in_flight += 1
            is_full = self._in_flight > self._most_in_flight
        try:
            if self.tokens:
                self.tokens.check(authorization)
            if is_full:
                limit = self._most_in_flight
                raise LimitError(f"The server has its limit of {limit} requests in flight. Try again shortly.")
            yield
            status = "OK"
        except LinkfitError as error:
            status = error.status
            logs.info("request refused", method=method, status=status)
            raise
        except Exception as error:
            status = InternalError.status
            logs.failure("request failed", error, method=method)
            raise InternalError("The server failed on this request. Its log has the details.") from None
        finally:
            with self._lock:
                self._in_flight -= 1
            requests, seconds = _series(method, status)
            requests.inc()
            seconds.observe(time.perf_counter() - started)


@cache
def _series(method: str, status: str) -> tuple[Any, Any]:
    """Return a method's counter and timer. They are cached, since finding one by its labels is slow."""
    return _REQUESTS.labels(method, status), _SECONDS.labels(method)
