"""What a cell of text could be: a number in some convention, a date, a missing value or a word.

Workbooks, JSON and columns of objects mix text with typed numbers, and both travel as text. So that no decimal mark
can change a typed 1.234, it is written as 1.234e-00. `with_typed_suffix` adds that ending, and `without_typed_suffix`
removes it before a user sees the cell.
"""

import datetime
import decimal
import math
import re
import unicodedata
from enum import IntEnum

from linkfit.data.chunk import LARGEST_EXACT_INTEGER
from linkfit_scorer.model.cells import MISSING_SPELLINGS


class Form(IntEnum):
    """Says what one cell looks like, taken by itself. The numbers are adjacent, and so are the dates."""

    MISSING = 0
    LIKELY_MARKER = 1  # A cell such as ?, - or null is missing among numbers, but a level among words.
    WHOLE = 2
    CODE = 3  # A float would spoil these digits, as in 00123 or a 19-digit id.
    TYPED = 4  # The source held the value as a number, so no decimal mark may change it.
    POINT = 5  # The decimal mark is surely a point, as in 1.5 or 1,234,567.
    COMMA = 6  # The decimal mark is surely a comma, as in 1,5 or 1.234.567.
    POINT_OR_GROUP = 7  # The point of 1.234 may mark decimals or thousands.
    COMMA_OR_GROUP = 8  # So may the comma of 1,234.
    DATE = 9
    DAY_FIRST = 10
    MONTH_FIRST = 11
    DAY_OR_MONTH = 12  # Either could come first in 03/04/2024.
    WORD = 13

    @property
    def is_number(self) -> bool:
        return Form.WHOLE <= self < Form.DATE

    @property
    def is_date(self) -> bool:
        return Form.DATE <= self < Form.WORD

    @property
    def is_value(self) -> bool:
        return self.is_number or self.is_date

    @property
    def has_point_or_comma(self) -> bool:
        """Tell whether it is a number whose value depends on the decimal mark."""
        return self in (Form.POINT, Form.COMMA, Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP)

    @property
    def may_have_decimal_comma(self) -> bool:
        return self in (Form.COMMA, Form.COMMA_OR_GROUP)


NUMBERS = slice(Form.WHOLE, Form.COMMA_OR_GROUP + 1)
DATES = slice(Form.DATE, Form.DAY_OR_MONTH + 1)
_AS_DECIMAL = {Form.POINT_OR_GROUP: Form.POINT, Form.COMMA_OR_GROUP: Form.COMMA}

