"""A table's cells as text, from a text file or from a workbook."""

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from calibration.sitefile.text import read_text
from firmware_bridge.errors import SiteError

Rows = Iterator[tuple[int, list[str]]]  # each with the number of its first line
DELIMITERS = ",;\t| "
WORKBOOK = "workbook"
# A spreadsheet's error and a level called "#3" are no comments.
_COMMENT = re.compile(r"\s*#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|\d+[,;\t])")
_LINES_IN_A_ROW = 20
_UNPACKED = 20  # times the limit on a file, that a workbook's contents may take
_MOST_COLUMNS = 256


@dataclass(frozen=True)
class Sheet:
    """One way to cut a file into cells. `rows(False)` leaves comments out; a header may be written as one."""

    delimiter: str  # or WORKBOOK
    rows: Callable[[bool], Rows]
    name: str = ""


def _split(line: str, delimiter: str) -> list[str]:
    try:
        if delimiter == " ":  # a unit in brackets belongs to the word before it
            cells = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s?[(\[][^)\]]*[)\]])*|\S+', line)
            cells = [cell.strip('"') for cell in cells]
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in cells]


def _text_rows(lines: list[str], delimiter: str, comments: bool) -> Rows:
    opens = re.compile(rf'(^|{re.escape(delimiter)}) *"([^"]|"")*$')
    at = 0
    while at < len(lines):
        line = lines[at]
        number = at + 1
        if line.count('"') % 2 and opens.search(line):  # a quoted cell goes on over the next lines
            following = lines[at + 1 : at + _LINES_IN_A_ROW]
            more = next((index + 1 for index, its in enumerate(following) if its.count('"') % 2), 0)
            line = " ".join([line, *following[:more]])
            at = at + more
        at += 1
        if comments or not _COMMENT.match(line):
            yield number, _split(line.lstrip("#") if comments else line, delimiter)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else " ".join(str(value).split())


def _sheet_rows(cells: list[list[str]], comments: bool) -> Rows:
    for number, row in enumerate(cells, start=1):
        if comments or not _COMMENT.match(",".join(row)):
            yield number, row


def _workbook(path: Path, limit: int) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _UNPACKED * limit:
                raise SiteError(f"{path}: larger than the limit of {limit / 1e6:g} MB; is it the right file?")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are of styles and drawings
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                cells = [list(map(_as_text, islice(row, _MOST_COLUMNS))) for row in sheet.iter_rows(values_only=True)]
                if sheet.sheet_state == "visible":
                    sheets.append(Sheet(WORKBOOK, partial(_sheet_rows, cells), sheet.title))
            return sheets
    except SiteError:
        raise
    except Exception as error:  # openpyxl's errors share no base class
        raise SiteError(f"{path}: an archive, but no .xlsx workbook that can be read; save the sheet as CSV") from error


def read_sheets(path: Path, limit: int) -> list[Sheet]:
    """A workbook's sheets, or a text cut by each delimiter. Raises SiteError."""
    if zipfile.is_zipfile(path):
        return _workbook(path, limit)
    lines = read_text(path, limit).split("\n")
    return [Sheet(delimiter, partial(_text_rows, lines, delimiter)) for delimiter in DELIMITERS]
