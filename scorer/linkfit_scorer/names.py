"""Matching the names that users type to the names that exist."""

import difflib
import json
import unicodedata
from collections.abc import Collection, Iterable

from linkfit_scorer.errors import DataError

_LONGEST_QUOTE = 120
_MOST_CANDIDATES = 5000  # comparing spellings is slow, and a wide sparse frame has far more names than this


def quote(text: object) -> str:
    """Users' text as it appears in a message: quoted, escaped and bounded."""
    shown = str(text).encode(errors="replace").decode()
    if len(shown) > _LONGEST_QUOTE:
        shown = shown[:_LONGEST_QUOTE] + "..."
    return json.dumps(shown, ensure_ascii=False)


def listing(names: Iterable[object], most: int = 8) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    folded = {fold(candidate[:_LONGEST_QUOTE]): candidate for candidate in list(known)[:_MOST_CANDIDATES]}
    nearest = difflib.get_close_matches(fold(name[:_LONGEST_QUOTE]), folded, n=1)
    if nearest:
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Choose from {listing(known)}." if known else "There are none."


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def find_column(name: str, available: Collection[str]) -> str:
    """The column called `name`, or else the only one that differs from it just in case, padding or Unicode form."""
    if name in available:
        return name
    matches = [candidate for candidate in available if fold(candidate) == fold(name)]
    if len(matches) > 1:
        raise DataError(f"Column {quote(name)} could be any of {listing(matches)}. Give its exact name.")
    if not matches:
        raise DataError(f"There is no column {quote(name)}. {suggestion(name, available)}")
    return matches[0]


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with `_2`, `_3`... added to any that is taken or repeats an earlier one."""
    names, used = list(names), set(taken)
    reserved = used | set(names)
    last_suffix: dict[str, int] = {}
    for position, name in enumerate(names):
        if name in used:
            while names[position] in reserved:
                last_suffix[name] = last_suffix.get(name, 1) + 1
                names[position] = f"{name}_{last_suffix[name]}"
            reserved.add(names[position])
        used.add(names[position])
    return names
