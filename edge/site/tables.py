"""Looking up precomputed traveltimes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.site.site import Receivers


class Tables(ABC):
    """Traveltimes from points of a site to its receivers."""

    receivers: Receivers

    @abstractmethod
    def times(self, points_m: np.ndarray) -> np.ndarray:
        """Seconds (points, 2, receivers) for P and S from points (points, 3), statics included."""

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        """The upward part (points, 2, receivers) of the rays' unit vectors at the receivers; here, of straight ones."""
        apart = points_m[:, None] - self.receivers.position_m
        return np.repeat((apart[..., 2] / (np.linalg.norm(apart, axis=-1) + 1e-6))[:, None], 2, axis=1)

    def __deepcopy__(self, memo: object) -> "Tables":
        return self


@dataclass(frozen=True)
class LayeredTables(Tables):
    """One offset-by-depth sheet for each depth at which there is a receiver."""

    receivers: Receivers
    sheet: np.ndarray  # (receivers,), index of each one's sheet
    top_m: float
    step_m: float
    time_s: np.ndarray  # (sheets, depths, offsets, 2), float32
    rise_127: np.ndarray  # the same shape, int8

    def _cells(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat index (receivers, points) of each cell's first corner, and the fractions across and down it.

        Points come last in memory, here and in the results, since numpy is fastest along a long last axis.
        """
        _, depths, offsets, _ = self.time_s.shape
        centre = self.receivers.position_m[0]  # single precision is too coarse for national grids
        points = np.ascontiguousarray((points_m - centre).T / self.step_m, np.float32)
        receivers = ((self.receivers.position_m - centre) / self.step_m).astype(np.float32)
        east, north = points[0] - receivers[:, :1], points[1] - receivers[:, 1:2]
        across = np.minimum(np.sqrt(east * east + north * north), offsets - 1.001)
        down = np.clip((points_m[:, 2] - self.top_m) / self.step_m, 0, depths - 1.001).astype(np.float32)
        column, row = np.floor(across), np.floor(down)
        index = (self.sheet[:, None] * depths + row.astype(np.intp)) * offsets + column.astype(np.intp)
        return index, across - column, down - row

    def times(self, points_m: np.ndarray) -> np.ndarray:
        index, across, down = self._cells(points_m)
        # P and S are read as the two halves of one complex number, which halves the look-ups.
        flat, below = self.time_s.reshape(-1).view(np.complex64), self.time_s.shape[2]
        upper, lower = flat.take(index), flat.take(index + below)
        upper += (flat.take(index + 1) - upper) * across
        lower += (flat.take(index + below + 1) - lower) * across
        upper += (lower - upper) * down
        times = np.stack([upper.real, upper.imag]) + self.receivers.static_s.astype(np.float32)[..., None]
        return times.transpose(2, 0, 1)

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        index, flat = 2 * self._cells(points_m)[0], self.rise_127.reshape(-1)
        return (np.stack([flat.take(index), flat.take(index + 1)]) / np.float32(127)).transpose(2, 0, 1)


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

    def times(self, points_m: np.ndarray) -> np.ndarray:
        return self._either(points_m, lambda tables, points: tables.times(points))

    def rise(self, points_m: np.ndarray) -> np.ndarray:
        return self._either(points_m, lambda tables, points: tables.rise(points))


def inside(box_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Which points (..., 3) lie in a box (2, 3)."""
    return ((points_m >= box_m[0]) & (points_m <= box_m[1])).all(axis=-1)


def lattice(box_m: np.ndarray, spacing_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Centres (cells, 3) of nearly cubic cells that fill a box (2, 3), and a cell's size (3,)."""
    counts = np.maximum(np.ceil((box_m[1] - box_m[0]) / spacing_m), 1).astype(int)
    size = (box_m[1] - box_m[0]) / counts
    return box_m[0] + (np.indices(counts.tolist()).reshape(3, -1).T + 0.5) * size, size


OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T / 2 - 0.25  # centres of a unit cell's eight children
