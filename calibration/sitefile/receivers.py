"""The receivers, from a table or from StationXML."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.sitefile.components import COMPONENT_COLUMNS, read_vertical_only
from calibration.sitefile.positions import POSITION_COLUMNS, read_positions
from calibration.sitefile.sensors import SENSOR_COLUMNS, read_sensors
from calibration.sitefile.stationxml.document import is_xml
from calibration.sitefile.stationxml.stations import read_stations
from calibration.sitefile.table import ANGLE, TIME, Column, Table
from edge.site.instruments import Instruments
from edge.site.settings import Settings
from edge.site.site import Receivers
from firmware_bridge.frames import MAX_RECEIVERS

log = logging.getLogger("fracbox")
_COLUMNS = (
    POSITION_COLUMNS
    | SENSOR_COLUMNS
    | COMPONENT_COLUMNS
    | {
        "station": Column(
            "station stationname stationcode stationid sta name receiver receiverid level tool sensor id code"
        ),
        "azimuth": Column("azimuth azi azim az orientation toolazimuth", ANGLE),
        "tilt": Column("tilt inclination inc", ANGLE),
        "tilt_azimuth": Column("tiltazimuth wellazimuth", ANGLE),
        "static_p": Column("staticp pstatic", TIME),
        "static_s": Column("statics sstatic", TIME),
    }
)


def _check_names(table: Table, names: list[str]) -> None:
    """Raises SiteError if there are too many receivers, or a name is given twice."""
    if len(names) > MAX_RECEIVERS:
        raise table.error(f"{len(names)} receivers, and the limit is {MAX_RECEIVERS}")
    first_line: dict[str, int] = {}
    for name, line in zip(names, table.lines, strict=True):
        if name in first_line:
            raise table.error(f"station {name!r} is also on line {first_line[name]}; remove one", line)
        first_line[name] = line


def _read_table(folder: Path, settings: Settings) -> tuple[Receivers, Instruments]:
    table = Table(folder / settings.receivers, _COLUMNS)
    names = table.texts("station")
    _check_names(table, names)
    position, tilt = read_positions(table, settings, folder)
    if "tilt" in table:
        inclination = table.numbers("tilt", 0.0)
        tilt = np.stack([inclination, table.numbers("tilt_azimuth", None if inclination.any() else 0.0)], axis=1)
    azimuth = table.numbers("azimuth", np.nan)
    if (wild := np.abs(azimuth) > 360).any():
        raise table.error("an azimuth beyond 360 degrees; leave an unknown one empty", table.lines[wild.argmax()])
    statics = np.stack([table.numbers("static_p", 0.0), table.numbers("static_s", 0.0)])
    if (wild := np.abs(statics).max(axis=0) > 0.5).any():
        raise table.error(
            "a static over half a second; for milliseconds, write static_p_ms", table.lines[wild.argmax()]
        )
    if table.unread():
        log.warning("%s: columns not used: %s", table.path, ", ".join(table.unread()))
    instruments = Instruments(
        declared=read_sensors(table, names, settings.sensor), declared_vertical=read_vertical_only(table, names)
    )
    return Receivers(tuple(names), position, azimuth, tilt, statics), instruments


def read_receivers(folder: Path, settings: Settings) -> tuple[Receivers, Instruments]:
    """Where StationXML has several epochs, the positions are those of the last. Raises SiteError."""
    if is_xml(folder / settings.receivers):
        return read_stations(folder / settings.receivers, settings)
    receivers, instruments = _read_table(folder, settings)
    if settings.responses is None:
        return receivers, instruments
    listed, described = read_stations(folder / settings.responses, settings, placed=False)
    names = set(receivers.names)
    epochs = {name: its for name, its in described.epochs.items() if name in names}
    instruments = replace(instruments, epochs=epochs)
    wiring = instruments.last_wiring(receivers.names)
    burial_m = None
    if listed.burial_m is not None and len(epochs) == len(receivers.names):
        listed_row = {name: row for row, name in enumerate(listed.names)}
        burial_m = listed.burial_m[[listed_row[name] for name in receivers.names]]
    return replace(receivers, wiring=wiring, burial_m=burial_m), instruments
