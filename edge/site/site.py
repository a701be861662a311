"""A site, as the pipeline sees it."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from edge.site.instruments import Instruments
from edge.site.posterior import ModelPosterior
from edge.site.settings import Sensor, Settings
from edge.site.treatment import Stage
from edge.site.velocity import LayeredModel
from firmware_bridge.files.base import Reading
from firmware_bridge.frames import Channel

_MARGIN_SHARE = 0.1  # of each side of the volume, that is searched beyond it
_MEDIAN_MARGIN_SHARE = 0.05  # of the median side, that is added so that a thin volume has a margin too
# Unless the site file says, receivers are taken to be at the free surface if enough are shallow in a wide array.
_LEAST_SURFACE_APERTURE_M = 50  # a narrower array may be one well
_SHALLOW_M = 5  # of burial, which is shallow in any array
_SHALLOW_SHARE = 0.03  # of the aperture, that is added to that for topography
_FEWEST_AT_SURFACE = 3  # receivers; fewer may be the top of a string


@dataclass(frozen=True)
class Receivers:
    """The receivers of wells or of a surface array. Neighbours in a well should be neighbours in this order."""

    names: tuple[str, ...]
    position_m: np.ndarray  # (receivers, 3): east, north, depth
    azimuth_deg: np.ndarray  # (receivers,) of component 1; NaN if unknown
    tilt_deg: np.ndarray  # (receivers, 2): the tool's inclination, and the azimuth that it descends towards
    static_s: np.ndarray  # (2, receivers), added to the P and S traveltimes
    # (receivers, 3, 3): from the channels as they are wired to components 1, 2 and Z of a regular tool.
    # Absent or NaN where the site file's [sensor] says it.
    wiring: np.ndarray | None = None
    burial_m: np.ndarray | None = None  # (receivers,) below the ground, where that is known

    @classmethod
    def vertical(cls, names: tuple[str, ...], position_m: np.ndarray | None = None) -> "Receivers":
        """Vertical tools of unknown azimuth, with no statics.

        Args:
            names: of the receivers.
            position_m: (receivers, 3); by default all are at the origin.
        """
        count = len(names)
        return cls(
            names=names,
            position_m=np.zeros((count, 3)) if position_m is None else position_m,
            azimuth_deg=np.full(count, np.nan),
            tilt_deg=np.zeros((count, 2)),
            static_s=np.zeros((2, count)),
        )

    def subset(self, chosen: np.ndarray) -> "Receivers":
        """The receivers at some indices."""
        by_receiver = {
            name: values[chosen]
            for name in {one.name for one in fields(self)} - {"names", "static_s"}
            if (values := getattr(self, name)) is not None
        }
        names = tuple(self.names[receiver] for receiver in chosen)
        return Receivers(names=names, static_s=self.static_s[:, chosen], **by_receiver)

    def mean_distance_m(self, point_m: np.ndarray) -> float:
        """The receivers' mean distance from a point (3,)."""
        return float(np.linalg.norm(self.position_m - point_m, axis=1).mean())

    def axes(self, azimuth_deg: np.ndarray, sensor: Sensor) -> np.ndarray:
        """Matrices (receivers, 3, 3) from channels 1, 2 and Z to east, north and up.

        A tilted tool is a vertical one at its azimuth, rotated in the vertical plane of the well.

        Args:
            azimuth_deg: of each receiver's component 1.
            sensor: gives the polarity of channels 2 and Z where `wiring` does not.
        """
        regular = _regular_axes(azimuth_deg)
        second_sign = 1 if sensor.second == "clockwise" else -1
        z_sign = 1 if sensor.z == "up" else -1
        untilted = regular * [1, second_sign, z_sign]
        if self.wiring is not None:
            is_stated = np.isfinite(self.wiring).all(axis=(1, 2))
            is_wired = is_stated & (self.tilt_deg[:, 0] == 0)  # a tool with both would be tilted twice
            untilted[is_wired] = regular[is_wired] @ self.wiring[is_wired]

        inclination, heading = np.radians(self.tilt_deg).T
        tilt_axes = np.stack([np.cos(heading), -np.sin(heading), np.zeros_like(heading)], axis=1)
        return _rotations(tilt_axes, inclination) @ untilted


