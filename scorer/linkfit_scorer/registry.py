"""Immutable model versions and movable aliases, in a directory or a bucket.

    <name>/versions/<number>.linkfit    created only if absent, so two publishers never share a number
    <name>/deleted/<number>             keeps a deleted number from being used again
    <name>/aliases/<alias>              JSON: the version, and those it pointed at before

Every write is one atomic put, so a reader sees a whole object or none.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import LocalStore, from_url

from linkfit_scorer.atomic import sync
from linkfit_scorer.errors import (
    LimitError,
    NotFoundError,
    ParameterError,
    StateError,
    UnavailableError,
)
from linkfit_scorer.model import file
from linkfit_scorer.model.model import Model
from linkfit_scorer.names import quote, suggestion

LATEST = "latest"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
_NUMBER = re.compile(r"[0-9]{1,18}")
_HISTORY = 100  # An alias remembers this many earlier versions, for rolling back.
_LONGEST_CAUSE = 300  # A message quotes this many characters of a store's error.


@dataclass(frozen=True)
class Entry:
    """An entry lists the versions and aliases of one name."""

    name: str
    versions: list[int]
    aliases: dict[str, int]


@dataclass(frozen=True)
class _Alias:
    """This is the JSON object that is stored for an alias."""

    version: int
    history: list[int]  # The alias pointed at these versions before, oldest first.
    newest: int  # This was the highest version when the alias was set.


def open_store(url: str) -> Any:
    """Open a bucket with obstore. Credentials and endpoints come from the provider's usual variables."""
    # A scorer must notice a dead registry in seconds; obstore would retry for minutes.
    retries: Any = {"max_retries": 3, "retry_timeout": timedelta(seconds=10)}
    try:
        return from_url(url, retry_config=retries)
    except (BaseError, ValueError) as error:
        raise ParameterError(f"Cannot open {quote(url)}: {_first_line(error)}") from None


def check_name(name: str, what: str = "model name") -> str:
    """Return the name if it is safe as part of a path or a key."""
    if not _NAME.fullmatch(name) or ".." in name:
        raise ParameterError(
            f"{quote(name)} is not a valid {what}. Use up to 128 letters, digits, dots, dashes and underscores, "
            "starting with a letter or a digit."
        )
    return name


