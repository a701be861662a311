"""Dates and times as people and their programs write them."""

import re
from datetime import datetime, timedelta

from firmware_bridge.frames import NS, to_ns

_TIME = re.compile(
    r"(?P<first>\d{1,4})[-/.](?P<middle>\d{1,2})[-/.](?P<last>\d{1,4})[T ]+"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[AP]M)?\s*"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_LEAP_SECOND = 60


def _date(found: re.Match[str]) -> tuple[int, int, int]:
    """The year, month and day. With the year last, the other two must be equal, or one must be over 12."""
    first = int(found["first"])
    middle = int(found["middle"])
    last = int(found["last"])
    if len(found["first"]) == 4:
        return first, middle, last
    month, day = sorted([first, middle])
    is_ambiguous = month != day and day <= 12
    if len(found["last"]) < 4 or is_ambiguous:
        raise ValueError("could be day or month first", found.string)
    return last, month, day


def parse_time(text: str) -> int:
    """A date with a time, in nanoseconds from 1970. It is in UTC unless it states an offset.

    Raises:
        ValueError: with the reason and the text as its two arguments.
    """
    found = _TIME.fullmatch(text)
    if not found:
        raise ValueError("is no date with a time", text)
    year, month, day = _date(found)
    hour = int(found["hour"])
    if found["half"]:
        is_afternoon = found["half"].upper() == "PM"
        hour = hour % 12 + 12 * is_afternoon
    second = int(found["second"] or 0)
    if second > _LEAP_SECOND:
        raise ValueError("is not in the calendar", text)

    offset = timedelta(hours=int(found["zone_hours"] or 0), minutes=int(found["zone_minutes"] or 0))
    if found["sign"] == "-":
        offset = -offset
    try:
        minute_ns = to_ns(datetime(year, month, day, hour, int(found["minute"])) - offset)
    except (ValueError, OverflowError):
        raise ValueError("is not in the calendar", text) from None
    digits = (found["fraction"] or "").ljust(9, "0")
    return minute_ns + second * NS + int(digits[:9])
