"""The models in memory. Requests never wait for the registry, except the first for each name and alias."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from prometheus_client import Counter, Gauge

from linkfit_scorer.errors import LinkfitError, ModelFileError, NotFoundError
from linkfit_scorer.model import file
from linkfit_scorer.model.model import Model
from linkfit_scorer.names import quote
from linkfit_scorer.registry import LATEST, Registry
from linkfit_scorer.serving import logs

_FAILURES = Counter("linkfit_registry_failures", "Failed attempts to follow the registry.", ["reason"])
_LOADED = Gauge("linkfit_models_loaded", "Model versions in memory.", multiprocess_mode="livemax")
_FALLBACKS = 5  # earlier versions to try when the current one is corrupt

Route = tuple[str, str]  # a name, and a version or an alias


@dataclass(eq=False)
class Served:
    name: str
    version: int
    model: Model
    size: int
    used_at: float


class ModelCache:
    def __init__(self, registry: Registry, most_models: int, most_bytes: int) -> None:
        self.registry, self._most_models, self._most_bytes = registry, most_models, most_bytes
        self._routes: dict[Route, Served] = {}
        self._troubles: dict[Route, str] = {}
        self._lock = threading.Lock()  # held only to change `_routes`
        self._loading = threading.Lock()

    def get(self, name: str, version: str = "") -> Served:
        route = name, version.lstrip("0") or version or LATEST
        served = self._routes.get(route) or self._held(*route)
        if served is None:
            with self._loading:
                served = self._routes.get(route) or self._point(route, self._first_good(route))
        served.used_at = time.monotonic()
        return served

    def preload(self, wanted: Sequence[str]) -> bool:
        """Whether all are loaded: each a name or name:alias. If none is named, whatever fits and can be read."""
        routes = [(name, version or LATEST) for name, _, version in (one.partition(":") for one in wanted)]
        route = "", ""
        try:
            for route in routes:
                self.get(*route)
            for name in [] if routes else self.registry.names()[: self._most_models]:
                self._preload_aliases(name)
        except LinkfitError as error:
            self._note(route, error)
            return False
        return True

    def _preload_aliases(self, name: str) -> None:
        for alias in self.registry.entry(name).aliases:
            try:
                self.get(name, alias)
            except (ModelFileError, NotFoundError) as error:
                self._note((name, alias), error)

    def refresh(self) -> None:
        """Follow moved aliases. Whatever goes wrong, the last good model stays."""
        for route, served in list(self._routes.items()):
            try:
                version = self.registry.resolve(*route)
                if version != served.version:
                    self._point(route, self._load(route[0], version))
                self._troubles.pop(route, None)
            except NotFoundError:
                logs.info("model removed", model=route[0], alias=route[1])
                self._point(route, None)
            except LinkfitError as error:
                self._note(route, error)

    def _first_good(self, route: Route) -> Served:
        name, version = route[0], self.registry.resolve(*route)
        try:
            return self._load(name, version)
        except ModelFileError as error:
            self._note(route, error)
            for earlier in [] if route[1].isdigit() else self.registry.history(*route)[-2::-1][:_FALLBACKS]:
                try:
                    return self._load(name, earlier)
                except (ModelFileError, NotFoundError):
                    continue
            raise

    def _held(self, name: str, version: str) -> Served | None:
        return next(
            (one for one in list(self._routes.values()) if (one.name, str(one.version)) == (name, version)), None
        )

    def _load(self, name: str, version: int) -> Served:
        if held := self._held(name, str(version)):
            return held
        data = self.registry.read(name, version)
        model = file.from_bytes(data, f"Version {version} of {quote(name)}")[0]
        return Served(name, version, model, len(data), time.monotonic())

    def _point(self, route: Route, served: Served | None) -> Served:
        with self._lock:
            routes = {key: one for key, one in (self._routes | {route: served}).items() if one}
            held = sorted(set(routes.values()), key=lambda one: (one is served, one.used_at))
            while len(held) > 1 and (len(held) > self._most_models or sum(one.size for one in held) > self._most_bytes):
                held.pop(0)
            self._routes = {key: one for key, one in routes.items() if one in held}
        _LOADED.set(len(held))
        if served:
            logs.info("serving", model=route[0], alias=route[1], version=served.version)
        return served  # type: ignore[return-value]

    def _note(self, route: Route, error: LinkfitError) -> None:
        reason = (
            "corrupt"
            if isinstance(error, ModelFileError)
            else "missing"
            if isinstance(error, NotFoundError)
            else "unreachable"
        )
        _FAILURES.labels(reason).inc()
        if self._troubles.get(route) != reason:
            self._troubles[route] = reason
            logs.warning("cannot follow the registry", model=route[0], alias=route[1], reason=reason, error=str(error))
