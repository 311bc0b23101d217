"""The other names by which a coefficient may be given."""

import re
from collections.abc import Iterable
from typing import Any

_FACTOR = re.compile(r"(?<![^\W_])(?:as\.)?factor\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")


def plain_spellings(names: Iterable[str]) -> dict[str, str]:
    """Return the names that hold factor(x), by their spelling with just x, which is how release 0.1.0 named them."""
    spellings = {_FACTOR.sub(r"\1\2", name): name for name in names if "factor(" in name}
    return {spelling: name for spelling, name in spellings.items() if spelling != name}


class ByName(dict[str, Any]):
    """Values by the names of coefficients, where `cyl.6` also finds `factor(cyl).6`."""

    def __missing__(self, key: str) -> Any:
        spellings = plain_spellings(self)
        if key not in spellings:
            raise KeyError(key)
        return self[spellings[key]]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in plain_spellings(self)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def by_name(names: list[str], values: Iterable[Any]) -> dict[str, Any]:
    return (ByName if plain_spellings(names) else dict)(zip(names, values, strict=True))