def _regular_axes(azimuth_deg: np.ndarray) -> np.ndarray:
    """Matrices (receivers, 3, 3) to east, north and up, for vertical tools with 2 clockwise from 1 and Z up."""
    sine = np.sin(np.radians(azimuth_deg))
    cosine = np.cos(np.radians(azimuth_deg))
    zero = np.zeros(len(azimuth_deg))
    east = [sine, cosine, zero]
    north = [cosine, -sine, zero]
    up = [zero, zero, zero + 1]
    return np.array([east, north, up]).transpose(2, 0, 1)


def _rotations(axes: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Matrices (count, 3, 3) that rotate about unit `axes` (count, 3), by Rodrigues' formula."""
    cross_product = np.cross(np.eye(3), axes[:, None])
    sine = np.sin(angles_rad)[:, None, None]
    cosine = np.cos(angles_rad)[:, None, None]
    return np.eye(3) + sine * cross_product + (1 - cosine) * cross_product @ cross_product


@dataclass(frozen=True)
class Site:
    """A site file with its tables read."""

    path: Path
    settings: Settings
    receivers: Receivers
    model: LayeredModel
    wells_m: dict[str, np.ndarray] = field(default_factory=dict)  # each surveyed well's path (points, 3), for drawing
    instruments: Instruments = field(default_factory=Instruments)
    stages: tuple[Stage, ...] = ()
    conflicts: tuple[str, ...] = ()  # where a released calibration has been overridden by the site's own files
    recorded_channels: tuple[Channel, ...] = ()  # all those of the data, if they are known in advance
    vertical_only: frozenset[str] = frozenset()  # failing that, the receivers that will deliver no horizontals
    posterior: ModelPosterior | None = None  # of the velocities and statics, if they were calibrated

    def subset(self, chosen: np.ndarray) -> "Site":
        """The same site with only the receivers at some indices. It does not know which channels they have."""
        return replace(self, receivers=self.receivers.subset(chosen), recorded_channels=())

    @property
    def reading(self) -> Reading:
        """How its recorded files are read, where their headers leave that open."""
        return Reading(len(self.receivers.names), **self.settings.recording.model_dump())

    @property
    def volume_m(self) -> np.ndarray:
        """The lowest and highest corner of the search volume, shape (2, 3)."""
        volume = self.settings.volume
        return np.array([volume.east_m, volume.north_m, volume.depth_m]).T

    @property
    def reach_m(self) -> np.ndarray:
        """The corners of the volume with a margin around it, in which an event is recognised as lying outside."""
        low, high = self.volume_m
        sides_m = high - low
        margin_m = _MARGIN_SHARE * sides_m + _MEDIAN_MARGIN_SHARE * np.median(sides_m)
        return np.array([low - margin_m, high + margin_m])

    @property
    def region_m(self) -> np.ndarray:
        """The corners of the regional search: around the volume, below it, and above it up to the ground."""
        shallowest_m = self.receivers.position_m[:, 2].min()
        ground_m = shallowest_m if self.on_surface.any() else min(0.0, shallowest_m, self.model.top_m[0])

        outer_m = self.settings.region.outer_m
        low = self.volume_m[0] - outer_m
        high = self.volume_m[1] + outer_m
        low[2] = max(low[2], ground_m)

        reach_low, reach_high = self.reach_m
        return np.array([np.minimum(low, reach_low), np.maximum(high, reach_high)])

    @property
    def calibrated(self) -> bool:
        """Whether any receiver's sensitivity is known, without which there are no magnitudes."""
        instruments = self.instruments
        return bool(self.settings.sensor.counts_per_m_s or instruments.declared or instruments.has_responses)

    @property
    def on_surface(self) -> np.ndarray:
        """Which receivers are at the free surface."""
        position_m = self.receivers.position_m
        if self.settings.sensor.free_surface is not None:
            return np.full(len(position_m), self.settings.sensor.free_surface)

        burial_m = self.receivers.burial_m
        if burial_m is None:
            burial_m = position_m[:, 2] - self.model.top_m[0]
        aperture_m = np.ptp(position_m[:, :2], axis=0).max()
        is_shallow = burial_m < _SHALLOW_M + _SHALLOW_SHARE * aperture_m
        is_surface_array = is_shallow.sum() >= _FEWEST_AT_SURFACE and aperture_m > _LEAST_SURFACE_APERTURE_M
        return is_shallow & is_surface_array
