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
_MAX_SITE_SIZES = 3  # from the volume's centre to a shot; further away, its coordinates are probably wrong
_COLUMNS = POSITION_COLUMNS | {
    "shot": Column("shot shotid shotname name id perf perforation eventid"),
    "time": Column("time timeutc datetime firingtime shottime origintime utc"),
}


@dataclass(frozen=True)
class Shot:
    """A source at a known position."""

    name: str
    position_m: np.ndarray
    time_ns: int | None  # its approximate firing time, if the table gives one


def read_shots(path: Path, site: Site) -> list[Shot]:
    """Read a table of shots, whose positions are in the site's coordinates.

    Raises:
        SiteError: the table cannot be read, or a shot cannot be right.
    """
    table = Table(path, _COLUMNS)
    count = len(table.lines)
    if count > MAX_SHOTS:
        raise table.error(f"{count} shots, and the limit is {MAX_SHOTS}")
    names = table.texts("shot") if "shot" in table else [str(number + 1) for number in range(count)]
    positions_m, _ = read_positions(table, site.settings, site.path.parent)
    times_ns = table.times("time", required=False)
    if None in times_ns and any(times_ns):
        line = table.lines[times_ns.index(None)]
        raise table.error("this shot has no time but others do; give all of them roughly, or none", line)

    site_points_m = np.vstack([site.volume_m, site.receivers.position_m])
    site_size_m = np.linalg.norm(np.ptp(site_points_m, axis=0))
    distances_m = np.linalg.norm(positions_m - site.volume_m.mean(axis=0), axis=1)
    is_far = distances_m > _MAX_SITE_SIZES * site_size_m
    if is_far.any():
        raise table.error(
            "this shot is far from the site's volume; use the same coordinates, with depth positive down",
            table.lines[is_far.argmax()],
        )
    if unread := table.unread():
        log.warning("%s: columns not used: %s", path, ", ".join(unread))
    return [Shot(*values) for values in zip(names, positions_m, times_ns, strict=True)]
