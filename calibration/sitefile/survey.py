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
        lengths_m = np.diff(self.md_m)
        chords_m = _chords(self.tangent[:-1], self.tangent[1:], lengths_m)
        stations_m = np.cumsum(np.vstack([np.zeros(3), chords_m]), axis=0)

        # Between two stations the well is a circular arc, along which its tangent turns at a steady rate.
        leg = np.clip(np.searchsorted(self.md_m, md_m) - 1, 0, len(lengths_m) - 1)
        above = self.tangent[leg]
        below = self.tangent[leg + 1]
        along_m = md_m - self.md_m[leg]
        dogleg = _dogleg(above, below)[:, None]
        fraction = (along_m / lengths_m[leg])[:, None]
        from_above = np.sin((1 - fraction) * dogleg) * above
        from_below = np.sin(fraction * dogleg) * below
        tangent = (from_above + from_below) / np.sin(dogleg)

        east, north, down = tangent.T
        inclination = np.arccos(np.clip(down, -1, 1))
        azimuth = np.arctan2(east, north) % (2 * np.pi)
        offsets_m = stations_m[leg] + _chords(above, tangent, along_m)
        return offsets_m, np.degrees(np.stack([inclination, azimuth], axis=1))


def _dogleg(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The angle in radians between unit tangents (legs, 3). It is never quite zero, so that it can divide."""
    half_chord = np.linalg.norm(above - below, axis=1) / 2
    angle = 2 * np.arcsin(np.minimum(half_chord, 1))
    return np.maximum(angle, 1e-9)


def _chords(above: np.ndarray, below: np.ndarray, length_m: np.ndarray) -> np.ndarray:
    """The offsets (legs, 3) along circular arcs of these lengths, between the tangents at their two ends."""
    dogleg = _dogleg(above, below)
    scale_m = length_m * np.tan(dogleg / 2) / dogleg
    return (above + below) * scale_m[:, None]


_DOWN = [0.0, 0.0, 1.0]
VERTICAL = Survey(np.array([0.0, 20_000.0]), np.array([_DOWN, _DOWN]))


def _path(md_m: np.ndarray, inclination_deg: np.ndarray, azimuth_deg: np.ndarray) -> Survey:
    """A survey from its angles. Above its first station the well is taken to leave the wellhead vertically."""
    inclination = np.radians(inclination_deg)
    azimuth = np.radians(azimuth_deg)
    horizontal = np.sin(inclination)
    tangent = np.stack([horizontal * np.sin(azimuth), horizontal * np.cos(azimuth), np.cos(inclination)], axis=1)

    is_distinct = np.diff(md_m, append=np.inf) > 0  # where two surveys are tied, a station comes twice
    md_m = md_m[is_distinct]
    tangent = tangent[is_distinct]
    if md_m[0] == 0:
        return Survey(md_m, tangent)
    return Survey(np.append(0.0, md_m), np.vstack([_DOWN, tangent]))


def _azimuth_of_bearing(bearing: re.Match[str]) -> float:
    """The azimuth in degrees of a quadrant bearing, such as N 45.5 W."""
    quadrant = (bearing[1] + bearing[3]).upper()
    start_deg = 180 if quadrant[0] == "S" else 0
    sign = 1 if quadrant in ("NE", "SW") else -1
    return (start_deg + sign * float(bearing[2])) % 360


def _degrees(table: Table, name: str) -> np.ndarray:
    """A column of azimuths or of quadrant bearings, as azimuths."""
    bearings = [_BEARING.fullmatch(cell) for cell in table.texts(name, required=False)]
    if not any(bearings):
        return table.numbers(name, np.nan)
    return np.array([_azimuth_of_bearing(bearing) if bearing else np.nan for bearing in bearings])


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
    """Read a deviation survey.

    Args:
        path: its table.
        bare_m: metres in the unit of a length whose header names none.
        north: "true" or "grid": which of the survey's azimuths to read.
        anchor: gives the angle between the two norths.

    Raises:
        SiteError: the table cannot be read, or cannot be a well.
    """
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
        is_tie = row and md[row] == md[row - 1] and abs(inclination[row] - inclination[row - 1]) < 1
        if md[row] < 0 or (row and md[row] <= md[row - 1] and not is_tie):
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
    tvd_error_m = np.abs(table.numbers("tvd", np.nan, bare_m) - surveyed_m[:, 2])
    if (tvd_error_m > 2 + 0.01 * md).any():
        log.warning(
            "%s: its own TVD is up to %.0f m from that of its angles, which are used", path, np.nanmax(tvd_error_m)
        )
    return survey


def survey_of(well: Well, settings: Settings, folder: Path) -> Survey:
    """Of a well in the site file in `folder`. Raises SiteError."""
    if not well.survey:
        return VERTICAL
    return read_survey(folder / well.survey, LENGTH[settings.length_unit], well.north, settings.anchor)
