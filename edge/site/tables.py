"""Traveltimes and ray directions from any point of a site to its receivers.

`Tables.rays` looks up P and S in precomputed tables, for the many trial points of a search. That S is SH, and
`Tables.sv_delay_s` looks up how much later SV comes. `Tables.trace` gives one of P, SH and SV with its take-off angles,
for sources that are already located. `calibration.traveltimes` builds them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge.kernels import calls
from edge.site.boxes import is_inside
from edge.site.posterior import LAYER_PARAMETERS
from edge.site.site import Receivers

COSINE_SCALE = 127  # a cosine is stored as a signed byte, times this
_MIN_OFFSET_M = 1e-3  # keeps an azimuth finite for a point straight above or below a receiver
_MIN_DISTANCE_M = 1e-6  # and an incidence angle, for a point on a receiver
_LAST_CELL = 1.001  # nodes back from the number of nodes, to a position just inside the last cell


@dataclass(frozen=True)
class Rays:
    """From some points to every receiver. Points come last, since numpy is fastest along a long last axis.

    The incidence angle is that of the ray at the receiver, from the upward vertical: its cosine is 1 for a ray that
    arrives from straight below.
    """

    points_m: np.ndarray  # (points, 3)
    time_s: np.ndarray  # (2, receivers, points): the traveltimes of P and S, statics included
    cos_incidence: np.ndarray  # (2, receivers, points)
    east_m: np.ndarray  # (receivers, points): from the point to the receiver
    north_m: np.ndarray
    sv_delay_s: np.ndarray | None = None  # (receivers, points): SV's traveltime minus SH's; None in isotropic rock

    @cached_property
    def inverse_offset_per_m(self) -> np.ndarray:
        """One over the epicentral distance (receivers, points)."""
        offset_m = np.sqrt(self.east_m**2 + self.north_m**2)
        return 1 / (offset_m + np.float32(_MIN_OFFSET_M))

    @cached_property
    def sin_azimuth(self) -> np.ndarray:
        """The sine (receivers, points) of the azimuth from the point to the receiver."""
        return self.east_m * self.inverse_offset_per_m

    @cached_property
    def cos_azimuth(self) -> np.ndarray:
        """The cosine (receivers, points) of the azimuth from the point to the receiver."""
        return self.north_m * self.inverse_offset_per_m

    @cached_property
    def sin_incidence(self) -> np.ndarray:
        """The sine (2, receivers, points) of the incidence angle."""
        return np.sqrt(np.maximum(1 - self.cos_incidence**2, 0))

    @property
    def arriving(self) -> np.ndarray:
        """The rays' unit vectors (2, receivers, points, 3) at the receivers: east, north, up."""
        east = self.sin_azimuth * self.sin_incidence
        north = self.cos_azimuth * self.sin_incidence
        return np.stack([east, north, self.cos_incidence], axis=-1)


class TracedRays(NamedTuple):
    """One phase's first arrivals from some sources. Each array has shape (sources, receivers).

    The angles are those of the slowness vector at the source. In anisotropic rock that is the normal of the wavefront,
    and not quite the direction in which the energy travels.
    """

    time_s: np.ndarray  # statics included
    azimuth_deg: np.ndarray  # clockwise from north, from 0 to 360
    take_off_deg: np.ndarray  # from the downward vertical: 0 is straight down, and 180 straight up


