"""A well's path from its deviation survey, by minimum curvature."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.sitefile.table import ANGLE, LENGTH, Column, Table

MEASURED_DEPTH = Column("md measureddepth mdepth mdkb mdrkb ahd", LENGTH)
_COLUMNS = {
    "md": Column(MEASURED_DEPTH.names + " depth dept", LENGTH),
    "inclination": Column("inclination inc incl dev devi deviation", ANGLE),
    "azimuth": Column("azimuth azi azim az hazi", ANGLE),
}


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
        above, below, along = self.tangent[leg], self.tangent[leg + 1], md_m - self.md_m[leg]
        angle, share = _angle(above, below)[:, None], (along / lengths[leg])[:, None]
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


def read_survey(path: Path, bare_m: float = 1.0) -> Survey:
    """Above its first station the well is taken to leave the wellhead vertically. Raises SiteError."""
    table = Table(path, _COLUMNS)
    md, inclination, azimuth = table.numbers("md", bare=bare_m), table.numbers("inclination"), table.numbers("azimuth")
    for row, line in enumerate(table.lines):
        if md[row] < 0 or (row and md[row] <= md[row - 1]):
            raise table.error("measured depth must grow from row to row; sort the survey and remove repeats", line)
        if not (0 <= inclination[row] <= 150 and abs(azimuth[row]) <= 360):
            raise table.error("inclination must be 0 to 150 degrees from vertical, and azimuth within 360", line)
    if md[-1] == 0:
        raise table.error("the survey has no station below the wellhead")
    down, around = np.radians(inclination), np.radians(azimuth)
    tangent = np.stack([np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)], axis=1)
    return Survey(md, tangent) if md[0] == 0 else Survey(np.append(0.0, md), np.vstack([[0.0, 0.0, 1.0], tangent]))