_LIKELY_MARKERS = frozenset("? . - -- \u2013 \u2014 na n/a n.a. nan -nan null none nil missing #null! #na nat".split())  # noqa: SIM905
_LONGEST = 400  # A cell of more characters is a word. This also bounds the work of each pattern.
_CURRENCY = r"(?:[$€£¥₹₩₽₺₪₱฿]|(?:R|US|A|AU|C|CA|NZ|HK|S)\$|USD|EUR|GBP|CHF|CAD|AUD|JPY|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
# This matches digits with any sign, currency, exponent and percent sign around them, as in -$1,200.50 or 12 %.
_DECORATED = re.compile(
    rf"(?P<sign>[-+])?(?:{_CURRENCY} *)?(?P<inner>[-+])?(?P<digits>[0-9.,](?:[0-9.,' \u2019]*[0-9.])?)"
    rf"(?P<exponent>[eE][-+]?[0-9]{{1,3}})? *(?:(?P<percent>%)|{_CURRENCY})?(?P<after>-)?"
)
_BRACKETED = re.compile(rf"((?:{_CURRENCY} *)?)\( *([^()]*[^() ]) *\)( *(?:%|{_CURRENCY})?)")  # $(12) is -12.
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} *[-\u2013\u2014]|[-\u2013\u2014] *{_CURRENCY}")
_NO_CENTS = re.compile(r"(?<=[0-9])[.,][-\u2013\u2014]{1,2}(?![0-9])")  # 12,- is twelve, and not negative.
_POINT_CURRENCY = re.compile(r"[-+( ]*(?:(?:US|A|AU|C|CA|NZ|HK|S)?\$|[£¥₹₩]|USD|GBP)")
_COMMA_CURRENCY = re.compile(r"R\$|[0-9) ](?:€|EUR|zł|Kč|kr)")
# An exponent that changes nothing and that no program writes. It marks a typed number among cells of text.
_TYPED_SUFFIX = "e-00"
_TYPED = re.compile(rf"-?[0-9]+\.[0-9]+{_TYPED_SUFFIX}")
POSIX_LATEST_YEAR = 2068  # POSIX reads the years 69 to 99 as 1969 to 1999, and 00 to 68 as 2000 to 2068.
_SPACED = re.compile(r"[1-9][0-9]{0,2}([ '\u2019][0-9]{3})+([.,][0-9]+)?")
# The first of these patterns that matches a number's digits gives its form.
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
_TIME = r"(?:[ T:](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}))?(?: ?(?P<half>[AP]M))?)?"
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
_YEAR_FIRST = re.compile(r"(?P<year>[0-9]{4})([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})" + _TIME)
# With dots or dashes a two-digit year needs a two-digit day and month, since 1.2.10 is more likely a version.
_YEAR_LAST = re.compile(
    r"(?P<first>[0-9]{1,2})([-/.])(?P<middle>[0-9]{1,2})\2"
    r"(?P<year>[0-9]{4}|(?:(?<=/)|(?<=[0-9]{2}[-.][0-9]{2}[-.]))[0-9]{2})" + _TIME
)
_DAY_NAME = re.compile(r"(?P<day>[0-9]{1,2})[- ]?(?P<month>[A-Za-z]{3,9})[- ]?(?P<year>[0-9]{4}|[0-9]{2})" + _TIME)
_NAME_DAY = re.compile(r"(?P<month>[A-Za-z]{3,9})\.? (?P<day>[0-9]{1,2}),? (?P<year>[0-9]{4}|[0-9]{2})" + _TIME)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def form_of(cell: str) -> Form:
    text = _tidy(cell)
    if text in MISSING_SPELLINGS:
        return Form.MISSING
    if len(text) > _LONGEST:
        return Form.WORD
    if text.isascii() and text.isdigit():
        has_leading_zero = len(text) > 1 and text[0] == "0"
        return Form.CODE if has_leading_zero or int(text) > LARGEST_EXACT_INTEGER else Form.WHOLE
    if text.lower() in _LIKELY_MARKERS:
        return Form.LIKELY_MARKER
    if text.lower().lstrip("+-") in ("inf", "infinity") and text[1] not in "+-":
        return Form.WHOLE
    if _TYPED.fullmatch(text):
        return Form.TYPED
    if match := _DECORATED.fullmatch(text) or _DECORATED.fullmatch(_without_accounting(text)):
        digits, is_grouped = _ungrouped(match["digits"])
        for shape, form in _SHAPES:
            if shape.fullmatch(digits):
                cannot_be_thousands = is_grouped or match["exponent"]
                return _AS_DECIMAL.get(form, form) if cannot_be_thousands else form
    return _date_form(text)


def _date_form(text: str) -> Form:
    """Return the form of a date by the orders in which it is valid, or WORD if it is valid in neither."""
    day_first = date_of(text, "dmy")
    month_first = date_of(text, "mdy")
    if day_first and month_first:
        return Form.DATE if day_first == month_first else Form.DAY_OR_MONTH
    if day_first:
        return Form.DAY_FIRST
    return Form.MONTH_FIRST if month_first else Form.WORD


