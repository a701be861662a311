"""Tables as people save them: any delimiter, title rows, header synonyms, units and decimal commas."""

import logging
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibration.sitefile.sheets import WORKBOOK, Sheet, read_sheets
from calibration.sitefile.text import UNKNOWN_CHARACTER
from calibration.sitefile.times import parse_time
from edge.catalogue.csv_files import from_cell
from firmware_bridge.errors import SiteError

log = logging.getLogger("fracbox")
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
ANGLE = {"deg": 1.0, "degrees": 1.0, "degree": 1.0, "dega": 1.0, "azimuth": 1.0, "rad": 180 / np.pi}
TIME = {"s": 1.0, "sec": 1.0, "ms": 1e-3}
_BLANK = {"", "na", "n/a", "nan", "null", "none", "-", "--", "#n/a", "#null"}
_DATUM = re.compile(r"^(r?kb|md)|(r?kb|md)$")
_RULE = re.compile(r"[-=_*+| ]*")  # an empty row, or a line drawn across a report
_SUMS = {"total", "totals", "sum", "average", "mean", "grandtotal"}
_MAX_BYTES = 20_000_000
_TITLE_ROWS = 60
_DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+"


@dataclass(frozen=True)
class Column:
    """What a column may be called, and its units with their factors. Both are lower case, letters and digits only."""

    names: str  # separated by spaces
    units: Mapping[str, float] | None = None
    large: bool = False  # whether its values run to hundreds, unless the unit is in kilometres
    ranked: bool = False  # whether several may fit, of which the one with the earliest name is read


def header_key(header: str) -> str:
    """Lower case, letters and digits only."""
    folded = (
        unicodedata.normalize("NFKC", header.replace("º", "°").replace("˚", "°"))
        .lower()
        .replace("μ", "u")
        .replace("°", "deg")
    )
    return re.sub(r"[^a-z0-9]", "", folded)


def _unit(text: str, column: Column) -> str | None:
    """The unit in what follows a column's name; empty if there is none. A datum may stand beside it: ft KB."""
    text = text.removeprefix("in") if text != "in" else text
    for unit in (text, _DATUM.sub("", text)):
        if unit in (column.units or ()):
            return unit
    return None if text else ""


def _identify(header: str, columns: Mapping[str, Column]) -> tuple[str, str] | None:
    """The column that a header names, and the unit that follows the name."""
    key = header_key(header)
    fits = [
        (len(name), column, unit)
        for column, spec in columns.items()
        for name in spec.names.split()
        if key.startswith(name) and (unit := _unit(key[len(name) :], spec)) is not None
    ]
    return max(fits)[1:] if fits else None


def _rank(header: str, column: Column) -> int:
    """The index, among a column's names, of the one that a header has."""
    fits = [_identify(header, {"": Column(name, column.units)}) is not None for name in column.names.split()]
    return fits.index(True)


def _is_number(cell: str) -> bool:
    return bool(re.match(r"'?[+\-−]?[.,]?\d", cell))


class _Header(NamedTuple):
    known: int  # columns
    sheet: Sheet
    lines: tuple[int, int]  # its first and its last
    cells: list[str]


def _headers(sheet: Sheet, columns: Mapping[str, Column]) -> Iterator[_Header]:
    """Each of the first rows as the header, and each two in a row, as reports print them."""
    rows = list(islice(sheet.rows(True), _TITLE_ROWS))
    tried = [((number, number), cells) for number, cells in rows]
    for (first, upper), (last, lower) in pairwise(rows):
        if len(upper) == len(lower) and not any(map(_is_number, upper + lower)):
            tried.append(((first, last), [" ".join(pair).strip() for pair in zip(upper, lower, strict=True)]))
    for lines, cells in tried:
        yield _Header(len({named[0] for cell in cells if (named := _identify(cell, columns))}), sheet, lines, cells)


