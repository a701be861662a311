"""A catalogue's tables as any program or spreadsheet saves them: the names of their columns, and their rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calibration.sitefile.positions import POSITION_COLUMNS
from calibration.sitefile.table import LENGTH, TIME, Column, Table, header_key
from edge.catalogue.columns import (
    AXES,
    ESTIMATE_COLUMNS,
    EVENT_COLUMNS,
    MECHANISM_COLUMNS,
    ORIGIN_COLUMNS,
    PICK_COLUMNS,
    PICK_DETAIL_COLUMNS,
)
from edge.catalogue.csv_reading import normalised_event_id
from edge.catalogue.rows import Row
from firmware_bridge.frames import iso

_LIMIT = 500_000_000  # bytes of a table, which is held in memory


@dataclass(frozen=True)
class TableKind:
    """The columns of one kind of table, by the keys that they get in a row."""

    texts: dict[str, Column]
    numbers: dict[str, Column]
    times: dict[str, Column]
    required: tuple[str, ...] = ()  # that no row may leave empty; nor may it a `time`
    written: tuple[str, ...] = ()  # the header as fracbox writes it


def _text_columns(*names: str) -> dict[str, Column]:
    return {name: Column(header_key(name)) for name in names}


def _number_column(name: str) -> Column:
    """A length may be in any unit. Other numbers have the one in their name."""
    if name.endswith("_m"):
        return Column(header_key(name.removesuffix("_m")), LENGTH)
    return Column(header_key(name), {})


def _number_columns(*names: str) -> dict[str, Column]:
    return {name: _number_column(name) for name in names}


_EVENT_ID = Column("eventid event id eventno eventnumber evid", ranked=True)
_TIME_NAMES = "time timeutc origintime origintimeutc datetime datetimeutc picktime arrivaltime timestamp dt t0"
_TIME = {"time": Column(_TIME_NAMES, ranked=True)}

_EVENT_TEXTS = {
    "event_id": _EVENT_ID,
    **_text_columns("flags", "grade", "model_version", "locator"),
    "stage": Column("stage stagename stagenumber stageno"),
}
_EVENT_NUMBERS = {
    **_number_columns(*(name for name in EVENT_COLUMNS if name not in _EVENT_TEXTS | _TIME)),
    # As other programs name them:
    **{f"{axis}_m": replace(POSITION_COLUMNS[axis], ranked=True) for axis in AXES},
    "mw": Column("mw momentmagnitude momentmag magnitudemw", {}, ranked=True),
    "ml": Column("ml localmagnitude magnitudeml", {}, ranked=True),
    "magnitude": Column("magnitude mag", {}, ranked=True),  # on a scale that is not named
}
_LOCATOR_TEXTS = {name: _EVENT_TEXTS[name] for name in ("event_id", "locator")}

EVENTS = TableKind(_EVENT_TEXTS, _EVENT_NUMBERS, _TIME, written=EVENT_COLUMNS)
PICKS = TableKind(
    texts={
        "event_id": _EVENT_ID,
        "station": Column("station receiver level sta"),
        "phase": Column("phase phasehint phasetype"),
        **{name: Column(name, ranked=True) for name in ("channel", "method", "polarity", "wave")},
    },
    numbers={
        "sigma_s": Column("sigma", TIME),
        "residual_s": Column("residual", TIME),
        "second_sigma_s": Column("secondsigma", TIME),
        "second_residual_s": Column("secondresidual", TIME),
        **_number_columns("probability", "deviation", "snr_db"),
    },
    times=_TIME | _text_columns("second_time"),
    required=("event_id", "station", "phase"),
    written=PICK_COLUMNS + PICK_DETAIL_COLUMNS,
)
ESTIMATES = TableKind(
    texts=_LOCATOR_TEXTS,
    numbers={name: _EVENT_NUMBERS[name] for name in ESTIMATE_COLUMNS if name in _EVENT_NUMBERS},
    times={},
    required=("event_id", "locator"),
    written=ESTIMATE_COLUMNS,
)
ORIGINS = TableKind(
    texts=_LOCATOR_TEXTS,
    numbers=_number_columns(*(name for name in ORIGIN_COLUMNS if name in _EVENT_NUMBERS)),
    times=_TIME,
    required=("event_id",),
    written=ORIGIN_COLUMNS,
)
MECHANISMS = TableKind(
    texts={"event_id": _EVENT_ID},
    numbers={
        **_number_columns(*MECHANISM_COLUMNS[1:]),
        **{f"{angle}_deg": Column(f"{angle}deg {angle}", {}, ranked=True) for angle in ("strike", "dip", "rake")},
    },
    times={},
    required=("event_id", "strike_deg", "dip_deg", "rake_deg"),
    written=MECHANISM_COLUMNS,
)
MOTIONS = TableKind(
    texts=_text_columns("motion_id", "state", "station", "clipped", "event_id", "kind"),
    numbers=_number_columns("pgv_m_s", "receivers", "back_azimuth_deg"),
    times=_TIME | _text_columns("end"),
    required=("motion_id", "state"),
)

# As numbers, and as QuakeML and hypocentre programs write them. Any other text leaves the polarity unknown.
_POLARITIES = {
    **dict.fromkeys(("1", "+1", "1.0", "+", "positive", "u", "up", "c"), 1),
    **dict.fromkeys(("-1", "-1.0", "-", "negative", "d", "down"), -1),
}


def _phases(table: Table, cells: list[str]) -> list[str]:
    """Raises SiteError."""
    for line, cell in zip(table.lines, cells, strict=True):
        if cell.upper() not in ("P", "S"):
            raise table.error(f"phase {cell!r} is neither P nor S", line)
    return [cell.upper() for cell in cells]


def _texts(table: Table, name: str, is_required: bool) -> Iterable[Any]:
    """Raises SiteError."""
    cells = table.texts(name, is_required)
    if name == "event_id":
        return map(normalised_event_id, cells)
    if name == "phase":
        return _phases(table, cells)
    if name == "polarity":
        return (_POLARITIES.get(cell.lower()) for cell in cells)
    if name == "wave":
        return (cell.upper() if cell.upper() in ("SH", "SV") else None for cell in cells)
    if name == "clipped":
        return (cell.lower() == "true" for cell in cells)
    return cells


def _numbers(table: Table, name: str, is_required: bool) -> Iterator[float | None]:
    """Raises SiteError."""
    values = table.numbers(name) if is_required else table.numbers(name, math.nan)
    return (None if math.isnan(value) else float(value) for value in values)


def _times(table: Table, name: str) -> Iterator[str | None]:
    """Raises SiteError."""
    times_ns = table.times(name, required=name == "time")
    return (None if time_ns is None else iso(time_ns) for time_ns in times_ns)


def read_rows(path: Path, kind: TableKind) -> Iterator[Row]:
    """The rows of a table, which is held in memory.

    Args:
        path: a table in any form that `Table` reads.
        kind: the columns that are looked for.

    Raises:
        SiteError: at once, if the table cannot be read or has a bad value.
    """
    table = Table(path, kind.texts | kind.numbers | kind.times, limit=_LIMIT, may_be_empty=True)
    columns: dict[str, Iterable[Any]] = {name: _times(table, name) for name in kind.times}
    for name in kind.texts:
        if name in table or name in kind.required:
            columns[name] = _texts(table, name, name in kind.required)
    for name in kind.numbers:
        columns[name] = _numbers(table, name, name in kind.required)
    lines = zip(*columns.values(), strict=True)
    return (dict(zip(columns, values, strict=True)) for values in lines)
