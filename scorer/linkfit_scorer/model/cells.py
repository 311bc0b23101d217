"""What one cell means. The Python exporter copies this module, so it uses only the standard library."""

import datetime
import decimal
import math
import re
import unicodedata

MISSING_SPELLINGS = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL", "\\N"])

# 1.0, 2.50 or 1e+05, but not 007.0 or 1E5, which are more likely codes than numbers.
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,30}([eE][-+]?[0-9]{1,2})?|[eE][-+][0-9]{1,2})")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def level_name(value: object) -> str:
    """The one spelling of a level, so that 1, 1.0 and " 1" agree, as do True and "TRUE". Missing is ""."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFC", text.strip().rstrip("\0").strip())
    if text.lower() in ("true", "false"):
        return text.capitalize()
    if _DECIMAL.fullmatch(text):
        digits = format(decimal.Decimal(text), "f")
        digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
        return "0" if digits == "-0" else digits
    return text


def number(value: object, is_date: bool = False) -> float:
    """A cell as a float, with NaN for missing. Dates count days since 1970. Raises ValueError on anything else."""
    if isinstance(value, bytes):
        value = value.decode()
    if value is None or (isinstance(value, str) and value.strip() in MISSING_SPELLINGS):
        return math.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        if not is_date:
            raise ValueError("not a number") from None
    moment = datetime.datetime.fromisoformat(str(value).strip())
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH).total_seconds() / 86400
