"""What one cell means. The Python exporter copies this module, so it uses only the standard library."""

import datetime
import decimal
import math
import re
import struct
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

MISSING_SPELLINGS = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL", "\\N"])
# What a missing value turns into when its column is cast to text. It is missing unless a model has such a level.
PRINTED_MISSING = frozenset(["nan", "-nan", "NaN", "NaT", "<NA>"])
# A larger count of days is past the year 9999, so it is in another unit, such as seconds or 20240131.
MOST_DAYS = 2_932_897.0
NOTHING_MATCHED = (
    "holds numbers, but its levels are bands or other text, so nothing matched and the predictions ignore it. "
    "Send the levels, or train with the banding in the model, as in cut(age, breaks)."
)
POINT_IN_DOUBT = "was trained with a decimal comma, so the point could mark thousands. Give a number, not text"

# 1.0, 2.50 or 1e+05, but not 007.0 or 1E5, which are more likely codes than numbers.
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,40}([eE][-+]?[0-9]{1,2})?|[eE][-+][0-9]{1,2})")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
# Also the basic form and week dates. A sign after the date could begin a zone or a time of day, so it is refused.
_ANY_ISO_DATE = re.compile(r"[0-9]{4}(-[0-9]{2}-[0-9]{2}|[0-9]{4}|-?W[0-9]{2}(-?[0-9])?)([^0-9+-].*)?")
_PLAIN_NUMBER = re.compile(r"(-?)(0|[1-9][0-9]{0,14})(?:\.([0-9]+))?")
_DECIMAL_OR_THOUSAND = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_CENTS = 2  # decimals to which amounts are commonly padded
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)
_FLAGS = {"true": 1, "false": 0}


def is_absent(value: object) -> bool:
    """Whether the value is None, a NaN of any type, NaT, pandas' NA or masked. Text never is."""
    if isinstance(value, str | bytes | int):
        return False
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or str(value) in PRINTED_MISSING or type(value).__name__ == "MaskedConstant"


def level_name(value: object) -> str:
    """The one spelling of a level, so that 1, 1.0 and " 1" agree, as do True and "TRUE". Missing is ""."""
    if is_absent(value):
        return ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(_without_numpy_time(value))
    text = unicodedata.normalize("NFC", text.strip().rstrip("\0").strip())
    if text.lower() in _FLAGS:
        return text.capitalize()
    if _DECIMAL.fullmatch(text):
        digits = format(decimal.Decimal(text), "f")
        digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
        return "0" if digits == "-0" else digits
    return text


def is_number(name: str) -> bool:
    """Whether a level's name spells a number."""
    try:
        return math.isfinite(float(name))
    except ValueError:
        return False


def are_mostly_text(levels: Collection[str]) -> bool:
    """Whether they are such as bands, of which one may well be a single number."""
    return 2 * sum(map(is_number, levels)) < len(levels)


def level_key(name: str) -> str:
    """What the names of one value in different types have in common.

    True is 1, a date is its moment in UTC, and 0.10000000149011612 is the float32 0.1.
    """
    if name in ("True", "False"):
        return str(_FLAGS[name.lower()])
    if (moment := moment_of(name)) is not None:
        return moment.isoformat()
    if _DECIMAL.fullmatch(name) and as_float32(float(name)) == float(name):
        for digits in (6, 7, 8):  # a float32 holds about seven
            short = float(f"{float(name):.{digits}g}")
            if as_float32(short) == float(name):
                return level_name(short)
    return name


def comma_spellings(levels: Iterable[str]) -> dict[str, str]:
    """The levels that are numbers, by how a file with decimal commas writes them: 1.000 for 1000, and 2,50 for 2.5."""
    numbers = {level: match.groups("") for level in levels if (match := _PLAIN_NUMBER.fullmatch(level))}
    longest_fraction = max((len(fraction) for _, _, fraction in numbers.values()), default=0)
    most_decimals = max(longest_fraction, _CENTS) if longest_fraction else 0
    spellings = {}
    for level, (sign, whole, fraction) in numbers.items():
        grouped = f"{int(whole):,}".replace(",", ".")
        for decimals in range(len(fraction), most_decimals + 1):
            ending = "," + fraction.ljust(decimals, "0") if decimals else ""
            spellings[sign + whole + ending] = spellings[sign + grouped + ending] = level
    return {spelling: level for spelling, level in spellings.items() if spelling != level}


