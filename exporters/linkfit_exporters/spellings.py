"""The ways in which a level may be written, for targets that look text up instead of normalizing it."""

import unicodedata
from collections.abc import Iterable, Iterator

from linkfit_scorer.model.cells import as_float32, level_codes, level_name, moment_of
from linkfit_scorer.model.columns import UNSEEN, Categorical

# What surrounds text without changing it: Unicode's white space, as str.strip() knows it.
PADDING = " \t\n\v\f\r\x85\xa0\u1680" + "".join(map(chr, range(0x2000, 0x200B))) + "\u2028\u2029\u202f\u205f\u3000"

_MOST_DECIMALS = 18  # the largest scale that databases give a DECIMAL by default
_FEW_DECIMALS = 2  # for a column with many levels, whose table would otherwise grow twentyfold
_MANY_LEVELS = 1000


def plain_spellings(column: Categorical) -> dict[str, int]:
    """Codes by text, with -1 for missing: the levels, their decomposed accents, and each case of true and false."""
    names = [*_names(column), "true", "True", "TRUE", "false", "False", "FALSE"]
    return _known(column, [*names, *(unicodedata.normalize("NFD", name) for name in names)])


def all_spellings(column: Categorical) -> dict[str, int]:
    """Also the usual forms of each level that is a number or a date."""
    decimals = _MOST_DECIMALS if len(column.levels) <= _MANY_LEVELS else _FEW_DECIMALS
    forms = (form for name in _names(column) for form in (*_number_forms(name, decimals), *_date_forms(name)))
    return plain_spellings(column) | _known(column, forms)


def codes_by_number(column: Categorical) -> dict[float, int]:
    """The levels and markers that a double holds exactly, or as a float32 that was widened."""
    values = [value for name in _names(column) if (value := _number(name)) is not None]
    known = _known(column, map(repr, [*values, *map(as_float32, values)]))
    codes = {float(text): code for text, code in known.items()}
    if needs_every_digit(column):
        return codes
    return {_as_printed(value): code for value, code in codes.items()} | codes


def needs_every_digit(column: Categorical) -> bool:
    """Whether a level is a number that SQLite would print as another."""
    return any((value := _number(level)) is not None and _as_printed(value) != value for level in column.levels)


def _as_printed(value: float) -> float:
    """SQLite prints 15 digits."""
    return float(f"{value:.15g}")


def long_numbers(column: Categorical) -> dict[str, int]:
    """Ids that a double cannot tell apart, as a DECIMAL with a scale writes them."""
    ids = [name for name in _names(column) if name.lstrip("-").isdigit() and _number(name) is None]
    return _known(column, (f"{name}.{'0' * zeros}" for name in ids for zeros in range(1, _FEW_DECIMALS + 1)))


def codes_by_moment(column: Categorical) -> dict[float, int]:
    """The levels and markers that are dates, by their microseconds since 1970."""
    moments = {moment.isoformat(): moment for name in _names(column) if (moment := moment_of(name))}
    return {
        moments[text].replace(microsecond=0).timestamp() * 1e6 + moments[text].microsecond: code
        for text, code in _known(column, moments).items()
    }


def _names(column: Categorical) -> list[str]:
    return list(level_codes(column.levels, column.markers, column.decimal_comma))


def _known(column: Categorical, candidates: Iterable[str]) -> dict[str, int]:
    """The scorer itself says what each candidate means, so no table can disagree with it."""
    texts = list(dict.fromkeys(candidates))
    return {text: code for text, code in zip(texts, column.codes(texts).tolist(), strict=True) if code != UNSEEN}


def _number(name: str) -> float | None:
    try:
        value = float(name)
    except ValueError:
        return None
    return value if name[-1].isdigit() and level_name(value) == name else None


def _number_forms(name: str, most_decimals: int) -> Iterator[str]:
    whole, _, fraction = name.partition(".")
    if not (whole.lstrip("-") + fraction).isdigit():
        return
    for decimals in range(len(fraction) + 1, most_decimals + 1):
        yield f"{whole}.{fraction.ljust(decimals, '0')}"
    if (value := _number(name)) is not None:
        yield from (repr(value), repr(as_float32(value)), f"{value:.0e}", repr(-value if value == 0 else value))
        yield repr(value).replace("e-0", "e-")  # as JavaScript writes it


def _date_forms(name: str) -> Iterator[str]:
    if (moment := moment_of(name)) is None:
        return
    yield moment.date().isoformat()
    for separator in "T ":
        clocks = [
            moment.replace(tzinfo=None).isoformat(separator, unit)
            for unit in ("minutes", "seconds", "milliseconds", "microseconds")
        ]
        for clock in [*clocks, clocks[-1] + "000"]:
            yield from (clock + zone for zone in ("", "Z", "+00:00", "+00"))
