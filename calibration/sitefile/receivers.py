"""The receiver table."""

import logging
from pathlib import Path

import numpy as np

from calibration.sitefile.places import PLACE_COLUMNS, read_places
from calibration.sitefile.table import ANGLE, TIME, Column, Table
from edge.site.settings import Settings
from edge.site.site import Receivers
from firmware_bridge.frames import MAX_CHANNELS

log = logging.getLogger("fracbox")
_COLUMNS = PLACE_COLUMNS | {
    "station": Column(
        "station stationname stationcode stationid sta name receiver receiverid level tool sensor id code"
    ),
    "azimuth": Column("azimuth azi azim az orientation toolazimuth", ANGLE),
    "tilt": Column("tilt inclination inc", ANGLE),
    "tilt_azimuth": Column("tiltazimuth wellazimuth", ANGLE),
    "static_p": Column("staticp pstatic", TIME),
    "static_s": Column("statics sstatic", TIME),
}


def read_receivers(folder: Path, settings: Settings) -> Receivers:
    """Raises SiteError."""
    table = Table(folder / settings.receivers, _COLUMNS)
    names = table.texts("station")
    if 3 * len(names) > MAX_CHANNELS:
        raise table.error(f"{len(names)} receivers, and the limit is {MAX_CHANNELS // 3}")
    for row, name in enumerate(names):
        if name in names[:row]:
            raise table.error(
                f"station {name!r} is also on line {table.lines[names.index(name)]}; remove one", table.lines[row]
            )
    position, tilt = read_places(table, settings, folder)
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
    return Receivers(tuple(names), position, azimuth, tilt, statics)