def number_of(cell: str, mark: str) -> float:
    """Return the value of a cell that has one of the forms of a number, under the decimal mark `mark`."""
    text = _tidy(cell)
    if _TYPED.fullmatch(text):
        return float(text)
    match = _DECORATED.fullmatch(text) or _DECORATED.fullmatch(_without_accounting(text))
    if not match:  # Infinity is the only number without digits.
        return -math.inf if text[0] == "-" else math.inf
    thousands_mark = "," if mark == "." else "."
    digits, _ = _ungrouped(match["digits"])
    digits = digits.replace(thousands_mark, "").replace(",", ".")
    exponent = int(match["exponent"][1:]) if match["exponent"] else 0
    if match["percent"]:
        exponent -= 2
    is_negative = "-" in (match["sign"], match["inner"], match["after"])
    return float(f"{'-' if is_negative else ''}{digits}e{exponent}")


def customary_mark(amount: str) -> str | None:
    """Return the decimal mark of those who write the currency this way: a point for $12, and a comma for 12 €."""
    text = _tidy(amount)
    if _POINT_CURRENCY.match(text):
        return "."
    return "," if _COMMA_CURRENCY.search(text) else None


def with_typed_suffix(number: float | decimal.Decimal) -> str:
    """Write a number as a cell of text that reads the same under either decimal mark."""
    digits = str(number)
    if "e" in digits.lower():
        digits = format(decimal.Decimal(digits), "f")
    return digits + _TYPED_SUFFIX if "." in digits else digits


def without_typed_suffix(cell: str) -> str:
    """Return the cell as the user knows it, which undoes `with_typed_suffix`."""
    return cell.removesuffix(_TYPED_SUFFIX) if _TYPED.fullmatch(cell) else cell


def written_year(date: str) -> int:
    """Return the year of a cell that has one of the forms of a date. It is below 100 if it has two digits."""
    text = _tidy(date)
    match = _YEAR_LAST.fullmatch(text) or _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text)
    return int(match["year"] if match else text[:4])


def full_year(two_digits: int, latest_year: int) -> int:
    """Return the last year up to `latest_year` that ends in these digits."""
    return latest_year - (latest_year - two_digits) % 100


def date_of(cell: str, order: str, latest_year: int = POSIX_LATEST_YEAR) -> datetime.datetime | None:
    """Return the cell's date and time, or None if it has none. A time with a zone is converted to UTC."""
    text = _tidy(cell)
    try:
        if _ISO.fullmatch(text) and not _YEAR_FIRST.fullmatch(text):
            moment = datetime.datetime.fromisoformat(text.removesuffix(" UTC"))
            return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
        if match := _YEAR_LAST.fullmatch(text):
            day, month = match.group("first", "middle") if order == "dmy" else match.group("middle", "first")
        elif match := _YEAR_FIRST.fullmatch(text) or _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
            day, month = match.group("day", "month")
        else:
            return None
        year = int(match["year"])
        if len(match["year"]) == 2:
            year = full_year(year, latest_year)
        month_number = int(month) if month.isdigit() else _month_named(month)
        hour = int(match["hour"] or 0)
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "PM" else 0)
        minute = int(match["minute"] or 0)
        second = int(match["second"] or 0)
        return datetime.datetime(year, month_number, int(day), hour, minute, second)
    except (ValueError, OverflowError):
        return None


def _month_named(prefix: str) -> int:
    """Return the number of the month whose English name begins so, or raise a ValueError."""
    is_match = [name.startswith(prefix.lower()) for name in _MONTHS]
    return is_match.index(True) + 1


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return text.strip()


def _without_accounting(text: str) -> str:
    """Write a minus sign for brackets, 0 for a dash beside a currency, and nothing for a dash in place of the cents."""
    if _ACCOUNTING_ZERO.fullmatch(text):
        return "0"
    if match := _BRACKETED.fullmatch(text):
        return "-" + "".join(match.groups())
    return _NO_CENTS.sub("", text)


def _ungrouped(digits: str) -> tuple[str, bool]:
    """Return the digits without spaces or apostrophes between thousands, and whether there were any."""
    if _SPACED.fullmatch(digits):
        return re.sub("[ '\u2019]", "", digits), True
    return digits, False
