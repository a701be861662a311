"""A catalogue from `events.csv` and `picks.csv`, or from a box's state folder."""

import math
import re
from dataclasses import replace
from pathlib import Path

from calibration.sitefile.places import PLACE_COLUMNS
from calibration.sitefile.table import LENGTH, TIME, Column, Table, plain_key
from edge.rows import AXES, ESTIMATE_COLUMNS, EVENT_COLUMNS, Row
from edge.service.state import CATALOGUE, MOTIONS
from edge.service.store.catalogue import stored_events
from firmware_bridge.errors import SiteError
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


def _rows(
    path: Path, texts: dict[str, Column], numbers: dict[str, Column], required: tuple[str, ...], timed: bool = True
) -> tuple[Table, list[Row]]:
    table = Table(path, texts | numbers | ({"time": _TIME} if timed else {}), limit=_LIMIT, may_be_empty=True)
    columns: dict[str, list] = {"time": [iso(time or 0) for time in table.times("time")]} if timed else {}
    columns |= {name: table.texts(name, name in required) for name in texts if name in table or name in required}
    if "event_id" in columns:  # a spreadsheet may turn 12 into 12.0 in one file and not in the other
        columns["event_id"] = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in columns["event_id"]]
    columns |= {
        name: [None if math.isnan(v) else v for v in table.numbers(name, math.nan).tolist()] for name in numbers
    }
    return table, [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _picks(path: Path) -> dict[str, list[Row]]:
    table, picks = _rows(path, _PICK_TEXTS, _PICK_NUMBERS, tuple(_PICK_TEXTS))
    by_event: dict[str, list[Row]] = {}
    for line, pick in zip(table.lines, picks, strict=True):
        if pick["phase"].upper() not in ("P", "S"):
            raise table.error(f"phase {pick['phase']!r} is neither P nor S", line)
        by_event.setdefault(pick.pop("event_id"), []).append(pick | {"phase": pick["phase"].upper()})
    return by_event


def _estimates(path: Path) -> dict[str, list[Row]]:
    by_event: dict[str, list[Row]] = {}
    if path.exists():
        for estimate in _rows(path, _ESTIMATE_TEXTS, _ESTIMATE_NUMBERS, tuple(_ESTIMATE_TEXTS), timed=False)[1]:
            by_event.setdefault(estimate.pop("event_id"), []).append(estimate)
    return by_event


def read_catalogue(path: Path) -> list[Row]:
    """Rows in time order, with their `picks`. From picks alone, events have only a time. Raises FracboxError."""
    folder = path if path.is_dir() else path.parent
    events = folder / "events.csv" if path.is_dir() or path.name == "picks.csv" else path
    if (path / CATALOGUE).is_file():
        return stored_events(path / CATALOGUE)
    picks = _picks(folder / "picks.csv") if (folder / "picks.csv").exists() and path.exists() else None
    if picks is not None and not events.exists():
        rows = [{"event_id": name, "time": min(pick["time"] for pick in its)} for name, its in picks.items()]
    elif events.exists():
        _, rows = _rows(events, _EVENT_TEXTS, _EVENT_NUMBERS, ())
    else:
        raise SiteError(
            f"{path}: no catalogue is there; give a folder with events.csv or picks.csv, or a box's state folder"
        )
    for number, row in enumerate(rows, start=1):
        row["event_id"] = row.get("event_id") or str(number)
        if row.get("magnitude") is None:  # only other programs have one
            row.pop("magnitude", None)
    estimates = _estimates(folder / "estimates.csv")
    rows = [
        dict.fromkeys(EVENT_COLUMNS)
        | row
        | {
            "flags": row.get("flags", "").split(),
            "picks": (picks or {}).get(row["event_id"], []),
            "estimates": estimates.get(row["event_id"], []),
        }
        for row in rows
    ]
    for row in rows:  # a header `n_s` is taken for the north-south coordinate, so the picks give the count
        if row["n_s"] is None and row["n_p"] is not None and row["picks"]:
            row["n_s"] = sum(pick["phase"] == "S" for pick in row["picks"])
    return sorted(rows, key=lambda row: row["time"])


def read_motions(path: Path) -> list[Row]:
    """The strong motions that are kept beside a catalogue, if any are. Raises FracboxError."""
    folder = path if path.is_dir() else path.parent
    if (folder / MOTIONS).is_file():
        return stored_events(folder / MOTIONS, key="motion_id")
    if not (folder / "motions.csv").is_file():
        return []
    return _rows(folder / "motions.csv", _MOTION_TEXTS, _MOTION_NUMBERS, ("motion_id", "state"))[1]
