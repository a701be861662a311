"""Text as people and their programs save it."""

import math
import re
from json import detect_encoding
from pathlib import Path

from charset_normalizer import from_bytes

from firmware_bridge.errors import SiteError

MAX_TEXT_BYTES = 100_000_000
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip, which .xlsx is; and .xls
# Code page 1252 is what Windows saves in, wherever the Latin alphabet is used. Latin-1 takes any bytes at all, so a
# title or a comment in another code page does not stop a file from opening.
_CODE_PAGES = ["cp1252", "latin_1"]
# Control codes that no text holds: they stand for bytes of an encoding that is not known.
UNKNOWN_CHARACTER = re.compile("[\\x01-\\x08\\x80-\\x9f\\ufffd]")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or the Windows code page 1252, with line feeds for all its line ends.

    Args:
        path: the file.
        limit: its largest size, in bytes.

    Raises:
        SiteError: it cannot be read, is too large, or is a workbook.
    """
    data = _read_bytes(path, limit)
    # The library ranks encodings by likeness to prose, which misleads it on rows of numbers. With a sample of one
    # byte it takes the first in which the whole file decodes.
    matches = from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        cp_isolation=[detect_encoding(data).removesuffix("-sig"), *_CODE_PAGES],
        preemptive_behaviour=False,
    )
    return _normalised(str(matches[0]))


def read_unicode(path: Path, limit: int) -> str:
    """As `read_text`, for a file in which no letter may be guessed. Bytes that are not Unicode become U+FFFD."""
    data = _read_bytes(path, limit)
    return _normalised(data.decode(detect_encoding(data), "replace"))


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise SiteError(
            f"{path}: {error.strerror}; check the name (paths in a site file are relative to it)"
        ) from error
    if len(data) > limit:
        raise SiteError(f"{path}: larger than the limit of {limit / 1e6:g} MB; is it the right file?")
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise SiteError(f"{path}: a workbook or archive, not text; save the sheet as CSV or as .xlsx")
    return data


def _normalised(text: str) -> str:
    text = text.replace("\x00", "")  # a logger's padding
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = text.replace("\ufeff", "")  # files that were joined have byte order marks inside
    return text.rstrip("\x1a")  # DOS's end of file