class Registry:
    def __init__(self, location: str | os.PathLike[str], *, create: bool = True) -> None:
        """`location` is a directory, or a file://, s3://, gs:// or az:// URL."""
        self.location = os.fspath(location)
        self._folder: Path | None = None
        if "://" in self.location.removeprefix("file://"):
            self._store = open_store(self.location)
            return
        self._folder = Path(self.location.removeprefix("file://")).expanduser().absolute()
        if not create and not self._folder.is_dir():
            raise NotFoundError(f"There is no registry at {quote(self.location)}.")
        with self._translating_errors():
            self._folder.mkdir(parents=True, exist_ok=True)
            self._store = LocalStore(self._folder)

    def publish(self, name: str, data: bytes) -> int:
        """Store a model file as the next version of `name`, and return its number."""
        check_name(name)
        file.from_bytes(data, "The model")
        version = self.newest(name)
        while True:
            version += 1
            with self._translating_errors(), suppress(AlreadyExistsError):
                self._store.put(_version_key(name, version), data, mode="create", use_multipart=False)
                self._sync(_version_key(name, version))
                return version

    def newest(self, name: str) -> int:
        """Return the highest number that `name` has ever used, or 0."""
        return max(self.versions(name) + self._numbers(f"{name}/deleted"), default=0)

    def names(self) -> list[str]:
        with self._translating_errors():
            folders = self._store.list_with_delimiter()["common_prefixes"]
        return sorted(name for name in folders if _NAME.fullmatch(name) and ".." not in name and self.versions(name))

    def models(self) -> list[Entry]:
        return list(map(self.entry, self.names()))

    def versions(self, name: str) -> list[int]:
        return self._numbers(f"{check_name(name)}/versions", ".linkfit")

    def entry(self, name: str) -> Entry:
        aliases = {LATEST, *filter(_NAME.fullmatch, self._list(f"{check_name(name)}/aliases"))}
        return Entry(name, self.versions(name), {alias: self.resolve(name, alias) for alias in sorted(aliases)})

    def resolve(self, name: str, version: str | int = LATEST) -> int:
        """Return the number that a version or an alias stands for at this moment."""
        versions = self.versions(name)
        wanted = str(version) or LATEST
        if not versions:
            raise NotFoundError(f"There is no model {quote(name)}. {suggestion(name, self.names())}")
        if _NUMBER.fullmatch(wanted):
            if int(wanted) not in versions:
                raise NotFoundError(f"Model {quote(name)} has no version {wanted}. Its newest is {versions[-1]}.")
            return int(wanted)
        alias = self._read_alias(name, wanted)
        if wanted == LATEST and (alias is None or alias.newest < versions[-1] or alias.version not in versions):
            return versions[-1]  # "latest" stays where it was put only until the next publication.
        if alias is None:
            raise NotFoundError(f"Model {quote(name)} has no alias {quote(wanted)}.")
        return alias.version

    def read(self, name: str, version: int) -> bytes:
        try:
            with self._translating_errors():
                result = self._store.get(_version_key(check_name(name), version))
                file.check_size(result.meta["size"], f"Version {version} of {quote(name)}")
                return bytes(result.bytes())
        except FileNotFoundError:
            raise NotFoundError(f"Model {quote(name)} has no version {version}.") from None

    def download(self, name: str, version: str | int = LATEST) -> bytes:
        return self.read(name, self.resolve(name, version))

    def load(self, name: str, version: str | int = LATEST) -> Model:
        number = self.resolve(name, version)
        return file.from_bytes(self.read(name, number), f"Version {number} of {quote(name)}")[0]

    def set_alias(self, name: str, alias: str, version: str | int) -> int:
        if _NUMBER.fullmatch(alias):
            raise ParameterError(f"The alias {quote(alias)} would read as a version number. Use a word.")
        number = self.resolve(name, version)
        history = self.history(name, alias)
        if history[-1:] == [number]:  # Setting an alias to its current version adds nothing to its history.
            history = history[:-1]
        self._write_alias(name, alias, number, history)
        return number

    def rollback(self, name: str, alias: str) -> int:
        """Move an alias back to the version it pointed at before."""
        current = self.resolve(name, alias)
        versions = self.versions(name)
        earlier = [version for version in self.history(name, alias)[:-1] if version in versions]
        if not earlier:
            raise StateError(f"Alias {quote(alias)} of {quote(name)} has no version before {current} to go back to.")
        self._write_alias(name, alias, earlier[-1], earlier[:-1])
        return earlier[-1]

    def delete(self, name: str, version: str | int) -> None:
        """Delete a version by its number, or just an alias by its name."""
        number = self.resolve(name, version)
        if not _NUMBER.fullmatch(str(version)):
            if version in (LATEST, ""):
                raise ParameterError(f'The alias "{LATEST}" always exists. To delete a version, give its number.')
            with self._translating_errors():
                self._store.delete(f"{name}/aliases/{version}")
            return
        for alias, target in self.entry(name).aliases.items():
            if target == number and alias != LATEST:
                raise StateError(f"Alias {quote(alias)} points at version {number}. Move or delete the alias first.")
        with self._translating_errors():
            self._store.put(f"{name}/deleted/{number}", b"")
            self._store.delete(_version_key(name, number))

    def history(self, name: str, alias: str) -> list[int]:
        """List the versions that an alias has pointed at, ending with the current one."""
        stored = self._read_alias(name, alias)
        history = [*stored.history, stored.version] if stored else []
        if alias == LATEST:
            history += [version for version in self.versions(name) if not stored or version > stored.newest]
        return history

    def _write_alias(self, name: str, alias: str, version: int, history: list[int]) -> None:
        record = _Alias(version, history[-_HISTORY:], self.newest(name))
        with self._translating_errors():
            self._store.put(f"{name}/aliases/{alias}", json.dumps(asdict(record)).encode())
            self._sync(f"{name}/aliases/{alias}")

    def _read_alias(self, name: str, alias: str) -> _Alias | None:
        key = f"{name}/aliases/{check_name(alias, 'version or alias')}"
        try:
            with self._translating_errors():
                record = json.loads(bytes(self._store.get(key).bytes()))
            return _Alias(int(record["version"]), list(record["history"]), int(record["newest"]))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise UnavailableError(f"The registry's object {quote(key)} is damaged. Remove it.") from None

    def _numbers(self, folder: str, suffix: str = "") -> list[int]:
        """List the objects of a folder that are named by a number and the suffix, in rising order."""
        stems = [name.removesuffix(suffix) for name in self._list(folder) if name.endswith(suffix)]
        return sorted(int(stem) for stem in stems if _NUMBER.fullmatch(stem))

    def _list(self, folder: str) -> list[str]:
        with self._translating_errors():
            objects = self._store.list_with_delimiter(folder)["objects"]
        return [meta["path"].rpartition("/")[2] for meta in objects]

    def _sync(self, key: str) -> None:
        """A bucket's put is durable when it returns; a directory's is not."""
        if self._folder:
            sync(self._folder / key)
            sync((self._folder / key).parent)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn the store's failures into linkfit's errors. A missing object stays a FileNotFoundError."""
        try:
            yield
        except FileNotFoundError:
            self._check_mounted()
            raise
        except (BaseError, OSError) as error:
            if "No space left" in str(error):
                raise LimitError("The registry's disk is full. Free some space and try again.") from None
            raise UnavailableError(f"Cannot reach the registry {quote(self.location)}: {_first_line(error)}") from None
        self._check_mounted()

    def _check_mounted(self) -> None:
        # A lost volume lists as empty, which must not read as "every model was deleted".
        if self._folder and not self._folder.is_dir():
            raise UnavailableError(f"Cannot reach the registry {quote(self.location)}: the folder is gone.")


def _version_key(name: str, version: int) -> str:
    return f"{name}/versions/{version}.linkfit"


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:_LONGEST_CAUSE]
