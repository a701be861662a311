"""Text as people and their programs save it."""

import codecs
import re
from pathlib import Path

from firmware_bridge.errors import SiteError

MAX_TEXT_BYTES = 100_000_000
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain newlines. Raises SiteError.

    Bytes of an undeclared code page become U+FFFD, so that only a value that needs them is refused.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise SiteError(f"{path}: {error.strerror}; check the name (paths in a site file are relative to it)") from error
    if len(data) > limit:
        raise SiteError(f"{path}: larger than the limit of {limit / 1e6:g} MB; is it the right file?")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SiteError(f"{path}: a workbook or archive, not text; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return re.sub(r"\r+\n|\r", "\n", data.decode(encoding, "replace")).replace("\ufeff", "").rstrip("\x1a\x00")
