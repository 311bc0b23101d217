"""SQL for literals, lookups, and reading a cell of any type through its text.

One query must take a column whatever its type is, and a cast to text is the only one that every type allows.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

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


def interval(subject: str, breaks: Sequence[str]) -> str:
    """The number of the ascending breaks that are <= the subject. A long list is searched by runs."""
    if len(breaks) <= _LONGEST_CASE:
        return _count_passed(subject, breaks, 0)
    size = math.isqrt(len(breaks))
    runs = [_count_passed(subject, breaks[start : start + size], start) for start in range(0, len(breaks), size)]
    cases = " ".join(f"WHEN {subject} < {edge} THEN {run}" for edge, run in zip(breaks[size::size], runs, strict=False))
    return f"CASE {cases} ELSE {runs[-1]} END"


def _count_passed(subject: str, breaks: Sequence[str], earlier: int) -> str:
    cases = " ".join(f"WHEN {subject} < {edge} THEN {count}" for count, edge in enumerate(breaks, earlier))
    return f"CASE {cases} ELSE {earlier + len(breaks)} END"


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


def trimmed(column: str, padding: str) -> str:
    """The column as text without its padding, and '' for NULL."""
    return f"COALESCE(TRIM(CAST({column} AS VARCHAR), {padding}), '')"


def trimmed_if_padded(column: str, padding: str) -> str:
    """The same in more words and less time, since most text starts and ends with a plain character."""
    raw = f"CAST({column} AS VARCHAR)"
    is_bare = f"SUBSTR({raw}, 1, 1) BETWEEN '!' AND '~' AND SUBSTR({raw}, LENGTH({raw})) BETWEEN '!' AND '~'"
    return f"CASE WHEN {is_bare} THEN {raw} ELSE {trimmed(column, padding)} END"


def is_typed_number(column: str) -> str:
    """True for a finite value in a column of numbers or booleans, which then need not be printed and read again.

    The branches of a CASE share a type, so '0' and '00' keep their spelling only beside a column of text.
    """

    def changes(zero: str) -> str:
        return f"CAST(CASE WHEN FALSE THEN {column} ELSE '{zero}' END AS VARCHAR) <> '{zero}'"

    # Booleans are found by the first test, and could not take the second.
    is_finite = f"ABS({double(column)}) < 1e308"
    return f"CASE WHEN {changes('0')} THEN {is_finite} WHEN {changes('00')} THEN {is_finite} END"


def amount(column: str, is_typed: str, cell: str) -> str:
    """The column as a double, with true as 1 and false as 0. NULL for anything else."""
    return (
        f"CASE WHEN {is_typed} THEN {double(column)} WHEN {is_number(cell)} THEN {_exact(column, cell)}"
        f" ELSE CASE LOWER({cell}) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 END END"
    )


def could_be_thousands(column: str, is_typed: str, cell: str) -> str:
    """Whether the column holds text such as 3.504.

    SQLite types each cell and not the column. There, a number differs from its own text once that is concatenated.
    """
    unsigned = f"LTRIM({cell}, '+-')"
    shapes = " OR ".join(f"{unsigned} LIKE '{'_' * digits}.___'" for digits in (1, 2, 3))
    has_shape = f"({shapes}) AND TRIM({unsigned}, {_DIGITS}) = '.' AND {unsigned} NOT LIKE '0%'"
    is_text = f"CASE WHEN FALSE THEN {column} ELSE {column} END = '' || {column}"
    return f"CASE WHEN {is_typed} THEN FALSE WHEN {has_shape} THEN {is_text} ELSE FALSE END"


def _exact(column: str, cell: str) -> str:
    """SQLite prints only 15 digits, so the text is cast only if it was padded."""
    return f"CASE WHEN CAST({column} AS VARCHAR) = {cell} THEN {double(column)} ELSE {double(cell)} END"


def decimal_level(cell: str, exact_column: str | None) -> str:
    """The number that text such as 2.50 stands for, or NULL. `exact_column` supplies digits that SQLite omits."""
    number = double(cell)
    if exact_column:
        exact = double(exact_column)
        number = (
            f"CASE WHEN CAST({exact_column} AS VARCHAR) <> {cell} THEN {number}"
            f" WHEN CAST({exact} AS VARCHAR) = {cell} THEN {exact} ELSE {number} END"
        )
    return f"CASE WHEN {is_decimal(cell)} THEN {number} END"


def days(moment: str, column: str, cell: str) -> str:
    """Days since 1970, from a moment in microseconds or else from a number, which already counts them."""
    count = f"CASE WHEN {is_number(cell)} THEN {double(cell)} END"
    exact = _exact(column, cell)
    return f"COALESCE({moment} / 86400e6, CASE WHEN ABS({count}) <= {literal(MOST_DAYS)} THEN {exact} END)"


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

    year = part(cell, 1, 4)
    month = part(cell, 6, 2)
    day = part(cell, 9, 2)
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
