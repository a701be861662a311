"""The table of shots."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.sitefile.positions import POSITION_COLUMNS, read_positions
from calibration.sitefile.table import Column, Table
from edge.site.site import Site

log = logging.getLogger("fracbox")
MAX_SHOTS = 200
_COLUMNS = POSITION_COLUMNS | {
    "shot": Column("shot shotid shotname name id perf perforation eventid"),
    "time": Column("time timeutc datetime firingtime shottime origintime utc"),
}


@dataclass(frozen=True)
class Shot:
    """A source at a known position."""

    name: str
    position_m: np.ndarray
    time_ns: int | None  # roughly


def read_shots(path: Path, site: Site) -> list[Shot]:
    """Raises SiteError."""
    table = Table(path, _COLUMNS)
    if len(table.lines) > MAX_SHOTS:
        raise table.error(f"{len(table.lines)} shots, and the limit is {MAX_SHOTS}")
    names = table.texts("shot") if "shot" in table else [str(i + 1) for i in range(len(table.lines))]
    position = read_positions(table, site.settings, site.path.parent)[0]
    times = table.times("time", required=False)
    if None in times and any(times):
        raise table.error(
            "this shot has no time but others do; give all of them roughly, or none", table.lines[times.index(None)]
        )
    reach = 3 * np.linalg.norm(np.ptp(np.vstack([site.volume_m, site.receivers.position_m]), axis=0))
    if (far := np.linalg.norm(position - site.volume_m.mean(axis=0), axis=1) > reach).any():
        raise table.error(
            "this shot is far from the site's volume; use the same coordinates, with depth positive down",
            table.lines[far.argmax()],
        )
    if table.unread():
        log.warning("%s: columns not used: %s", path, ", ".join(table.unread()))
    return [Shot(*values) for values in zip(names, position, times, strict=True)]
