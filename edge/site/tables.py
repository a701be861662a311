"""Looking up precomputed traveltimes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.kernels import calls
from edge.site.site import Receivers

_NEAREST_M = 1e-3  # keeps a direction finite for a point on a receiver
_LAST_CELL = 1.001  # nodes before the end: just inside the last cell


@dataclass(frozen=True)
class Rays:
    """From some points to every receiver. Points come last, since numpy is fastest along a long last axis."""

    points_m: np.ndarray  # (points, 3)
    time_s: np.ndarray  # (2, receivers, points), of P and S, statics included
    rise: np.ndarray  # likewise: the upward part of the ray's unit vector at the receiver
    east_m: np.ndarray  # (receivers, points): from the point to the receiver
    north_m: np.ndarray

    @cached_property
    def per_m(self) -> np.ndarray:
        """One over the distance in map view (receivers, points)."""
        return 1 / (np.sqrt(self.east_m**2 + self.north_m**2) + np.float32(_NEAREST_M))

    @cached_property
    def heading(self) -> tuple[np.ndarray, np.ndarray]:
        """The sine and the cosine (receivers, points) of the azimuth along which the rays run."""
        return self.east_m * self.per_m, self.north_m * self.per_m

    @cached_property
    def run(self) -> np.ndarray:
        """As `rise`, the level part."""
        return np.sqrt(np.maximum(1 - self.rise**2, 0))

    @property
    def arriving(self) -> np.ndarray:
        """The unit vectors (2, receivers, points, 3) at the receivers: east, north, up."""
        east, north = self.heading
        return np.stack([east * self.run, north * self.run, self.rise], axis=-1)


class Tables(ABC):
    """Traveltimes from points of a site to its receivers."""

    receivers: Receivers

    @abstractmethod
    def times(self, points_m: np.ndarray) -> np.ndarray:
        """Seconds (points, 2, receivers) for P and S from points (points, 3), statics included."""

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        """The upward part (points, 2, receivers) of the rays' unit vectors at the receivers; here, of straight ones."""
        apart = points_m[:, None] - self.receivers.position_m
        return np.repeat((apart[..., 2] / (np.linalg.norm(apart, axis=-1) + _NEAREST_M**2))[:, None], 2, axis=1)

    def rays(self, points_m: np.ndarray) -> Rays:
        """All that a misfit needs of points (points, 3)."""
        time_s, rise = (
            np.ascontiguousarray(values.transpose(1, 2, 0), np.float32)
            for values in (self.times(points_m), self.rise(points_m))
        )
        return Rays(points_m, time_s, rise, *self._apart_m(points_m))

    def _apart_m(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """East and north (receivers, points), from each point to each receiver."""
        centre_m = self.receivers.position_m[0]  # single precision is too coarse for national grids
        points = np.ascontiguousarray((points_m - centre_m).T, np.float32)
        receivers = (self.receivers.position_m - centre_m).astype(np.float32)
        return receivers[:, :1] - points[0], receivers[:, 1:2] - points[1]


class _Cells(NamedTuple):
    """Where some points lie in the sheets."""

    corner: np.ndarray  # (receivers, points): the flat index of each cell's first corner
    across: np.ndarray  # (receivers, points): the fraction of the way across it
    down: np.ndarray  # (points,)


@dataclass(frozen=True)
class LayeredTables(Tables):
    """One offset-by-depth sheet for each depth at which there is a receiver.

    The sheets are interleaved, so that what a well's receivers need of one point lies together in memory.
    """

    receivers: Receivers
    sheet: np.ndarray  # (receivers,), index of each one's sheet
    top_m: float
    step_m: float
    time_s: np.ndarray  # (depths, offsets, sheets, 2), float32
    rise_127: np.ndarray  # the same shape, int8

    def _cells(self, depth_m: np.ndarray, east_m: np.ndarray, north_m: np.ndarray) -> _Cells:
        depths, offsets, sheets, _ = self.time_s.shape
        across = np.minimum(np.sqrt(east_m**2 + north_m**2) / np.float32(self.step_m), offsets - _LAST_CELL)
        down = np.clip((depth_m - self.top_m) / self.step_m, 0, depths - _LAST_CELL).astype(np.float32)
        column, row = np.floor(across), np.floor(down)
        corner = column.astype(np.intp)
        corner += row.astype(np.intp) * offsets
        return _Cells(corner * sheets + self.sheet[:, None], across - column, down - row)

    def _times(self, cells: _Cells) -> np.ndarray:
        """Bilinear, of shape (2, receivers, points)."""
        # P and S are read as the two halves of one complex number, which halves the look-ups.
        flat, (_, offsets, sheets, _) = self.time_s.reshape(-1).view(np.complex64), self.time_s.shape
        beside, below = sheets, offsets * sheets
        across = cells.across.astype(np.complex64)
        upper, lower = flat.take(cells.corner), flat[below:].take(cells.corner)
        upper += (flat[beside:].take(cells.corner) - upper) * across
        lower += (flat[below + beside :].take(cells.corner) - lower) * across
        upper += (lower - upper) * cells.down.astype(np.complex64)
        return np.array([upper.real, upper.imag]) + self.receivers.static_s.astype(np.float32)[..., None]

    def _rise(self, cells: _Cells) -> np.ndarray:
        both = self.rise_127.reshape(-1, 2).take(cells.corner, axis=0)
        return np.array([both[..., 0], both[..., 1]], np.float32) * np.float32(1 / 127)

    def times(self, points_m: np.ndarray) -> np.ndarray:
        return self.rays(points_m).time_s.transpose(2, 0, 1)

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        return self.rays(points_m).rise.transpose(2, 0, 1)

    def rays(self, points_m: np.ndarray) -> Rays:
        if kernels := calls.compiled():
            receivers = self.receivers.position_m, self.sheet, self.receivers.static_s
            tables = self.time_s, self.rise_127
            time_s, rise, (east_m, north_m) = kernels.layered_rays(points_m, receivers, tables, self.top_m, self.step_m)
            return Rays(points_m, time_s, rise, east_m, north_m)
        apart_m = self._apart_m(points_m)
        cells = self._cells(points_m[:, 2], *apart_m)
        return Rays(points_m, self._times(cells), self._rise(cells), *apart_m)


@dataclass(frozen=True)
class SiteTables(Tables):
    """Fine tables within a site's reach, and coarse ones in the region around it."""

    receivers: Receivers
    reach_m: np.ndarray  # (2, 3)
    fine: Tables
    coarse: Tables

    def _either(self, points_m: np.ndarray, look_up: Callable[[Tables, np.ndarray], np.ndarray]) -> np.ndarray:
        within = inside(self.reach_m, points_m)
        if within.all():
            return look_up(self.fine, points_m)
        values = look_up(self.coarse, points_m)
        if within.any():
            values[within] = look_up(self.fine, points_m[within])
        return values

    def rays(self, points_m: np.ndarray) -> Rays:
        within = inside(self.reach_m, points_m)
        if within.all():
            return self.fine.rays(points_m)
        rays = self.coarse.rays(points_m)
        if within.any():
            finer = self.fine.rays(points_m[within])
            rays.time_s[..., within], rays.rise[..., within] = finer.time_s, finer.rise
        return rays

    def times(self, points_m: np.ndarray) -> np.ndarray:
        return self._either(points_m, lambda tables, points: tables.times(points))

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        return self._either(points_m, lambda tables, points: tables.rise(points))


def inside(box_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Which points (..., 3) lie in a box (2, 3)."""
    within = (points_m >= box_m[0]) & (points_m <= box_m[1])
    return within[..., 0] & within[..., 1] & within[..., 2]


def lattice(box_m: np.ndarray, spacing_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Centres (cells, 3) of nearly cubic cells that fill a box (2, 3), and a cell's size (3,)."""
    counts = np.maximum(np.ceil((box_m[1] - box_m[0]) / spacing_m), 1).astype(int)
    size = (box_m[1] - box_m[0]) / counts
    return box_m[0] + (np.indices(counts.tolist()).reshape(3, -1).T + 0.5) * size, size


OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T / 2 - 0.25  # centres of a unit cell's eight children
