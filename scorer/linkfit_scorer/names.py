"""Matching the names that users type to the names that exist."""

import difflib
import json
import unicodedata
from collections.abc import Collection, Iterable

from linkfit_scorer.errors import DataError

_LONGEST_QUOTE = 120  # characters
_MOST_CANDIDATES = 5000  # Comparing spellings is slow, and a wide sparse frame has far more names than this.


def quote(text: object) -> str:
    """Quote, escape and shorten a user's text, so that it is safe in a message."""
    shown = str(text).encode(errors="replace").decode()
    if len(shown) > _LONGEST_QUOTE:
        shown = shown[:_LONGEST_QUOTE] + "..."
    return json.dumps(shown, ensure_ascii=False)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first `most` names, and count the rest."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def suggestion(name: str, choices: Collection[str]) -> str:
    """Write a sentence that offers the choice nearest to `name`, or else lists some choices."""
    folded = {fold(choice[:_LONGEST_QUOTE]): choice for choice in list(choices)[:_MOST_CANDIDATES]}
    nearest = difflib.get_close_matches(fold(name[:_LONGEST_QUOTE]), folded, n=1)
    if nearest:
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Choose from {listing(choices)}." if choices else "There are none."


def fold(name: str) -> str:
    """Remove the differences that users do not see or mean: padding, case and Unicode form."""
    return unicodedata.normalize("NFC", name.strip()).casefold()


def find_column(name: str, available: Collection[str]) -> str:
    """Find the column called `name`, or else the only one that differs just in case, padding or Unicode form."""
    if name in available:
        return name
    matches = [candidate for candidate in available if fold(candidate) == fold(name)]
    if len(matches) > 1:
        raise DataError(f"Column {quote(name)} could be any of {listing(matches)}. Give its exact name.")
    if not matches:
        raise DataError(f"There is no column {quote(name)}. {suggestion(name, available)}")
    return matches[0]


def spaced_alike(text: str, names: Iterable[str]) -> str | None:
    """Return the name that differs from the text at most in its spaces, if there is one."""
    return next((name for name in names if "".join(name.split()) == "".join(text.split())), None)


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Add `_2`, `_3` and so on to any name that is taken or repeats an earlier one."""
    names = list(names)
    used = set(taken)
    reserved = used.union(names)
    if len(reserved) == len(used) + len(names):
        return names
    last_suffix: dict[str, int] = {}
    for position, name in enumerate(names):
        if name in used:
            while names[position] in reserved:
                last_suffix[name] = last_suffix.get(name, 1) + 1
                names[position] = f"{name}_{last_suffix[name]}"
            reserved.add(names[position])
        used.add(names[position])
    return names
