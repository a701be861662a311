"""The rows of a catalogue's tables: streamed from a file as fracbox wrote it, or else read as any program's table."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from calibration.sitefile.places import PLACE_COLUMNS
from calibration.sitefile.table import LENGTH, TIME, Column, Table, plain_key
from edge.catalogue.rows import AXES, ESTIMATE_COLUMNS, EVENT_COLUMNS, PICK_COLUMNS, Row
from edge.service.store.csv_files import from_cell
from firmware_bridge.frames import iso

_LIMIT = 500_000_000
_ID = Column("eventid event id eventno eventnumber evid", ranked=True)
_TIME = Column(
    "time timeutc origintime origintimeutc datetime datetimeutc picktime arrivaltime timestamp dt t0", ranked=True
)
_EVENT_TEXTS = {
    "event_id": _ID,
    "flags": Column("flags"),
    "grade": Column("grade"),
    "model_version": Column("modelversion"),
    "locator": Column("locator"),
    "stage": Column("stage stagename stagenumber stageno"),
}
_EVENT_NUMBERS = {
    name: Column(plain_key(name[:-2]), LENGTH) if name.endswith("_m") else Column(plain_key(name), {})
    for name in EVENT_COLUMNS
    if name not in (*_EVENT_TEXTS, "time")
}
_EVENT_NUMBERS |= {  # as other programs name them
    **{f"{axis}_m": replace(PLACE_COLUMNS[axis], ranked=True) for axis in AXES},
    "mw": Column("mw momentmagnitude momentmag magnitudemw", {}, ranked=True),
    "ml": Column("ml localmagnitude magnitudeml", {}, ranked=True),
    "magnitude": Column("magnitude mag", {}, ranked=True),  # of a kind that is not stated
}
_MOTION_TEXTS = {name: Column(plain_key(name)) for name in ("motion_id", "end", "state", "station", "event_id")}
_MOTION_NUMBERS = {name: Column(plain_key(name), {}) for name in ("pgv_m_s", "receivers")}
_PICK_TEXTS = {
    "event_id": _ID,
    "station": Column("station receiver level sta"),
    "phase": Column("phase phasehint phasetype"),
}
_PICK_NUMBERS = {"sigma_s": Column("sigma", TIME), "residual_s": Column("residual", TIME)}
_PICK_NUMBERS |= {name: Column(plain_key(name), {}) for name in ("probability", "deviation", "snr_db")}
_ESTIMATE_TEXTS = {name: _EVENT_TEXTS[name] for name in ESTIMATE_COLUMNS[:2]}
_ESTIMATE_NUMBERS = {name: _EVENT_NUMBERS.get(name) or Column(name, {}) for name in ESTIMATE_COLUMNS[2:]}
_OWN_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z")


@dataclass(frozen=True)
class Kind:
    """The columns of one kind of table."""

    texts: dict[str, Column]
    numbers: dict[str, Column]
    required: tuple[str, ...] = ()  # texts that no row may lack
    written: tuple[str, ...] = ()  # as fracbox writes them; earlier releases wrote only the first ones
    timed: bool = True


EVENTS = Kind(_EVENT_TEXTS, _EVENT_NUMBERS, written=EVENT_COLUMNS)
PICKS = Kind(_PICK_TEXTS, _PICK_NUMBERS, tuple(_PICK_TEXTS), PICK_COLUMNS)
ESTIMATES = Kind(_ESTIMATE_TEXTS, _ESTIMATE_NUMBERS, tuple(_ESTIMATE_TEXTS), ESTIMATE_COLUMNS, timed=False)
MOTIONS = Kind(_MOTION_TEXTS, _MOTION_NUMBERS, ("motion_id", "state"))


class NotAsWrittenError(ValueError):
    """A table has something in it that fracbox would not have written."""


def _event_id(cell: str) -> str:
    """A spreadsheet may turn 12 into 12.0 in one file and not in the other."""
    return cell[:-2] if cell.endswith(".0") and cell[:-2].isdigit() else cell


def any_rows(path: Path, kind: Kind) -> Iterator[Row]:
    """Of a table as people save them, which is held in memory. Raises SiteError."""
    wanted = kind.texts | kind.numbers | ({"time": _TIME} if kind.timed else {})
    table = Table(path, wanted, limit=_LIMIT, may_be_empty=True)
    columns: dict[str, Any] = {"time": (iso(time or 0) for time in table.times("time"))} if kind.timed else {}
    columns |= {
        name: table.texts(name, name in kind.required) for name in kind.texts if name in table or name in kind.required
    }
    if "event_id" in columns:
        columns["event_id"] = map(_event_id, columns["event_id"])
    if "phase" in columns:
        for line, phase in zip(table.lines, columns["phase"], strict=True):
            if phase.upper() not in ("P", "S"):
                raise table.error(f"phase {phase!r} is neither P nor S", line)
        columns["phase"] = map(str.upper, columns["phase"])
    for name in kind.numbers:
        columns[name] = (None if math.isnan(value) else float(value) for value in table.numbers(name, math.nan))
    return (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))


def _own_number(cell: str) -> float | None:
    if not cell:
        return None
    if "_" in cell or not math.isfinite(number := float(cell)):
        raise NotAsWrittenError
    return number


def _own_time(cell: str) -> str:
    if not _OWN_TIME.fullmatch(cell):
        raise NotAsWrittenError
    datetime.fromisoformat(cell[:-1])  # is it in the calendar?
    return cell


def _own_text(cell: str) -> str:
    if cell.startswith(("#", "=", " ")) or cell.endswith(" ") or not cell.isprintable() or "\ufffd" in cell:
        raise NotAsWrittenError
    return from_cell(unicodedata.normalize("NFC", cell))


def _own_phase(cell: str) -> str:
    if cell not in ("P", "S"):
        raise NotAsWrittenError
    return cell


def own_rows(path: Path, kind: Kind) -> Iterator[Row]:
    """The same as `any_rows`, in constant memory and many times as fast. Raises NotAsWrittenError, perhaps midway."""
    parsers: dict[str, Callable[[str], Any]] = dict.fromkeys(kind.texts, _own_text)
    parsers |= {"time": _own_time, "phase": _own_phase, "event_id": lambda cell: _event_id(_own_text(cell))}
    parsers |= dict.fromkeys(("n_p", "n_s"), lambda cell: int(cell) if cell else None)
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = csv.reader(file, strict=True)
            header = tuple(next(lines, ()))
            if len(header) < len(kind.required) + 2 or header != kind.written[: len(header)]:
                raise NotAsWrittenError
            columns = [(name, parsers.get(name, _own_number)) for name in header]
            absent = dict.fromkeys(kind.numbers.keys() - header)
            for cells in lines:
                row = {name: parse(cell) for (name, parse), cell in zip(columns, cells, strict=True)}
                if not all(map(row.get, kind.required)):
                    raise NotAsWrittenError
                yield row | absent
    except (OSError, ValueError, csv.Error) as error:  # `any_rows` says what is wrong, if anything is
        raise NotAsWrittenError from error
