"""How numbers and tables are written, in a terminal and in HTML alike."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from linkfit.results.record import Table
from linkfit_scorer.names import quote

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_SMALLEST_P_VALUE = 2e-16  # As in R, a p-value below the precision of a double is shown only as a bound.
_DIGITS = 5  # significant ones, of a number on its own and of a column's largest
_FEWEST_DIGITS = 3  # of a column's smallest
_MOST_DIGITS = 8  # that a column's largest gets for the sake of its smallest
_PLAIN = (1e-4, 1e12)  # the sizes that are written without an exponent
_SEPARATED = 1e5  # From here on, thousands are separated.
_STATISTICS = ("statistic", "z_value", "t_value")  # As is usual, they get two decimals.


class Unlike(list[Any]):
    """A column whose rows hold different quantities, so that each needs digits of its own."""


def cell(value: Any, column: str = "") -> str:
    """Format a value on its own. A p-value gets its stars."""
    if isinstance(value, str):
        return value if value.isprintable() else quote(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value != value:  # Only NaN and NaT differ from themselves.
        return ""
    if not isinstance(value, Real):
        return str(value).removesuffix("T00:00:00.000")
    if column.endswith("p_value"):
        stars = next((stars for level, stars in _STARS if value < level), "")
        digits = f"<{_SMALLEST_P_VALUE:g}" if value < _SMALLEST_P_VALUE else f"{value:.3g}"
        return f"{digits} {stars:3}"
    number = float(value)
    if column in _STATISTICS and abs(number) < _PLAIN[1]:
        return _fixed(number, 2)
    if number and not _PLAIN[0] <= abs(number) < _PLAIN[1]:
        return f"{number:.{_FEWEST_DIGITS}e}"
    return _fixed(number, 0 if number.is_integer() else _decimals(number, _DIGITS))


def cells(values: Sequence[Any], column: str = "") -> list[str]:
    """Format a column, so that its decimal points line up if it is set flush right in digits of equal width.

    As in R, its numbers share their decimals. If their sizes are too unlike for that, each has its own and is padded.
    """
    texts = [cell(value, column) for value in values]
    rows = [row for row, value in enumerate(values) if _is_finite_number(value)]
    if column.endswith("p_value") or column in _STATISTICS or not rows:
        return texts
    decimals = None if isinstance(values, Unlike) else _shared_decimals([float(values[row]) for row in rows])
    if decimals is not None:
        for row in rows:
            texts[row] = _fixed(float(values[row]), decimals)
        return texts
    fractions = {row: len(texts[row]) - texts[row].index(".") if "." in texts[row] else 0 for row in rows}
    longest = max(fractions.values())
    for row, length in fractions.items():
        texts[row] += " " * (longest - length)
    return texts


def _shared_decimals(numbers: list[float]) -> int | None:
    if all(number.is_integer() and abs(number) < _PLAIN[1] for number in numbers):
        return 0
    sizes = [abs(number) for number in numbers if number]
    if min(sizes) < _PLAIN[0] or max(sizes) >= _PLAIN[1]:
        return None
    decimals = max(_decimals(max(sizes), _DIGITS), _decimals(min(sizes), _FEWEST_DIGITS))
    if decimals > _decimals(max(sizes), _MOST_DIGITS):
        return None
    return next((fewer for fewer in range(decimals) if all(round(one, fewer) == one for one in numbers)), decimals)


def _decimals(number: float, digits: int) -> int:
    """At least one stays, since a difference of 1 in a large deviance still counts."""
    return max(digits - 1 - math.floor(math.log10(abs(number))), 1)


def _fixed(number: float, decimals: int) -> str:
    return f"{number + 0.0:{',' if abs(number) >= _SEPARATED else ''}.{decimals}f}"


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def rows_of(table: Table) -> list[tuple[str, ...]]:
    return list(zip(*(cells(values, name) for name, values in table.items()), strict=True))


def is_text(values: Any) -> bool:
    return bool(len(values)) and isinstance(values[0], str)


def text_table(table: Table) -> str:
    """Widths are those on a terminal, where a Chinese character takes two places and an accent none."""
    from rich.cells import cell_len

    columns = []
    for name, values in table.items():
        texts = [cell(name), *cells(values, name)]
        width = max(map(cell_len, texts))
        paddings = [" " * (width - cell_len(text)) for text in texts]
        pairs = zip(texts, paddings, strict=True) if is_text(values) else zip(paddings, texts, strict=True)
        columns.append(list(map("".join, pairs)))
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
