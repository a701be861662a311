"""The XML itself, within limits and with no entities."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from firmware_bridge.errors import SiteError

MAX_BYTES = 200_000_000
MAX_ELEMENTS = 2_000_000  # that are kept
MAX_DEPTH = 32
_CHUNK_BYTES = 1 << 20
_UNREAD = {"Coefficients", "FIR", "ResponseList", "Polynomial"}  # their terms are most of a file, and none is used


def is_xml(path: Path) -> bool:
    """By its name, or by how it begins."""
    try:
        with path.open("rb") as file:
            start = file.read(200)
    except OSError:
        start = b""
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return path.suffix.lower() == ".xml" or text.startswith((b"<?xml", b"<FDSNStationXML"))


class _Builder:
    """Builds the tree with bare tag names. Each element's attribute `line` is where it starts."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.tree = TreeBuilder()
        self._depth = self._count = 0
        self._unread_below: int | None = None
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        parser.StartDoctypeDeclHandler = self._doctype

    def _refuse(self, reason: str) -> SiteError:
        return SiteError(f"{self._path}, line {self.parser.CurrentLineNumber}: {reason}")

    def _doctype(self, *_: object) -> None:
        raise self._refuse("it has a DOCTYPE, and entities are not read; StationXML needs none, so remove it")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._refuse(f"elements are nested past the limit of {MAX_DEPTH}; is it StationXML?")
        if self._unread_below is not None:
            return
        self._count += 1
        if self._count > MAX_ELEMENTS:
            raise self._refuse(f"more than the limit of {MAX_ELEMENTS} elements; export only the site's stations")
        tag = name.rpartition(" ")[2]
        self.tree.start(tag, attributes | {"line": str(self.parser.CurrentLineNumber)})
        if tag in _UNREAD:
            self._unread_below = self._depth

    def _end(self, name: str) -> None:
        if self._unread_below in (None, self._depth):
            self.tree.end(name.rpartition(" ")[2])
            self._unread_below = None
        self._depth -= 1

    def _text(self, text: str) -> None:
        if self._unread_below is None:
            self.tree.data(text)


def read_document(path: Path) -> Element:
    """The root element. Raises SiteError."""
    builder = _Builder(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise SiteError(f"{path}: larger than the limit of {MAX_BYTES / 1e6:g} MB; export only the site's stations")
        with path.open("rb") as file:
            chunk = file.read(_CHUNK_BYTES).lstrip(b" \t\r\n")
            while chunk:
                builder.parser.Parse(chunk, False)
                chunk = file.read(_CHUNK_BYTES)
        builder.parser.Parse(b"", True)
    except OSError as error:
        raise SiteError(
            f"{path}: {error.strerror}; check the name (paths in a site file are relative to it)"
        ) from error
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise SiteError(f"{path}: not well-formed XML ({error}); export it again, as UTF-8") from error
    root = builder.tree.close()
    if root.tag != "FDSNStationXML":
        raise SiteError(f"{path}: its root is <{root.tag[:40]}>, not <FDSNStationXML>; convert it to StationXML")
    return root


def number(element: Element, child: str) -> float | None:
    """The value of a child, or None if it is absent or empty. Raises ValueError, with the line."""
    found = element.find(child)
    if found is None or not (text := (found.text or "").strip()):
        return None
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"line {found.get('line')}: {found.tag} {text[:40]!r} is not a number")