def level_codes(levels: Iterable[str], markers: Iterable[str] = (), decimal_comma: bool = False) -> dict[str, int]:
    """Each level's index by its name and by its key, and -1 for what is missing. A level's own name comes first."""
    codes = {level: code for code, level in enumerate(levels)}
    spellings = comma_spellings(codes) if decimal_comma else {}
    for level, code in list(codes.items()):
        codes.setdefault(level_key(level), code)
    for marker in (*PRINTED_MISSING, *map(level_name, markers)):
        codes.setdefault(marker, -1)
        codes.setdefault(level_key(marker), -1)
    for spelling, level in spellings.items():
        if level_name(spelling) not in codes:  # beside a level 1, the text 1.000 is that level
            codes[spelling] = codes[level]
    return codes | {"": -1}


def level_code(value: object, codes: Mapping[str, int]) -> int | None:
    """A cell's entry in `level_codes`, or None for an unseen level."""
    name = level_name(value)
    if name in codes:
        return codes[name]
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(text, str) and text.strip() in codes:  # the name of 1.000 is 1, so it is known only as written
        return codes[text.strip()]
    return codes.get(level_key(name))


def number(value: object, is_date: bool = False) -> float:
    """A cell as a float, with NaN for missing. Dates count days since 1970. Raises ValueError on anything else."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return _number_in_text(value.strip(), is_date)
    if not isinstance(value, float | int):
        if is_absent(value):
            return math.nan
        value = _without_numpy_time(value)
        if isinstance(value, datetime.timedelta):
            return value / _DAY
        if isinstance(value, datetime.date):
            return _number_in_text(value.isoformat(), is_date)
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, OverflowError):
        raise ValueError("not a number") from None


def could_be_thousands(value: object) -> bool:
    """Whether it is text such as 3.504, which is 3504 to those who write a decimal comma."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return isinstance(text, str) and _DECIMAL_OR_THOUSAND.fullmatch(text.strip()) is not None


def marker_numbers(markers: Iterable[str], is_date: bool) -> list[float]:
    """The numbers that these markers of a missing value spell. In a column of dates only a date counts."""
    numbers = set()
    for marker in markers:
        if is_date:
            moment = moment_of(marker)
            numbers |= set() if moment is None else {(moment - _EPOCH) / _DAY}
            continue
        try:
            value = float(marker)
        except ValueError:
            continue
        # A column of float32 holds -999.9 as another double. A long whole number would land on a real one.
        numbers |= {value} if value.is_integer() and abs(value) < 2**53 else {value, as_float32(value)}
    return sorted(value for value in numbers if not math.isnan(value))


def moment_of(text: str, forms: re.Pattern[str] = _ISO_DATE) -> datetime.datetime | None:
    """An ISO 8601 date or timestamp in UTC, which is also its zone if it names none. None for other text."""
    if not forms.fullmatch(text):
        return None
    try:
        moment = datetime.datetime.fromisoformat(text.removesuffix(" UTC"))
        return moment.astimezone(datetime.UTC) if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
    except (ValueError, OverflowError):
        return None


def as_float32(value: float) -> float:
    """The nearest float32, or the value itself if it is beyond that type's range."""
    try:
        return struct.unpack("<f", struct.pack("<f", value))[0]
    except OverflowError:
        return value


def _number_in_text(text: str, is_date: bool) -> float:
    if text in MISSING_SPELLINGS or text in PRINTED_MISSING:
        return math.nan
    if is_date and (moment := moment_of(text)) is not None:
        return (moment - _EPOCH) / _DAY
    try:
        return float(text)
    except ValueError:
        if text.lower() in _FLAGS and not is_date:
            return float(_FLAGS[text.lower()])
        if is_date and (moment := moment_of(text, _ANY_ISO_DATE)) is not None:
            return (moment - _EPOCH) / _DAY
        raise


def _without_numpy_time(value: Any) -> Any:
    """NumPy's dates and durations as Python's. float() would take them for a count of nanoseconds."""
    kind = type(value).__name__
    if kind == "datetime64":
        is_whole_day = value == value.astype("datetime64[D]")
        return value.astype("datetime64[D]" if is_whole_day else "datetime64[us]").item()
    return value.astype("timedelta64[us]").item() if kind == "timedelta64" else value
