"""Times as the headers of exploration formats state them."""

import calendar
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

from firmware_bridge.files.base import Contents, Dates
from firmware_bridge.frames import NS, to_ns

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"(\d{1,2})[:.h ]?(\d\d)(?:[:.m ]?(\d\d)(?:[.,:](\d+))?)?\s*([AP]M)?\s*(.*)", re.IGNORECASE)
_ZONE = re.compile(r"(?:UTC|GMT|UT|Z)?\s*(?:([+-])\s*(\d{1,2})(?::?(\d\d))?)?", re.IGNORECASE)
# The days on which GPS time drew another second ahead of UTC (IERS Bulletin C).
_LEAPS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01"
    " 2009-01 2012-07 2015-07 2017-01"
)
_LEAPS_NS = [to_ns(datetime.strptime(month, "%Y-%m")) for month in _LEAPS.split()]
_TOUCHING_NS = NS // 1000


class AmbiguousDateError(ValueError):
    """It could be day or month first."""


def full_year(year: int) -> int:
    """Of one that may have only two digits."""
    return year if year >= 100 else year + (2000 if year < 70 else 1900)


def day_of_year(year: int, day: int) -> date:
    """Raises ValueError."""
    if not 1 <= day <= 365 + calendar.isleap(year):
        raise ValueError
    return date(year, 1, 1) + timedelta(days=day - 1)


def read_date(text: str, order: Dates | None) -> date:
    """Raises ValueError, or AmbiguousDateError."""
    if re.fullmatch(r"(19|20)\d{6}", text):
        return date(int(text[:4]), int(text[4:6]), int(text[6:]))
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[a-z]{3}", text.lower())
    values = [int(number) for number in numbers]
    named = [_MONTHS.index(w) + 1 for w in words if w in _MONTHS]
    year_first = bool(numbers) and len(numbers[0]) == 4
    if len(values) == 2 and named:
        day, year = values[::-1] if year_first else values
        return date(full_year(year), named[0], day)
    if len(values) == 2 and year_first and len(numbers[1]) == 3:
        return day_of_year(*values)
    first, second, year = values
    if year_first:
        return date(*values)
    if order is None and first != second and max(first, second) <= 12:
        raise AmbiguousDateError
    day_first = first > 12 if order is None else order == "day first"
    return date(full_year(year), *((second, first) if day_first else (first, second)))


def read_zone(text: str) -> int | None:
    """Nanoseconds ahead of UTC. None for a zone that has only a name, since several share one."""
    if not (text and (found := _ZONE.fullmatch(text.strip()))):
        return None
    sign, hours, minutes = found.groups()
    return (3600 * int(hours or 0) + 60 * int(minutes or 0)) * (-NS if sign == "-" else NS)


def read_time(text: str) -> tuple[int, bool, str]:
    """Nanoseconds from midnight, whether they have a fraction of a second, and the zone. Raises ValueError."""
    if not (found := _TIME.fullmatch(text)) or re.match(r"[\d:.]", found[6]):
        raise ValueError
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    fraction, half, zone = found.groups()[3:]
    hour = hour % 12 + 12 * (half.upper() == "PM") if half else hour
    if hour > 23 or minute > 59 or second > 60:
        raise ValueError
    return (3600 * hour + 60 * minute + second) * NS + int((fraction or "").ljust(9, "0")[:9]), bool(fraction), zone


def midnight_ns(day: date) -> int:
    """From 1970."""
    return to_ns(datetime(day.year, day.month, day.day))


def utc_of_gps(time_ns: int) -> int:
    """GPS time has no leap seconds."""
    return time_ns - bisect_right(_LEAPS_NS, time_ns) * NS


def _chains(records: Sequence[Contents]) -> Iterator[tuple[list[Contents], int]]:
    """Runs of records that could lie end to end, each within a second after its stamp; and the first one's start."""
    chain: list[Contents] = []
    earliest = latest = length = 0
    for record in records:
        stamp = record.start_ns - length
        if chain and max(earliest, stamp) >= min(latest, stamp + NS):
            yield chain, earliest
            chain = []
        if not chain:
            earliest = record.start_ns
            latest = record.start_ns + NS
            length = 0
            stamp = record.start_ns
        earliest = max(earliest, stamp)
        latest = min(latest, stamp + NS)
        length += record.end_ns - record.start_ns
        chain.append(record)
    if chain:
        yield chain, earliest


def end_to_end(records: Sequence[Contents]) -> tuple[list[Contents], int]:
    """Records of the same channels, in order, whose stamps have lost their fractions; and how many were joined.

    Where the stamps make them overlap, but they would fit end to end, they are pieces of one continuous recording.
    """
    placed = []
    joined = 0
    for chain, start_ns in _chains(records):
        if all(one.end_ns <= next_.start_ns + _TOUCHING_NS for one, next_ in pairwise(chain)):
            placed += chain
            continue
        joined += len(chain)
        for record in chain:
            placed.append(record.later(start_ns - record.start_ns))
            start_ns = placed[-1].end_ns
    return placed, joined
