"""Tables as people save them: any delimiter, title rows, header synonyms, units and decimal commas."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.sitefile.text import parse_time, read_text
from edge.service.store.csv_files import from_cell
from firmware_bridge.errors import SiteError

FOOT_M = 0.3048
LENGTH = {
    "m": 1.0,
    "meter": 1.0,
    "metre": 1.0,
    "meters": 1.0,
    "metres": 1.0,
    "km": 1e3,
    "ft": FOOT_M,
    "feet": FOOT_M,
    "f": FOOT_M,
    "usft": 1200 / 3937,
    "ftus": 1200 / 3937,
}
ANGLE = {"deg": 1.0, "degrees": 1.0, "degree": 1.0, "dega": 1.0, "rad": 180 / np.pi}
TIME = {"s": 1.0, "sec": 1.0, "ms": 1e-3}
_BLANK = {"", "na", "n/a", "nan", "null", "none", "-", "--", "#n/a"}
# A spreadsheet's error and a level called "#3" are no comments.
_COMMENT = re.compile(r"\s*#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|\d+[,;\t])")
_MAX_BYTES, _TITLE_ROWS = 20_000_000, 60
_DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+"


@dataclass(frozen=True)
class Column:
    """What a column may be called, and its units with their factors. Both are lower case, letters and digits only."""

    names: str  # separated by spaces
    units: Mapping[str, float] | None = None


def plain_key(header: str) -> str:
    """Lower case, letters and digits only."""
    plain = unicodedata.normalize("NFKC", header).lower().replace("μ", "u").replace("°", "deg")
    return re.sub(r"[^a-z0-9]", "", plain)


def _identify(header: str, columns: Mapping[str, Column]) -> tuple[str, str] | None:
    """The column that a header names, and the unit that follows the name."""
    key = plain_key(header)
    fits = [
        (len(name), column, key[len(name) :].removeprefix("in") if key[len(name) :] != "in" else "in")
        for column, spec in columns.items()
        for name in spec.names.split()
        if key.startswith(name)
    ]
    known = [
        (column, unit)
        for _, column, unit in sorted(fits, reverse=True)
        if not unit or unit in (columns[column].units or ())
    ]
    return known[0] if known else None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        )
    except csv.Error:
        cells = [line]
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in cells]


class Table:
    """The wanted columns of a file. Every fault raises SiteError with its line."""

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Column],
        least: int = 2,
        limit: int = _MAX_BYTES,
        may_be_empty: bool = False,
    ) -> None:
        self.path, self._columns = path, columns
        lines = list(enumerate(read_text(path, limit).split("\n"), start=1))
        number, delimiter, self.headers = self._find_header(lines[:_TITLE_ROWS], least)
        self._found: dict[str, tuple[int, str]] = {}
        for index, header in enumerate(self.headers):
            if named := _identify(header, columns):
                if named[0] in self._found:
                    raise self.error(
                        f"{self.headers[self._found[named[0]][0]]!r} and {header!r} are the same column; remove one",
                        number,
                    )
                self._found[named[0]] = index, named[1]
        rows = [(n, _split(line, delimiter)) for n, line in lines[number:] if not _COMMENT.match(line)]
        rows = [(n, cells) for n, cells in rows if any(cells) and cells != self.headers]
        if rows and self._take_units(rows[0][1]):
            rows = rows[1:]
        if not (rows or may_be_empty):
            raise self.error("there are no rows under the header", number)
        width = max(i for i, header in enumerate(self.headers) if header) + 1
        for n, cells in rows:
            if any(cells[width:]):
                raise self.error(
                    f"{len(cells)} values under {width} headers; with decimal commas, separate columns by semicolons", n
                )
        self.lines = [n for n, _ in rows]
        self._rows = [cells + [""] * width for _, cells in rows]
        self._mark = self._decimal_mark(delimiter)

    def _find_header(self, lines: Sequence[tuple[int, str]], least: int) -> tuple[int, str, list[str]]:
        best, header = least - 1, None
        for number, line in lines:
            for delimiter in ",;\t| ":
                cells = _split(line.lstrip("#"), delimiter)
                known = len({named[0] for cell in cells if (named := _identify(cell, self._columns))})
                if known > best:
                    best, header = known, (number, delimiter, cells)
        if header is None:
            raise self.error(f"no header row was found; name the columns, from {', '.join(self._columns)}")
        return header

    def _take_units(self, cells: list[str]) -> bool:
        """Read a row of units under the header, if that is what this is."""
        given = {
            name: plain_key(cells[i])
            for name, (i, _) in self._found.items()
            if i < len(cells) and self._columns[name].units
        }
        given = {name: unit for name, unit in given.items() if unit}
        if not given or not all(unit in (self._columns[name].units or ()) for name, unit in given.items()):
            return False
        self._found |= {name: (self._found[name][0], unit) for name, unit in given.items()}
        return True

    def _decimal_mark(self, delimiter: str) -> str | None:
        """The mark that the file's numbers prove it uses, if any does."""
        cells = [
            row[i]
            for name, (i, _) in self._found.items()
            if self._columns[name].units is not None
            for row in self._rows
        ]
        for mark in ",.":
            escaped = re.escape(mark)
            if any(
                re.search(escaped + r"\d+([eE][+-]?\d+)?$", c) and not re.fullmatch(_GROUPED % escaped, c)
                for c in cells
            ):
                return mark
        return "." if delimiter != ";" and not any("," in c for c in cells) else None

    def error(self, message: str, line: int | None = None) -> SiteError:
        """An error that names the file, and the line if there is one."""
        return SiteError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def unit(self, name: str) -> str:
        """The unit in a column's header; empty if it names none."""
        return self._found[name][1]

    def unread(self) -> list[str]:
        """The headers that mean nothing here."""
        return [header for header in self.headers if header and not _identify(header, self._columns)]

    def texts(self, name: str, required: bool = True) -> list[str]:
        """A column's cells."""
        if name not in self:
            raise self.error(
                f"no column {name!r} among {', '.join(filter(None, self.headers))}; add it, or check its unit"
            )
        cells = [from_cell(unicodedata.normalize("NFC", row[self._found[name][0]])) for row in self._rows]
        for line, cell in zip(self.lines, cells, strict=True):
            if "\ufffd" in cell:
                raise self.error(f"{cell!r} is in an unknown code page; save the file as UTF-8", line)
            if required and not cell:
                raise self.error(f"{name} is empty; fill it in, or remove the row", line)
        return cells

    def numbers(self, name: str, default: float | None = None, bare: float = 1.0) -> np.ndarray:
        """A column in SI units and degrees. `bare` is the factor where the header names no unit.

        With a `default`, the column and any of its cells may be absent.
        """
        if name not in self and default is not None:
            return np.full(len(self.lines), default)
        cells = self.texts(name, default is None)
        factor = (self._columns[name].units or {}).get(self.unit(name), bare)
        return np.array(
            [
                default if default is not None and cell.lower() in _BLANK else self._number(cell, name, line) * factor
                for cell, line in zip(cells, self.lines, strict=True)
            ]
        )

    def times(self, name: str, required: bool = True) -> list[int | None]:
        """A column of dates with times, in nanoseconds from 1970; UTC unless they name an offset."""
        cells = self.texts(name, required) if required or name in self else [""] * len(self.lines)
        try:
            return [parse_time(cell) if cell else None for cell in cells]
        except ValueError as error:
            reason, cell = error.args
            raise self.error(
                f"{name} {cell!r} {reason}; write it as 2026-03-14T23:59:26.067Z", self.lines[cells.index(cell)]
            ) from None

    def _number(self, cell: str, name: str, line: int) -> float:
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", cell.replace("−", "-")).lstrip("'")
        if self._mark is None and re.fullmatch(_GROUPED % "[.,]", text):
            raise self.error(
                f"{name} {cell!r} could be a decimal or have a thousands mark; write it with no thousands mark, or with"
                " four decimals",
                line,
            )
        thousands = "." if self._mark == "," else ","
        if re.fullmatch(_GROUPED % re.escape(thousands), text.split(self._mark or ".")[0]):
            text = text.replace(thousands, "")
        text = text.replace(",", ".") if self._mark == "," else text
        if not re.fullmatch(_DECIMAL, text) or not np.isfinite(float(text)):
            raise self.error(
                f"{name} {cell!r} is not a number; put units in the header, and nothing else in the cell", line
            )
        return float(text)
