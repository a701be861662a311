"""Text as people and their programs save it."""

import codecs
import re
from datetime import datetime, timedelta
from pathlib import Path

from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS, to_ns

MAX_TEXT_BYTES = 100_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES, code_page: str | None = None) -> str:
    """The file's text with plain newlines. Raises SiteError.

    What is no Unicode is read in `code_page`. With none, its bytes become U+FFFD, so that only a value that needs
    them is refused.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise SiteError(
            f"{path}: {error.strerror}; check the name (paths in a site file are relative to it)"
        ) from error
    if len(data) > limit:
        raise SiteError(f"{path}: larger than the limit of {limit / 1e6:g} MB; is it the right file?")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SiteError(f"{path}: a workbook or archive, not text; save the sheet as CSV or as .xlsx")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(
            code_page if code_page and encoding == "utf-8-sig" else encoding, "replace"
        )
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")


_TIME = re.compile(
    r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})[T"
    r" ]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([AP]M)?\s*(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


def parse_time(text: str) -> int:
    """Nanoseconds from 1970. Raises ValueError with the reason and the text."""
    if not (found := _TIME.fullmatch(text)):
        raise ValueError("is no date with a time", text)
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    fraction, half, sign, zone_hours, zone_minutes = found.groups()[6:]
    if len(found[1]) < 4:
        if len(found[3]) < 4 or (year != month and max(year, month) <= 12):
            raise ValueError("could be day or month first", text)
        year, month, day = day, min(year, month), max(year, month)
    if half:
        hour = hour % 12 + 12 * (half.upper() == "PM")
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    try:
        if second > 60:
            raise ValueError
        return (
            to_ns(datetime(year, month, day, hour, minute) - zone)
            + second * NS
            + int((fraction or "").ljust(9, "0")[:9])
        )
    except (ValueError, OverflowError):
        raise ValueError("is not in the calendar", text) from None
