"""Traveltimes from the grids of NonLinLoc's Grid2Time, for rock that is not layered."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from calibration.sitefile.text import read_text
from edge.site.boxes import corners
from edge.site.site import Receivers, Site
from edge.site.tables import Tables, TracedRays
from edge.site.velocity import PHASES, P, S
from firmware_bridge.errors import SiteError

_M_PER_KM = 1e3
_MAX_HEADER_BYTES = 10_000
_MAX_STATION_MISMATCH_M = 2.0  # between a grid's station and the site's receiver
_EDGE_TOLERANCE = 0.01  # nodes by which the volume may exceed a grid, for the rounding of its header
_CHECKED_NODES = 5000  # of each grid, which must hold times that are zero or between the two limits below
_MIN_TIME_S = 1e-9
_MAX_TIME_S = 1e3


@dataclass(frozen=True)
class _Grid:
    """The traveltimes of one phase to one station."""

    time_s: np.ndarray  # (east, north, depth); or (1, offset, depth) if it is two-dimensional
    origin_m: np.ndarray  # (3,), of the first node
    step_m: np.ndarray  # (3,)
    station_m: np.ndarray  # (3,)
    is_2d: bool

    def nodes(self, points_m: np.ndarray) -> np.ndarray:
        """The fractional indices (points, 3) of points."""
        if self.is_2d:
            offset_m = np.linalg.norm(points_m[:, :2] - self.station_m[:2], axis=1)
            first_plane_m = np.full(len(offset_m), self.origin_m[0])
            points_m = np.stack([first_plane_m, offset_m, points_m[:, 2]], axis=1)
        return (points_m - self.origin_m) / self.step_m

    def times(self, points_m: np.ndarray) -> np.ndarray:
        """In seconds (points,)."""
        return self._interpolate(self.nodes(points_m))

    def gradient_s_m(self, points_m: np.ndarray) -> np.ndarray:
        """The gradient (points, 3) of the traveltime towards east, north and depth, by differences over one cell."""
        last_node = np.array(self.time_s.shape) - 1
        nodes = np.clip(self.nodes(points_m), 0, last_node)
        gradient_s_m = np.zeros(nodes.shape)
        for axis in np.flatnonzero(last_node):
            half_cell = np.eye(3)[axis] / 2
            before = np.maximum(nodes - half_cell, 0)
            after = np.minimum(nodes + half_cell, last_node)
            distance_m = (after - before)[:, axis] * self.step_m[axis]
            gradient_s_m[:, axis] = (self._interpolate(after) - self._interpolate(before)) / distance_m
        if self.is_2d:
            east_m, north_m = (points_m[:, :2] - self.station_m[:2]).T
            azimuth_rad = np.arctan2(east_m, north_m)
            radial_s_m = gradient_s_m[:, 1].copy()
            gradient_s_m[:, 0] = radial_s_m * np.sin(azimuth_rad)
            gradient_s_m[:, 1] = radial_s_m * np.cos(azimuth_rad)
        return gradient_s_m

    def _interpolate(self, nodes: np.ndarray) -> np.ndarray:
        return map_coordinates(self.time_s, nodes.T, order=1, mode="nearest")


@dataclass(frozen=True)
class GridTables(Tables):
    """One memory-mapped grid for each phase and receiver."""

    receivers: Receivers
    grids: tuple[tuple[_Grid, ...], ...]  # by phase, and then by receiver

    def subset(self, chosen: np.ndarray) -> "GridTables":
        grids = tuple(tuple(of_phase[receiver] for receiver in chosen) for of_phase in self.grids)
        return GridTables(self.receivers.subset(chosen), grids)

    def times(self, points_m: np.ndarray) -> np.ndarray:
        by_grid_s = [grid.times(points_m) for phase_grids in self.grids for grid in phase_grids]
        time_s = np.stack(by_grid_s, axis=1).reshape(len(points_m), len(PHASES), -1)
        return (time_s + self.receivers.static_s).astype(np.float32)

    def trace(self, sources_m: np.ndarray, phase: int) -> TracedRays:
        """A ray leaves its source down the gradient of the traveltime. Grids have one S wave, for both SH and SV."""
        grid_phase = P if phase == P else S
        grids = self.grids[grid_phase]
        time_s = np.stack([grid.times(sources_m) for grid in grids], axis=1)
        slowness_s_m = -np.stack([grid.gradient_s_m(sources_m) for grid in grids], axis=1)
        east_s_m, north_s_m, down_s_m = np.moveaxis(slowness_s_m, -1, 0)
        azimuth_rad = np.arctan2(east_s_m, north_s_m)
        take_off_rad = np.arctan2(np.hypot(east_s_m, north_s_m), down_s_m)
        static_s = self.receivers.static_s[grid_phase]
        return TracedRays(time_s + static_s, np.degrees(azimuth_rad) % 360, np.degrees(take_off_rad))


def _map_times(path: Path, shape: tuple[int, ...], is_double: bool) -> np.ndarray:
    """The traveltimes in a `.buf` file. Raises SiteError."""
    try:
        time_s = np.asarray(np.memmap(path, "<f8" if is_double else "<f4", "r", shape=shape))
    except (OSError, ValueError) as error:
        raise SiteError(f"{path}: missing, or shorter than its header says; run Grid2Time again") from error
    stride = max(time_s.size // _CHECKED_NODES, 1)
    checked_s = time_s.reshape(-1)[::stride]
    is_in_range = (checked_s > _MIN_TIME_S) & (checked_s < _MAX_TIME_S)
    if not (is_in_range | (checked_s == 0)).all():
        raise SiteError(f"{path}: these are no traveltimes in seconds; it must be little-endian")
    return time_s


def _read_grid(stem: Path) -> _Grid:
    """From STEM.hdr and STEM.buf. Raises SiteError.

    The header's first line has the numbers of nodes, the origin, the steps, the grid's type and perhaps the numbers'
    type. Its second has the station's name and position.
    """
    header = Path(f"{stem}.hdr")
    lines = read_text(header, _MAX_HEADER_BYTES).split("\n")
    not_a_header = SiteError(f"{header}: not the header of a TIME or TIME2D grid; give the output of Grid2Time")
    try:
        grid_fields = lines[0].split()
        station_fields = lines[1].split()
        shape = tuple(map(int, grid_fields[:3]))
        lengths_km = np.array(grid_fields[3:9] + station_fields[1:4], float)
        origin_m, step_m, station_m = _M_PER_KM * lengths_km.reshape(3, 3)
        grid_type = grid_fields[9]
    except (ValueError, IndexError):
        raise not_a_header from None
    if grid_type not in ("TIME", "TIME2D") or min(shape) < 1 or (step_m <= 0).any():
        raise not_a_header
    time_s = _map_times(Path(f"{stem}.buf"), shape, is_double="DOUBLE" in grid_fields)
    return _Grid(time_s, origin_m, step_m, station_m, is_2d=grid_type == "TIME2D")


def _receiver_grid(site: Site, phase: str, receiver: int) -> _Grid:
    """Raises SiteError if it cannot be read, or does not fit the site."""
    root = site.path.parent / str(site.settings.model.grids)
    stem = Path(f"{root}.{phase}.{site.receivers.names[receiver]}.time")
    grid = _read_grid(stem)

    position_m = site.receivers.position_m[receiver]
    if np.abs(grid.station_m - position_m).max() > _MAX_STATION_MISMATCH_M:
        raise SiteError(
            f"{stem}.hdr: its station is at {grid.station_m.round().tolist()} m and the site's at"
            f" {position_m.round().tolist()} m; use the same coordinates"
        )
    corner_nodes = grid.nodes(corners(site.volume_m))
    last_node = np.array(grid.time_s.shape) - 1
    if (corner_nodes < -_EDGE_TOLERANCE).any() or (corner_nodes > last_node + _EDGE_TOLERANCE).any():
        raise SiteError(f"{stem}.hdr: the grid does not hold the whole volume; enlarge it, or shrink the volume")
    return grid


def read_grids(site: Site) -> GridTables:
    """A site's grids, ROOT.P.STATION.time.hdr and the rest, which are in the site's coordinates in km.

    Raises:
        SiteError: if one is missing or malformed, is for a station elsewhere, or does not hold the search volume.
    """
    receivers = range(len(site.receivers.names))
    grids = [tuple(_receiver_grid(site, phase, receiver) for receiver in receivers) for phase in PHASES]
    return GridTables(site.receivers, tuple(grids))
