"""The century of years that are written with two digits."""

import datetime
import re
from collections.abc import Collection

from linkfit.data.evidence import Evidence
from linkfit.data.spelling import POSIX_LATEST_YEAR, Form, full_year
from linkfit.progress import warn
from linkfit_scorer.names import quote

_SOON = 10  # A column whose dates all lie ahead, and begin within so many years, holds due dates and not births.
_HALF_CENTURY = 50
_LAST_DAY = 31  # A year above this cannot be mistaken for the day of a month.
_DATE_FORMS = [form for form in Form if form.is_date]
_DASHED = re.compile(r"\s*[0-9]{2}-[0-9]{2}-[0-9]{2}\b")


def has_short_years(evidence: Evidence) -> bool:
    return min(evidence.years, default=100) < 100


def latest_year_of(name: str, evidence: Evidence) -> int:
    """Dates lie in the past, unless they fall much closer together when they run on into the future."""
    today = _this_year()
    short = [year for year in evidence.years if year < 100]
    maybe_future = [year for year in short if full_year(year, POSIX_LATEST_YEAR) > today]
    if not maybe_future:
        return POSIX_LATEST_YEAR
    ahead = [full_year(year, POSIX_LATEST_YEAR) for year in maybe_future]
    tightest = min(ahead, key=lambda year: (_span(evidence.years, year), year))
    is_tighter = 2 * _span(evidence.years, tightest) < _span(evidence.years, today)
    are_due_soon = len(maybe_future) == len(evidence.years) and min(ahead) <= today + _SOON
    if are_due_soon:
        latest = max(ahead)
    elif is_tighter:
        latest = tightest
    else:
        latest = today
    years = _in_full(short, latest)
    warn(
        f"Column {quote(name)} has years of two digits, which were read as {min(years)} to {max(years)}. "
        "If the century is wrong, set `latest_year`."
    )
    return latest


def latest_year_for_later_rows(years: Collection[int], latest: int) -> int:
    """Later rows get the century that puts them nearest to these, and dates long past stay in the past."""
    today = _this_year()
    full = _in_full(years, latest)
    middle = (min(full) + max(full)) // 2
    century_end = middle + _HALF_CENTURY
    if century_end <= today + _SOON:
        century_end = min(century_end, today)
    return max(century_end, *full)


def warn_if_a_century_later_is_past(name: str, evidence: Evidence, latest: int) -> None:
    """Training on old dates makes 20 the year 1920, although 2020 has come too."""
    earliest = min(_in_full([year for year in evidence.years if year < 100], latest))
    if earliest + 100 <= _this_year():
        warn(
            f"Column {quote(name)} has a year of two digits that was read as {earliest}, which is nearer to the dates "
            f"of training than {earliest + 100}. If the century is wrong, set `latest_year`."
        )


def warn_if_year_may_lead(name: str, evidence: Evidence) -> None:
    """24-03-15 is a date of 2015 or of 2024."""
    if max(evidence.years) <= _LAST_DAY and _DASHED.match(evidence.first(*_DATE_FORMS)[1]):
        warn(
            f"Column {quote(name)} has {evidence.example(*_DATE_FORMS)}, which was read with the year last. "
            "If that is right, `date_order` confirms it; if not, write the year with four digits."
        )


def _in_full(years: Collection[int], latest: int) -> list[int]:
    return [full_year(year, latest) if year < 100 else year for year in years]


def _span(years: Collection[int], latest: int) -> int:
    full = _in_full(years, latest)
    return max(full) - min(full)


def _this_year() -> int:
    return datetime.date.today().year
