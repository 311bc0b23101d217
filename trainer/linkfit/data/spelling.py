"""What a cell of text could be: a number in some convention, a date, a missing value or a word."""

import datetime
import math
import re
import unicodedata
from enum import IntEnum

from linkfit_scorer.model.cells import MISSING_SPELLINGS


class Form(IntEnum):
    MISSING = 0
    DASH = 1  # missing among numbers, but a level among words
    WHOLE = 2
    CODE = 3  # digits that a float would spoil: 00123, or a 19-digit id
    POINT = 4  # surely written with a decimal point: 1.5 or 1,234,567
    COMMA = 5  # surely with a decimal comma
    POINT_OR_GROUP = 6  # 1.234
    COMMA_OR_GROUP = 7  # 1,234
    DATE = 8
    DAY_FIRST = 9
    MONTH_FIRST = 10
    DAY_OR_MONTH = 11  # 03/04/2024
    WORD = 12


NUMBERS = slice(Form.WHOLE, Form.COMMA_OR_GROUP + 1)
DATES = slice(Form.DATE, Form.DAY_OR_MONTH + 1)

_DASHES = frozenset("? . - -- \u2013 \u2014 na n/a n.a. nan -nan null none nil missing #null! #na nat".split())  # noqa: SIM905
_LONGEST = 400  # characters of a number; this also bounds the work of each pattern
_CURRENCY = r"(?:[$€£¥₹₩₽]|R\$|US\$|USD|EUR|GBP|CHF)"
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?:{_CURRENCY} ?)?(?P<inner>[-+])?(?P<digits>[0-9.,](?:[0-9.,' \u2019]*[0-9.])?)"
    rf"(?P<exponent>[eE][-+]?[0-9]{{1,3}})? ?(?:(?P<percent>%)|{_CURRENCY})?(?(open)\)|(?P<after>-)?)"
)
_SPACED = re.compile(r"[1-9][0-9]{0,2}([ '\u2019][0-9]{3})+([.,][0-9]+)?")
_SHAPES = [
    (re.compile(pattern), form)
    for pattern, form in [
        (r"[0-9]+", Form.WHOLE),
        (r"[1-9][0-9]{0,2}\.[0-9]{3}", Form.POINT_OR_GROUP),
        (r"[1-9][0-9]{0,2},[0-9]{3}", Form.COMMA_OR_GROUP),
        (r"[0-9]+\.[0-9]*|\.[0-9]+|[1-9][0-9]{0,2}(,[0-9]{2,3})*,[0-9]{3}(\.[0-9]*)?", Form.POINT),
        (r"[0-9]*,[0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]+)?", Form.COMMA),
    ]
]
_TIME = r"(?:[ T](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}))?(?: ?(?P<half>[AP]M))?)?"
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
_YEAR_FIRST = re.compile(r"(?P<year>[0-9]{4})([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})" + _TIME)
_YEAR_LAST = re.compile(r"(?P<a>[0-9]{1,2})([-/.])(?P<b>[0-9]{1,2})\2(?P<year>[0-9]{4}|(?<=/)[0-9]{2})" + _TIME)
_DAY_NAME = re.compile(r"(?P<day>[0-9]{1,2})[- ]?(?P<month>[A-Za-z]{3,9})[- ]?(?P<year>[0-9]{4}|[0-9]{2})" + _TIME)
_NAME_DAY = re.compile(r"(?P<month>[A-Za-z]{3,9})\.? (?P<day>[0-9]{1,2}),? (?P<year>[0-9]{4})" + _TIME)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def form_of(cell: str) -> Form:
    text = _tidy(cell)
    if text in MISSING_SPELLINGS:
        return Form.MISSING
    if len(text) > _LONGEST:
        return Form.WORD
    if text.isascii() and text.isdigit():
        return Form.CODE if (len(text) > 1 and text[0] == "0") or int(text) > 2**53 else Form.WHOLE
    if text.lower() in _DASHES:
        return Form.DASH
    if text.lower().lstrip("+-") in ("inf", "infinity") and text[1] not in "+-":
        return Form.WHOLE
    if match := _DECORATED.fullmatch(text):
        digits, is_grouped = _ungrouped(match["digits"])
        for shape, form in _SHAPES:
            if shape.fullmatch(digits):
                is_sure = form >= Form.POINT_OR_GROUP and (is_grouped or match["exponent"])
                return Form(form - 2) if is_sure else form
    day_first, month_first = date_of(text, "dmy"), date_of(text, "mdy")
    if day_first and month_first:
        return Form.DATE if day_first == month_first else Form.DAY_OR_MONTH
    return Form.DAY_FIRST if day_first else Form.MONTH_FIRST if month_first else Form.WORD


def number_of(cell: str, decimal: str) -> float:
    """The value of a cell that has one of the forms of a number."""
    text = _tidy(cell)
    match = _DECORATED.fullmatch(text)
    if not match:
        return -math.inf if text[0] == "-" else math.inf
    digits = _ungrouped(match["digits"])[0].replace("," if decimal == "." else ".", "").replace(",", ".")
    exponent = int((match["exponent"] or "e0")[1:]) - (2 if match["percent"] else 0)
    is_negative = match["open"] or "-" in (match["sign"], match["inner"], match["after"])
    return float(f"{'-' if is_negative else ''}{digits}e{exponent}")


def date_of(cell: str, order: str) -> datetime.datetime | None:
    """In UTC, if the text names a time zone."""
    text = _tidy(cell)
    try:
        if _ISO.fullmatch(text) and not _YEAR_FIRST.fullmatch(text):
            moment = datetime.datetime.fromisoformat(text.removesuffix(" UTC"))
            return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
        if match := _YEAR_LAST.fullmatch(text):
            day, month = (match["a"], match["b"]) if order == "dmy" else (match["b"], match["a"])
        elif match := _YEAR_FIRST.fullmatch(text) or _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
            day, month = match["day"], match["month"]
        else:
            return None
        if not month.isdigit():
            month = str([name.startswith(month.lower()) for name in _MONTHS].index(True) + 1)
        year, hour = int(match["year"]), int(match["hour"] or 0)
        if len(match["year"]) == 2:
            year += 1900 if year >= 69 else 2000  # as POSIX does
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "PM" else 0)
        return datetime.datetime(year, int(month), int(day), hour, int(match["minute"] or 0), int(match["second"] or 0))
    except (ValueError, OverflowError):
        return None


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return text.strip()


def _ungrouped(digits: str) -> tuple[str, bool]:
    """Without spaces or apostrophes between thousands, and whether there were any."""
    return (re.sub("[ '\u2019]", "", digits), True) if _SPACED.fullmatch(digits) else (digits, False)
