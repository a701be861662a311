"""Traveltimes from the grids of NonLinLoc's Grid2Time, for rock that is not layered."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from calibration.sitefile.text import read_text
from edge.site.site import Receivers, Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES
from firmware_bridge.errors import SiteError

_MISPLACED_M = 2.0


@dataclass(frozen=True)
class _Grid:
    time_s: np.ndarray  # (east, north, depth), or (1, offset, depth)
    origin_m: np.ndarray
    step_m: np.ndarray
    station_m: np.ndarray
    flat: bool

    def nodes(self, points_m: np.ndarray) -> np.ndarray:
        if self.flat:
            offset = np.linalg.norm(points_m[:, :2] - self.station_m[:2], axis=1)
            points_m = np.stack([np.full(len(offset), self.origin_m[0]), offset, points_m[:, 2]], axis=1)
        return (points_m - self.origin_m) / self.step_m


@dataclass(frozen=True)
class GridTables(Tables):
    """One mapped grid for each phase and receiver."""

    receivers: Receivers
    grids: tuple[_Grid, ...]

    def times(self, points_m: np.ndarray) -> np.ndarray:
        times = [map_coordinates(grid.time_s, grid.nodes(points_m).T, order=1, mode="nearest") for grid in self.grids]
        return (np.stack(times, axis=1).reshape(len(points_m), 2, -1) + self.receivers.static_s).astype(np.float32)


def _read_grid(stem: Path) -> _Grid:
    header, buffer = Path(f"{stem}.hdr"), Path(f"{stem}.buf")
    try:
        grid, station = (line.split() for line in read_text(header, 10_000).split("\n")[:2])
        shape, numbers = tuple(map(int, grid[:3])), 1e3 * np.array(grid[3:9] + station[1:4], float).reshape(3, 3)
        if grid[9] not in ("TIME", "TIME2D") or min(shape) < 1 or (numbers[1] <= 0).any():
            raise ValueError
    except (ValueError, IndexError):
        raise SiteError(f"{header}: not the header of a TIME or TIME2D grid; give the output of Grid2Time") from None
    try:
        time = np.asarray(np.memmap(buffer, "<f8" if "DOUBLE" in grid else "<f4", "r", shape=shape))
    except (OSError, ValueError) as error:
        raise SiteError(f"{buffer}: missing, or shorter than its header says; run Grid2Time again") from error
    sample = time.reshape(-1)[:: max(time.size // 5000, 1)]
    if not (((sample == 0) | (sample > 1e-9)) & (sample < 1e3)).all():
        raise SiteError(f"{buffer}: these are no traveltimes in seconds; it must be little-endian")
    return _Grid(time, numbers[0], numbers[1], numbers[2], grid[9] == "TIME2D")


def read_grids(site: Site) -> GridTables:
    """ROOT.P.STATION.time.hdr and the rest, in the site's coordinates in km. Raises SiteError."""
    root, grids = site.path.parent / str(site.settings.model.grids), []
    corners = site.volume_m[np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(3)]
    for phase in PHASES:
        for name, position in zip(site.receivers.names, site.receivers.position_m, strict=True):
            stem = Path(f"{root}.{phase}.{name}.time")
            grid = _read_grid(stem)
            if np.abs(grid.station_m - position).max() > _MISPLACED_M:
                raise SiteError(
                    f"{stem}.hdr: its station is at {grid.station_m.round().tolist()} m and the site's at"
                    f" {position.round().tolist()} m; use the same coordinates"
                )
            nodes = grid.nodes(corners)
            if (nodes < -0.01).any() or (nodes > np.array(grid.time_s.shape) - 0.99).any():
                raise SiteError(
                    f"{stem}.hdr: the grid does not hold the whole volume; enlarge it, or shrink the volume"
                )
            grids.append(grid)
    return GridTables(site.receivers, tuple(grids))
