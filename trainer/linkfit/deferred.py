"""Parts of a record that are made only when they are first read, since few fits need them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Deferred(Sequence[T]):
    """A tuple. Making an object for each of 50,000 columns, for one, takes longer than fitting them."""

    def __init__(self, make: Callable[[], tuple[T, ...]]) -> None:
        self._make: Callable[[], tuple[T, ...]] | None = make
        self._items: tuple[T, ...] = ()

    @property
    def items(self) -> tuple[T, ...]:
        if make := self._make:
            self._items = make()
            self._make = None  # That frees what they were made from.
        return self._items

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self.items,)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __iter__(self) -> Iterator[T]:
        return iter(self.items)


class WithDeferredEntries(Mapping[str, T]):
    """Known entries, and further ones that are made when some other key is asked for. Copies share that work."""

    def __init__(self, known: Mapping[str, T], further: Sequence[tuple[str, T]]) -> None:
        self._known = dict(known)
        self._further = further

    def __getitem__(self, key: str) -> T:
        return self._known[key] if key in self._known else dict(self._further)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(dict(self._further) | self._known)

    def __len__(self) -> int:
        return len(dict(self._further) | self._known)

    def __or__(self, more: Mapping[str, T]) -> "WithDeferredEntries[T]":
        return WithDeferredEntries({**self._known, **more}, self._further)

    def __reduce__(self) -> tuple[Any, ...]:
        """What the entries are made from may hold training rows, which must not go into a pickle."""
        return dict, (dict(self),)
