"""SQL for literals, lookups, and reading a cell of any type through its text.

One query must take a column whatever its type is, and a cast to text is the only one that every type allows.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from linkfit_scorer.model.cells import MOST_DAYS

_DIGITS = "'0123456789'"
_LONGEST_CASE = 128  # a CASE tries its branches in turn, so a longer one is split into two levels


def text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(value: float) -> str:
    """With an exponent, so that it reads as a double and not as an integer or a decimal."""
    digits = repr(float(value))
    digits += "" if "e" in digits else "e0"
    return f"({digits})" if digits.startswith("-") else digits


def double(value: str) -> str:
    return f"CAST({value} AS DOUBLE PRECISION)"


def lookup_by_number(subject: str, results: Mapping[str, str]) -> str:
    """The result whose key, a numeric literal, equals the subject. NULL if there is none."""
    if len(results) <= _LONGEST_CASE:
        return _case(subject, results)
    keys = sorted(results, key=lambda key: float(key.strip("()")))
    size = math.isqrt(len(keys))
    groups = [keys[start : start + size] for start in range(0, len(keys), size)]
    branches = (
        f"WHEN {subject} <= {group[-1]} THEN {_case(subject, {key: results[key] for key in group})}" for group in groups
    )
    return f"CASE {' '.join(branches)} END"


def lookup_by_text(subject: str, results: Mapping[str, int]) -> str:
    """Long tables are split by the last two characters, since the order of text depends on the collation."""
    if len(results) <= _LONGEST_CASE:
        return _case(subject, {text(key): str(result) for key, result in results.items()})
    groups = defaultdict[str, dict[str, str]](dict)
    for key, result in results.items():
        groups[text(key[-2:])][text(key)] = str(result)
    ending = f"CASE WHEN LENGTH({subject}) > 2 THEN SUBSTR({subject}, LENGTH({subject}) - 1) ELSE {subject} END"
    return _case(ending, {key: _case(subject, group) for key, group in groups.items()})


def _case(subject: str, results: Mapping[str, str]) -> str:
    return f"CASE {subject} {' '.join(f'WHEN {key} THEN {result}' for key, result in results.items())} END"


def is_number(cell: str) -> str:
    """Whether trimmed text is a number. SQLite would cast any other text to 0, or to its leading digits."""
    between_digits = f"TRIM(LTRIM({cell}, '+-'), {_DIGITS})"
    exponent_mark = f"LTRIM(LTRIM({between_digits}, '.'), {_DIGITS})"
    return f"({exponent_mark} IN ('', 'e', 'e+', 'e-', 'E', 'E+', 'E-') AND LTRIM({cell}, '+-.eE') <> '')"


def is_decimal(cell: str) -> str:
    """Whether trimmed text is such as 2.50 or 1e+05. Codes such as 007.0 and 1E5 are not."""
    unsigned = f"LTRIM({cell}, '-')"
    return (
        f"(({cell} LIKE '%_._%' OR LOWER({cell}) LIKE '%e+_%' OR LOWER({cell}) LIKE '%e-_%') AND {is_number(cell)}"
        f" AND {cell} NOT LIKE '%..%' AND {cell} NOT LIKE '--%' AND RTRIM({cell}, {_DIGITS}) <> {cell}"
        f" AND (LTRIM({unsigned}, '123456789') <> {unsigned} OR {unsigned} LIKE '0.%'))"
    )


def number(column: str, cell: str) -> str:
    """The column as a double, given its trimmed text. SQLite's text has only 15 digits, so it serves only if padded."""
    return f"CASE WHEN CAST({column} AS VARCHAR) = {cell} THEN {double(column)} ELSE {double(cell)} END"


def shortest_number(column: str, cell: str) -> str:
    """As `number`, but a float32 or a wide DECIMAL is the number that it prints as."""
    return (
        f"CASE WHEN CAST({column} AS VARCHAR) <> {cell} THEN {double(cell)}"
        f" WHEN CAST({double(column)} AS VARCHAR) = {cell} THEN {double(column)} ELSE {double(cell)} END"
    )


def days_in_range(days: str) -> str:
    return f"CASE WHEN ABS({days}) <= {literal(MOST_DAYS)} THEN {days} END"


def zone_of(cell: str) -> str:
    """What follows the time of day in ISO text, without colons: '', 'Z', 'UTC', '+01' or '-0530'."""
    return f"REPLACE(TRIM(LTRIM(SUBSTR({cell}, 12), '0123456789:.')), ':', '')"


def clock_of(cell: str) -> str:
    """The time of day in ISO text, such as '13:45:10.5', or ''."""
    rest = f"SUBSTR({cell}, 12)"
    return f"SUBSTR({rest}, 1, LENGTH({rest}) - LENGTH(LTRIM({rest}, '0123456789:.')))"


def microseconds(cell: str, clock: str, zone: str) -> str:
    """Since 1970 in UTC, for ISO text. NULL for other text. Engines share no function for this."""

    def part(source: str, start: int, length: int) -> str:
        return double(f"'0' || SUBSTR({source}, {start}, {length})")

    year, month, day = part(cell, 1, 4), part(cell, 6, 2), part(cell, 9, 2)
    # In a year that starts in March the leap day comes last, and five months always have 153 days.
    march_year = f"({year} - CASE WHEN {month} < 3 THEN 1 ELSE 0 END)"
    march_month = f"({month} + CASE WHEN {month} < 3 THEN 9 ELSE -3 END)"
    leap_days = f"FLOOR({march_year} / 4) - FLOOR({march_year} / 100) + FLOOR({march_year} / 400)"
    days = f"(365 * {march_year} + {leap_days} + FLOOR((153 * {march_month} + 2) / 5) + {day} - 719469)"
    zone_size = f"(60 * {part(zone, 2, 2)} + {part(zone, 4, 2)})"
    zone_minutes = f"CASE SUBSTR({zone}, 1, 1) WHEN '+' THEN {zone_size} WHEN '-' THEN - {zone_size} ELSE 0 END"
    minutes = f"(1440 * {days} + 60 * {part(clock, 1, 2)} + {part(clock, 4, 2)} - {zone_minutes})"
    has_date = (
        f"{cell} LIKE '____-__-__%' AND SUBSTR({cell}, 11, 1) IN ('', ' ', 'T')"
        f" AND LTRIM(SUBSTR({cell}, 1, 4) || SUBSTR({cell}, 6, 2) || SUBSTR({cell}, 9, 2), {_DIGITS}) = ''"
        f" AND SUBSTR({cell}, 6, 2) BETWEEN '01' AND '12' AND SUBSTR({cell}, 9, 2) BETWEEN '01' AND '31'"
    )
    has_clock = f"({clock} = '' OR {clock} LIKE '__:__' OR {clock} LIKE '__:__:__%')"
    has_zone = f"({zone} IN ('', 'Z', 'UTC') OR RTRIM({zone}, {_DIGITS}) IN ('+', '-'))"
    value = f"{minutes} * 6e7 + FLOOR({part(clock, 7, 9)} * 1e6 + 0.5e0)"
    return f"CASE WHEN {has_date} AND {has_clock} AND {has_zone} THEN {value} END"
