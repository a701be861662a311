"""A well's path from its deviation survey, by minimum curvature."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.sitefile.table import ANGLE, LENGTH, Column, Table
from edge.site.settings import Anchor, Settings, Well

log = logging.getLogger("fracbox")
MEASURED_DEPTH = Column("md measureddepth measdepth mdepth mdkb mdrkb ahd surveydepth", LENGTH)
_AZIMUTH = ("azimuth", "azi", "azim", "azm", "az")


def _from_north(*words: str) -> Column:
    return Column(" ".join(f"{name}{word} {word}{name}" for name in _AZIMUTH for word in words), ANGLE)


_COLUMNS = {
    "md": MEASURED_DEPTH,
    "depth": Column("depth dept", LENGTH),
    "inclination": Column("inclination inc incl dev devi deviation driftangle drift angle", ANGLE),
    "azimuth": Column(" ".join([*_AZIMUTH, "hazi direction driftdirection bearing"]), ANGLE),
    "true": _from_north("tn", "true", "truenorth"),
    "grid": _from_north("gn", "grid", "gridnorth"),
    "tvd": Column("tvd trueverticaldepth verticaldepth", LENGTH),
}
# As Petrel's "DEPTH (Z, tvd_z) GIVEN IN ft-UNITS", and a report's "Depth units: feet".
_UNIT_ABOVE = re.compile(
    r"^(?!.*\b(?:DX|XYZ|ANGLES?)\b).*?(?:depth|MD\b|units?\b).*?\b(m|met(?:er|re)s|ft|feet|usft|ftus)\b", re.I | re.M
)
_BEARING = re.compile(r"([NS])\s*(\d+(?:\.\d*)?)\W*([EW])", re.IGNORECASE)
_SAME_POSITION_M = 0.5


@dataclass(frozen=True)
class Survey:
    """Stations from the wellhead down."""

    md_m: np.ndarray
    tangent: np.ndarray  # (stations, 3): east, north, down

    def at(self, md_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from the wellhead (points, 3), and inclination and azimuth in degrees (points, 2)."""
        lengths = np.diff(self.md_m)
        stations = np.cumsum(np.vstack([np.zeros(3), _chords(self.tangent[:-1], self.tangent[1:], lengths)]), axis=0)
        leg = np.clip(np.searchsorted(self.md_m, md_m) - 1, 0, len(lengths) - 1)
        above = self.tangent[leg]
        below = self.tangent[leg + 1]
        along = md_m - self.md_m[leg]
        angle = _angle(above, below)[:, None]
        share = (along / lengths[leg])[:, None]
        tangent = (np.sin((1 - share) * angle) * above + np.sin(share * angle) * below) / np.sin(angle)
        tilt = np.stack(
            [np.arccos(np.clip(tangent[:, 2], -1, 1)), np.arctan2(tangent[:, 0], tangent[:, 1]) % (2 * np.pi)], axis=1
        )
        return stations[leg] + _chords(above, tangent, along), np.degrees(tilt)


def _angle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(2 * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=1) / 2, 1)), 1e-9)


def _chords(above: np.ndarray, below: np.ndarray, length: np.ndarray) -> np.ndarray:
    angle = _angle(above, below)
    return (above + below) * (length * np.tan(angle / 2) / angle)[:, None]


VERTICAL = Survey(np.array([0.0, 20_000.0]), np.array([[0.0, 0.0, 1.0]] * 2))


def _path(md_m: np.ndarray, inclination_deg: np.ndarray, azimuth_deg: np.ndarray) -> Survey:
    """Above its first station the well is taken to leave the wellhead vertically."""
    down = np.radians(inclination_deg)
    around = np.radians(azimuth_deg)
    tangent = np.stack([np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)], axis=1)
    stations = np.flatnonzero(np.diff(md_m, append=np.inf) > 0)  # where two surveys are tied, a station comes twice
    md_m = md_m[stations]
    tangent = tangent[stations]
    return (
        Survey(md_m, tangent) if md_m[0] == 0 else Survey(np.append(0.0, md_m), np.vstack([[0.0, 0.0, 1.0], tangent]))
    )


