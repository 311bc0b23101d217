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
_FALLBACKS = 5  # So many earlier versions are tried when the current one is corrupt.

Route = tuple[str, str]  # A request asks for a name, and for a version or an alias.


@dataclass(eq=False)
class Served:
    """One version of a model in memory. Several routes may lead to it."""

    name: str
    version: int
    model: Model
    size: int  # This is the size of its file, in bytes.
    used_at: float


class ModelCache:
    """Maps routes to models, and drops the least recently used models when it holds too many."""

    def __init__(self, registry: Registry, most_models: int, most_bytes: int) -> None:
        self.registry = registry
        self._most_models = most_models
        self._most_bytes = most_bytes
        self._routes: dict[Route, Served] = {}  # It is replaced whole, so that requests read it without a lock.
        self._logged_failures: dict[Route, str] = {}
        self._routes_lock = threading.Lock()
        self._loading_lock = threading.Lock()

    def get(self, name: str, version: str = "") -> Served:
        route = name, version.lstrip("0") or version or LATEST
        served = self._routes.get(route) or self._in_memory(*route)
        if served is None:
            with self._loading_lock:
                served = self._routes.get(route)  # Another request may have loaded it meanwhile.
                if served is None:
                    served = self._load_or_fall_back(route)
                    self._set_route(route, served)
        served.used_at = time.monotonic()
        return served

    def preload(self, wanted: Sequence[str]) -> bool:
        """Load each NAME or NAME:ALIAS, and say whether that succeeded. If none is named, load whatever fits."""
        route = "", ""
        try:
            for reference in wanted:
                name, _, version = reference.partition(":")
                route = name, version or LATEST
                self.get(*route)
            if not wanted:
                for name in self.registry.names()[: self._most_models]:
                    self._preload_aliases(name)
        except LinkfitError as error:
            self._report_failure(route, error)
            return False
        return True

    def _preload_aliases(self, name: str) -> None:
        for alias in self.registry.entry(name).aliases:
            try:
                self.get(name, alias)
            except (ModelFileError, NotFoundError) as error:
                self._report_failure((name, alias), error)

    def refresh(self) -> None:
        """Follow moved aliases. Whatever goes wrong, the last good model stays."""
        for route, served in list(self._routes.items()):
            name, alias = route
            try:
                version = self.registry.resolve(name, alias)
                if version != served.version:
                    self._set_route(route, self._load(name, version))
                self._logged_failures.pop(route, None)
            except NotFoundError:
                logs.info("model removed", model=name, alias=alias)
                self._set_route(route, None)
            except LinkfitError as error:
                self._report_failure(route, error)

    def _load_or_fall_back(self, route: Route) -> Served:
        """If an alias points at a corrupt file, the versions that it pointed at before are tried, newest first."""
        name, alias = route
        version = self.registry.resolve(name, alias)
        try:
            return self._load(name, version)
        except ModelFileError as error:
            self._report_failure(route, error)
            if alias.isdigit():
                raise
            earlier_versions = self.registry.history(name, alias)[:-1]
            for earlier in reversed(earlier_versions[-_FALLBACKS:]):
                try:
                    return self._load(name, earlier)
                except (ModelFileError, NotFoundError):
                    continue
            raise

    def _in_memory(self, name: str, version: str) -> Served | None:
        for served in list(self._routes.values()):
            if served.name == name and str(served.version) == version:
                return served
        return None

    def _load(self, name: str, version: int) -> Served:
        if served := self._in_memory(name, str(version)):
            return served
        data = self.registry.read(name, version)
        model = file.from_bytes(data, f"Version {version} of {quote(name)}")[0]
        return Served(name, version, model, len(data), time.monotonic())

    def _set_route(self, route: Route, served: Served | None) -> None:
        """Point the route at a model, or remove it. That model is the last to be dropped to make room."""
        with self._routes_lock:
            routes = {key: model for key, model in (self._routes | {route: served}).items() if model}
            kept = sorted(set(routes.values()), key=lambda model: (model is served, model.used_at))
            while len(kept) > 1 and self._is_over_limit(kept):
                kept.pop(0)
            self._routes = {key: model for key, model in routes.items() if model in kept}
        _LOADED.set(len(kept))
        if served:
            name, alias = route
            logs.info("serving", model=name, alias=alias, version=served.version)

    def _is_over_limit(self, models: Sequence[Served]) -> bool:
        return len(models) > self._most_models or sum(model.size for model in models) > self._most_bytes

    def _report_failure(self, route: Route, error: LinkfitError) -> None:
        """Count every failure, but log one only when its reason changes."""
        if isinstance(error, ModelFileError):
            reason = "corrupt"
        elif isinstance(error, NotFoundError):
            reason = "missing"
        else:
            reason = "unreachable"
        _FAILURES.labels(reason).inc()
        if self._logged_failures.get(route) != reason:
            self._logged_failures[route] = reason
            name, alias = route
            logs.warning("cannot follow the registry", model=name, alias=alias, reason=reason, error=str(error))