class Tables(ABC):
    """Traveltimes from points of a site to its receivers. Points are east, north and depth."""

    receivers: Receivers

    @abstractmethod
    def times(self, points_m: np.ndarray) -> np.ndarray:
        """The traveltimes (points, 2, receivers) of P and S from points (points, 3), in seconds, statics included."""

    @abstractmethod
    def trace(self, sources_m: np.ndarray, phase: int) -> TracedRays:
        """The traveltimes and take-off angles of one phase. They are computed at each call, and take no memory between.

        Args:
            sources_m: the sources (sources, 3).
            phase: `P`, `SH` or `SV` of `edge.site.velocity`. `S` is `SH`.

        Raises:
            SiteError: for SV, if a layer's anisotropy is such that its wavefront folds on a horizontal or vertical ray.
        """

    @abstractmethod
    def subset(self, chosen: np.ndarray) -> "Tables":
        """The tables of the receivers at some indices. They share this one's memory."""

    @property
    def has_sv(self) -> bool:
        """Whether SV has traveltimes of its own, as it does in anisotropic layers."""
        return False

    def sv_delay_s(self, points_m: np.ndarray) -> np.ndarray:
        """SV's traveltime minus SH's (receivers, points), from points (points, 3). It is negative where SV is first."""
        return np.zeros((len(self.receivers.names), len(points_m)), np.float32)

    def layer_derivatives_s(self, source_m: np.ndarray, phase: int) -> np.ndarray:
        """The derivatives (receivers, 5, layers) of one source's traveltimes by each layer's `LAYER_PARAMETERS`.

        Unless overridden they are zero, as for tables that were not built from layers, and have one layer.

        Args:
            source_m: the source (3,).
            phase: `P`, `SH` or `SV`.
        """
        return np.zeros((len(self.receivers.names), len(LAYER_PARAMETERS), 1))

    def cos_incidence(self, points_m: np.ndarray) -> np.ndarray:
        """The cosines (points, 2, receivers) of the incidence angles. Unless overridden, they are of straight rays."""
        to_point_m = points_m[:, None] - self.receivers.position_m
        distance_m = np.linalg.norm(to_point_m, axis=-1) + _MIN_DISTANCE_M
        cosine = to_point_m[..., 2] / distance_m
        return np.stack([cosine, cosine], axis=1)

    def rays(self, points_m: np.ndarray) -> Rays:
        """All that a location's misfit needs of points (points, 3)."""
        time_s = _points_last(self.times(points_m))
        cos_incidence = _points_last(self.cos_incidence(points_m))
        east_m, north_m = self._offsets_m(points_m)
        return Rays(points_m, time_s, cos_incidence, east_m, north_m)

    def _offsets_m(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """East and north (receivers, points), from each point to each receiver."""
        reference_m = self.receivers.position_m[0]  # single precision is too coarse for national grid coordinates
        sources_m = np.ascontiguousarray((points_m - reference_m).T, np.float32)
        receivers_m = (self.receivers.position_m - reference_m).astype(np.float32)
        east_m = receivers_m[:, :1] - sources_m[0]
        north_m = receivers_m[:, 1:2] - sources_m[1]
        return east_m, north_m


def _points_last(values: np.ndarray) -> np.ndarray:
    """From (points, 2, receivers) to (2, receivers, points), in single precision."""
    return np.ascontiguousarray(values.transpose(1, 2, 0), np.float32)


class _Cells(NamedTuple):
    """The table cells in which some points lie."""

    first_node: np.ndarray  # (receivers, points): the flat index of each cell's shallow, near corner
    offset_fraction: np.ndarray  # (receivers, points): how far across the cell the point lies
    depth_fraction: np.ndarray  # (points,)


@dataclass(frozen=True)
class LayeredTables(Tables):
    """For flat layers: one table of source depth by offset for each depth at which there is a receiver (a level).

    The levels are interleaved, so that what a well's receivers need of one point lies together in memory. Where
    receivers of nearly one depth share a level, each one's traveltime gains its `elevation_s` times the cosine of the
    incidence angle.
    """

    receivers: Receivers
    level: np.ndarray  # (receivers,): the index of each one's level
    top_m: float  # the depth of the first row
    step_m: float  # between nodes, in depth and in offset
    time_s: np.ndarray  # (depths, offsets, levels, 2), float32
    scaled_cosine: np.ndarray  # of the incidence angle, times `COSINE_SCALE`; the same shape, int8
    elevation_s: (
        np.ndarray | None
    )  # (2, receivers): the vertical traveltime up from its level; None if all are on theirs

    def subset(self, chosen: np.ndarray) -> "LayeredTables":
        elevation_s = None if self.elevation_s is None else self.elevation_s[:, chosen]
        return replace(self, receivers=self.receivers.subset(chosen), level=self.level[chosen], elevation_s=elevation_s)

    def times(self, points_m: np.ndarray) -> np.ndarray:
        return self.rays(points_m).time_s.transpose(2, 0, 1)

    def cos_incidence(self, points_m: np.ndarray) -> np.ndarray:
        return self.rays(points_m).cos_incidence.transpose(2, 0, 1)

    def rays(self, points_m: np.ndarray) -> Rays:
        rays = self._rays_to_levels(points_m)
        if self.elevation_s is not None:
            rays.time_s[:] += self.elevation_s[..., None] * rays.cos_incidence
        return rays

    def _rays_to_levels(self, points_m: np.ndarray) -> Rays:
        if kernels := calls.compiled():
            time_s, cos_incidence, east_m, north_m = kernels.layered_rays(
                points_m=points_m,
                receivers_m=self.receivers.position_m,
                level=self.level,
                static_s=self.receivers.static_s,
                table_s=self.time_s,
                scaled_cosine=self.scaled_cosine,
                top_m=self.top_m,
                step_m=self.step_m,
            )
            return Rays(points_m, time_s, cos_incidence, east_m, north_m)
        east_m, north_m = self._offsets_m(points_m)
        cells = self._cells(points_m[:, 2], east_m, north_m)
        return Rays(points_m, self._interpolated_times(cells), self._nearest_cosines(cells), east_m, north_m)

    def _cells(self, depth_m: np.ndarray, east_m: np.ndarray, north_m: np.ndarray) -> _Cells:
        """A point beyond the table is moved to its edge."""
        depths, offsets, levels, _ = self.time_s.shape
        offset_nodes = np.sqrt(east_m**2 + north_m**2) / np.float32(self.step_m)
        offset_nodes = np.minimum(offset_nodes, offsets - _LAST_CELL)
        depth_nodes = (depth_m - self.top_m) / self.step_m
        depth_nodes = np.clip(depth_nodes, 0, depths - _LAST_CELL).astype(np.float32)
        column = np.floor(offset_nodes)
        row = np.floor(depth_nodes)
        node = column.astype(np.intp)
        node += row.astype(np.intp) * offsets
        first_node = node * levels + self.level[:, None]
        return _Cells(first_node, offset_nodes - column, depth_nodes - row)

    def _interpolated_times(self, cells: _Cells) -> np.ndarray:
        """Bilinear interpolation (2, receivers, points), with the statics added."""
        _, offsets, levels, _ = self.time_s.shape
        next_offset = levels
        next_depth = offsets * levels
        # P and S are read as the two halves of one complex number, which halves the look-ups.
        table = self.time_s.reshape(-1).view(np.complex64)
        offset_fraction = cells.offset_fraction.astype(np.complex64)

        shallow = table.take(cells.first_node)
        shallow += (table[next_offset:].take(cells.first_node) - shallow) * offset_fraction
        deep = table[next_depth:].take(cells.first_node)
        deep += (table[next_depth + next_offset :].take(cells.first_node) - deep) * offset_fraction
        time_s = shallow + (deep - shallow) * cells.depth_fraction.astype(np.complex64)

        static_s = self.receivers.static_s.astype(np.float32)
        return np.array([time_s.real, time_s.imag]) + static_s[..., None]

    def _nearest_cosines(self, cells: _Cells) -> np.ndarray:
        """The cosines (2, receivers, points) at each cell's first node."""
        scaled = self.scaled_cosine.reshape(-1, 2).take(cells.first_node, axis=0)
        by_phase = np.array([scaled[..., 0], scaled[..., 1]], np.float32)
        return by_phase * np.float32(1 / COSINE_SCALE)


@dataclass(frozen=True)
class SiteTables(Tables):
    """Fine tables within a site's search volume and its margin, and coarse ones in the region around it."""

    receivers: Receivers
    reach_m: np.ndarray  # (2, 3): the box that the fine tables cover
    fine: Tables
    coarse: Tables
    shear: Tables | None = None  # over the same boxes, with SV in the place of P

    def subset(self, chosen: np.ndarray) -> "SiteTables":
        shear = self.shear.subset(chosen) if self.shear else None
        receivers = self.receivers.subset(chosen)
        return SiteTables(receivers, self.reach_m, self.fine.subset(chosen), self.coarse.subset(chosen), shear)

    @property
    def has_sv(self) -> bool:
        return self.shear is not None

    def sv_delay_s(self, points_m: np.ndarray) -> np.ndarray:
        if self.shear is None:
            return super().sv_delay_s(points_m)
        sv_s, sh_s = self.shear.rays(points_m).time_s
        return sv_s - sh_s

    def layer_derivatives_s(self, source_m: np.ndarray, phase: int) -> np.ndarray:
        return self.fine.layer_derivatives_s(source_m, phase)

    def times(self, points_m: np.ndarray) -> np.ndarray:
        return self._fine_or_coarse(points_m, lambda tables, points: tables.times(points))

    def cos_incidence(self, points_m: np.ndarray) -> np.ndarray:
        return self._fine_or_coarse(points_m, lambda tables, points: tables.cos_incidence(points))

    def trace(self, sources_m: np.ndarray, phase: int) -> TracedRays:
        is_fine = is_inside(self.reach_m, sources_m)
        traced = np.empty((len(TracedRays._fields), len(sources_m), len(self.receivers.names)))
        for tables, is_covered in (self.fine, is_fine), (self.coarse, ~is_fine):
            if is_covered.any():
                traced[:, is_covered] = tables.trace(sources_m[is_covered], phase)
        return TracedRays(*traced)

    def rays(self, points_m: np.ndarray) -> Rays:
        rays = self._fine_or_coarse_rays(points_m)
        return replace(rays, sv_delay_s=self.sv_delay_s(points_m)) if self.has_sv else rays

    def _fine_or_coarse_rays(self, points_m: np.ndarray) -> Rays:
        is_fine = is_inside(self.reach_m, points_m)
        if is_fine.all():
            return self.fine.rays(points_m)
        rays = self.coarse.rays(points_m)
        if is_fine.any():
            fine_rays = self.fine.rays(points_m[is_fine])
            rays.time_s[..., is_fine] = fine_rays.time_s
            rays.cos_incidence[..., is_fine] = fine_rays.cos_incidence
        return rays

    def _fine_or_coarse(self, points_m: np.ndarray, look_up: Callable[[Tables, np.ndarray], np.ndarray]) -> np.ndarray:
        """Values (points, ...) from whichever tables cover each point."""
        is_fine = is_inside(self.reach_m, points_m)
        if is_fine.all():
            return look_up(self.fine, points_m)
        values = look_up(self.coarse, points_m)
        if is_fine.any():
            values[is_fine] = look_up(self.fine, points_m[is_fine])
        return values