def _degrees(table: Table, name: str) -> np.ndarray:
    """A column of azimuths, or of bearings such as N 45.5 W."""
    bearings = [_BEARING.fullmatch(cell) for cell in table.texts(name, required=False)]
    if not any(bearings):
        return table.numbers(name, np.nan)
    turns = [(180 * (b[1].upper() == "S"), b[1].upper() + b[3].upper(), float(b[2])) if b else None for b in bearings]
    return np.array([(t[0] + t[2] * (1 if t[1] in ("NE", "SW") else -1)) % 360 if t else np.nan for t in turns])


def _azimuths(table: Table, north: str | None, anchor: Anchor | None) -> dict[str, np.ndarray]:
    """From the site's north, by each column that could be meant. Only one is left unless the site does not say."""
    turn_deg = anchor.grid_north_deg if anchor else 0.0
    stated = [name for name in ("true", "grid") if name in table]
    if not stated or (north and north not in stated and "azimuth" in table):
        return {"azimuth": _degrees(table, "azimuth") - turn_deg * (north == "true")}
    if north and north not in stated:
        raise table.error(f"it has no azimuths from {north} north, but only {table.header(stated[0])!r}")
    if len(stated) == 2 and (north or anchor):
        stated = [north or ("grid" if turn_deg else "true")]
    return {name: _degrees(table, name) - turn_deg * (name == "true") for name in stated}


def read_survey(path: Path, bare_m: float = 1.0, north: str | None = None, anchor: Anchor | None = None) -> Survey:
    """Raises SiteError."""
    table = Table(path, _COLUMNS, notes=True)
    above = _UNIT_ABOVE.search(table.preamble)
    if above:
        bare_m = LENGTH[above[1].lower()]
    table.warn_of_mixed_units(bare_m)
    md = table.numbers("depth" if "depth" in table and "md" not in table else "md", bare=bare_m)
    inclination = table.numbers("inclination")
    azimuths = _azimuths(table, north, anchor)
    azimuths = {name: np.where(np.isnan(its) & (inclination == 0), 0, its) for name, its in azimuths.items()}
    for row, line in enumerate(table.lines):
        tied = row and md[row] == md[row - 1] and abs(inclination[row] - inclination[row - 1]) < 1
        if md[row] < 0 or (row and md[row] <= md[row - 1] and not tied):
            raise table.error("measured depth must grow from row to row; sort the survey and remove repeats", line)
        if not (0 <= inclination[row] <= 150 and all(abs(its[row]) <= 720 for its in azimuths.values())):
            raise table.error("inclination must be 0 to 150 degrees from vertical, with an azimuth in degrees", line)
    if md[-1] == 0:
        raise table.error("the survey has no station below the wellhead")
    survey, *others = (_path(md, inclination, its) for its in azimuths.values())
    surveyed_m = survey.at(md)[0]
    if others and (apart_m := np.abs(others[0].at(md)[0] - surveyed_m).max()) > _SAME_POSITION_M:
        raise table.error(
            f"its azimuths from true and from grid north put the well up to {apart_m:.1f} m apart; say which north the"
            ' site has, with north = "true" or "grid" under the well in the site file'
        )
    miss_m = np.abs(table.numbers("tvd", np.nan, bare_m) - surveyed_m[:, 2])
    if (miss_m > 2 + 0.01 * md).any():
        log.warning("%s: its own TVD is up to %.0f m from that of its angles, which are used", path, np.nanmax(miss_m))
    return survey


def survey_of(well: Well, settings: Settings, folder: Path) -> Survey:
    """Of a well in the site file in `folder`. Raises SiteError."""
    if not well.survey:
        return VERTICAL
    return read_survey(folder / well.survey, LENGTH[settings.length_unit], well.north, settings.anchor)