class Table:
    """The wanted columns of a file. Every fault raises SiteError with its line.

    With `notes`, rows that hold no number are left out. `preamble` is the text above the header.
    """

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Column],
        least: int = 2,
        limit: int = _MAX_BYTES,
        may_be_empty: bool = False,
        notes: bool = False,
    ) -> None:
        self.path = path
        self._columns = columns
        header = self._find_header(read_sheets(path, limit), least)
        self.headers = header.cells
        first, last = header.lines
        sheet = header.sheet
        self.preamble = "\n".join(
            " ".join(cells) for _, cells in takewhile(lambda row: row[0] < first, sheet.rows(True))
        )
        self._found = self._find_columns(first)
        rows = [(n, cells) for n, cells in sheet.rows(False) if n > last and cells != self.headers]
        rows = [(n, cells) for n, cells in rows if not _RULE.fullmatch("".join(cells))]
        if rows and self._take_units(*rows[0], sheet.delimiter):
            rows = rows[1:]
        elif (under := next((row for row in sheet.rows(True) if row[0] > last), None)) and under[0] not in dict(
            rows[:1]
        ):
            with suppress(SiteError):  # a comment may be anything; but a logger's units begin with #NULL
                self._take_units(*under, sheet.delimiter)
        while rows and header_key(next(filter(None, rows[-1][1]))) in _SUMS:
            log.warning("%s, line %d: a row of sums is left out", path, rows.pop()[0])
        if notes:
            rows = [(n, cells) for n, cells in rows if any(map(_is_number, self._wanted(cells)))]
        if not (rows or may_be_empty):
            raise self.error("there are no rows under the header", first)
        width = max(i for i, cell in enumerate(self.headers) if cell) + 1
        for n, cells in rows:
            remark = sheet.delimiter in (" ", WORKBOOK) and not any(map(_is_number, cells[width : width + 1]))
            if any(cells[width:]) and not (remark and (notes or sheet.delimiter == WORKBOOK)):
                raise self.error(
                    f"{len(cells)} values under {width} headers; with decimal commas, separate columns by semicolons", n
                )
        self.lines = [n for n, _ in rows]
        self._rows = [cells + [""] * width for _, cells in rows]
        self._mark = "." if sheet.delimiter == WORKBOOK else self._decimal_mark(sheet.delimiter)

    def _find_columns(self, line: int) -> dict[str, tuple[int, str]]:
        """Each column's index among the headers, and the unit that its header names."""
        found: dict[str, tuple[int, str]] = {}
        for index, cell in enumerate(self.headers):
            if not (named := _identify(cell, self._columns)):
                continue
            name, unit = named
            if name in found:
                earlier = self.headers[found[name][0]]
                column = self._columns[name]
                if not column.ranked:
                    raise self.error(f"{earlier!r} and {cell!r} are the same column; remove one", line)
                if _rank(earlier, column) <= _rank(cell, column):
                    continue
            found[name] = index, unit
        return found

    def _wanted(self, cells: list[str]) -> list[str]:
        """Of a row, those under columns of numbers."""
        indices = [index for name, (index, _) in self._found.items() if self._columns[name].units is not None]
        return [cells[index] for index in indices if index < len(cells)]

    def _find_header(self, sheets: list[Sheet], least: int) -> _Header:
        """The row that names most columns, and of equals the first."""
        each = [max(_headers(sheet, self._columns), key=attrgetter("known"), default=None) for sheet in sheets]
        found = [header for header in each if header and header.known >= least]
        if not found:
            raise self.error(f"no header row was found; name the columns, from {', '.join(self._columns)}")
        best = max(found, key=attrgetter("known"))
        if rivals := [h.sheet.name for h in found if h.known == best.known and h.sheet.name != best.sheet.name]:
            log.warning("%s: sheet %r is read, and not %s", self.path, best.sheet.name, ", ".join(map(repr, rivals)))
        return best

    def _take_units(self, line: int, cells: list[str], delimiter: str) -> bool:
        """Read a row of units under the header, if that is what this is."""
        if delimiter == " " and len(cells) < len(self.headers):  # only the columns of numbers have any
            cells = re.findall(r"[(\[][^)\]]*[)\]]|\S+", " ".join(cells))
            cells = [""] * (len(self.headers) - len(cells) == 1 and not self._wanted(["first"])) + cells
        given = {
            name: _unit(header_key(cells[i]), self._columns[name])
            for name, (i, _) in self._found.items()
            if i < len(cells) and self._columns[name].units and header_key(cells[i])
        }
        if any(map(_is_number, self._wanted(cells))) or not any(given.values()):
            return False
        if delimiter == " " and len(cells) != len(self.headers):
            raise self.error("its units cannot be matched to the headers; give every column one, or use commas", line)
        for name, unit in given.items():
            index, in_header = self._found[name]
            units = self._columns[name].units or {}
            if unit is None:
                raise self.error(f"{cells[index]!r} is no unit of {name}; write one of {', '.join(units)}", line)
            if in_header and units[in_header] != units[unit]:
                raise self.error(f"{self.headers[index]!r} has the unit {cells[index]!r} under it; remove one", line)
            self._found[name] = index, unit
        return True

    def _decimal_mark(self, delimiter: str) -> str | None:
        """The mark that the file's numbers show it uses, if they do. "2,300" alone could be either."""
        columns = {
            name: [cell for row in self._rows if _is_number(cell := row[i])]
            for name, (i, _) in self._found.items()
            if self._columns[name].units is not None
        }
        cells = [cell for its in columns.values() for cell in its]
        for mark in ",.":
            escaped = re.escape(mark)
            decimal = re.compile(escaped + r"\d+([eE][+-]?\d+)?$")
            grouped = re.compile(_GROUPED % escaped)
            if any(decimal.search(cell) and not grouped.fullmatch(cell) for cell in cells):
                return mark
        if delimiter != ";" and not any("," in cell for cell in cells):
            return "."
        for name, its in columns.items():
            for mark, other in (",.", ".,"):
                if not (marked := [cell for cell in its if mark in cell]):
                    continue
                if self.unit(name).startswith("km"):
                    return mark
                # No rock is so slow as 4.1 m/s; and a format with three decimals would give them to all.
                if (self._columns[name].large and not self.unit(name).startswith("us")) or any(
                    cell.count(mark) > 1 for cell in marked
                ):
                    return other
                if any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in its):
                    return other
        return "." if delimiter == "," else None

    def error(self, message: str, line: int | None = None) -> SiteError:
        """An error that names the file, and the line if there is one."""
        return SiteError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def unit(self, name: str) -> str:
        """The unit in a column's header; empty if it names none."""
        return self._found[name][1]

    def header(self, name: str) -> str:
        """A column's, as it is written."""
        return self.headers[self._found[name][0]]

    def warn_of_mixed_units(self, bare: float) -> None:
        """Say so if some lengths are in feet and others, which name no unit, are about to be taken as metres."""
        lengths = [name for name in self._found if self._columns[name].units is LENGTH]
        unnamed = [repr(self.header(name)) for name in lengths if not self.unit(name)]
        in_feet = any(LENGTH.get(self.unit(name)) == FOOT_M for name in lengths)
        if bare == 1 and unnamed and in_feet:
            log.warning(
                "%s: other lengths are in feet, but %s name no unit and are taken as metres; add _ft or _m to each",
                self.path,
                ", ".join(unnamed),
            )

    def unread(self) -> list[str]:
        """The headers that mean nothing here."""
        return [header for header in self.headers if header and not _identify(header, self._columns)]

    def texts(self, name: str, required: bool = True) -> list[str]:
        """A column's cells."""
        if name not in self:
            raise self.error(
                f"no column {name!r} among {', '.join(filter(None, self.headers))}; add it, or check its unit"
            )
        written = [row[self._found[name][0]] for row in self._rows]
        cells = [from_cell(unicodedata.normalize("NFC", text)) for text in written]
        for line, text, cell in zip(self.lines, written, cells, strict=True):
            if UNKNOWN_CHARACTER.search(text):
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
