"""A site, as the pipeline sees it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edge.site.instruments import Instruments
from edge.site.settings import Sensor, Settings
from edge.site.treatment import Stage
from edge.site.velocity import LayeredModel
from firmware_bridge.files.base import Reading
from firmware_bridge.frames import Channel

_RIM, _LEAST_RIM = 0.1, 0.05  # around the volume: of its own side, and of its median side
# Receivers stand on the ground if they are spread out so wide, and buried less than so deep plus a share of that width.
_SPREAD_OUT_M, _SHALLOW_M, _SHALLOW_SHARE = 50, 5, 0.03


@dataclass(frozen=True)
class Receivers:
    """Wells and surface arrays alike. Neighbours in a well should be neighbours here."""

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
        """Vertical tools of unknown azimuth."""
        count = len(names)
        position_m = np.zeros((count, 3)) if position_m is None else position_m
        return cls(names, position_m, np.full(count, np.nan), np.zeros((count, 2)), np.zeros((2, count)))

    def mean_distance_m(self, point_m: np.ndarray) -> float:
        """From a point (3,)."""
        return float(np.linalg.norm(self.position_m - point_m, axis=1).mean())

    def axes(self, azimuth_deg: np.ndarray, sensor: Sensor) -> np.ndarray:
        """Matrices (receivers, 3, 3) from components 1, 2, Z to east, north, up.

        A tilted tool is an upright one at its azimuth, swung in the vertical plane of the well.
        """
        sine, cosine, zero = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg)), np.zeros(len(self.names))
        regular = np.array([[sine, cosine, zero], [cosine, -sine, zero], [zero, zero, zero + 1]]).transpose(2, 0, 1)
        upright = regular * [1, 1 if sensor.second == "clockwise" else -1, 1 if sensor.z == "up" else -1]
        if self.wiring is not None:
            stated = np.isfinite(self.wiring).all(axis=(1, 2)) & (self.tilt_deg[:, 0] == 0)  # or it would tilt twice
            upright[stated] = regular[stated] @ self.wiring[stated]
        inclination, heading = np.radians(self.tilt_deg).T
        hinge = np.stack([np.cos(heading), -np.sin(heading), zero], axis=1)
        return _rotations(hinge, inclination) @ upright


def _rotations(axes: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Matrices (count, 3, 3) that turn about unit `axes` (count, 3), by Rodrigues' formula."""
    crossing = np.cross(np.eye(3), axes[:, None])
    angles_rad = angles_rad[:, None, None]
    return np.eye(3) + np.sin(angles_rad) * crossing + (1 - np.cos(angles_rad)) * crossing @ crossing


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
    conflicts: tuple[str, ...] = ()  # where a released calibration has given way to the site's own files
    recorded_channels: tuple[Channel, ...] = ()  # all those of the data, if they are known in advance
    vertical_only: frozenset[str] = frozenset()  # failing that, the receivers that will deliver no horizontals

    @property
    def reading(self) -> Reading:
        """For its recorded files."""
        return Reading(len(self.receivers.names), **self.settings.recording.model_dump())

    @property
    def volume_m(self) -> np.ndarray:
        """The lowest and highest corner of the search volume, shape (2, 3)."""
        volume = self.settings.volume
        return np.array([volume.east_m, volume.north_m, volume.depth_m]).T

    @property
    def reach_m(self) -> np.ndarray:
        """The volume with a rim around it, in which an event is recognised as lying outside."""
        low, high = self.volume_m
        rim = _RIM * (high - low) + _LEAST_RIM * np.median(high - low)
        return np.array([low - rim, high + rim])

    @property
    def region_m(self) -> np.ndarray:
        """Where an event outside the volume is looked for: around it, below it, and above it up to the ground."""
        (low, high), (reach_low, reach_high) = self.volume_m, self.reach_m
        outer_m, shallowest_m = self.settings.region.outer_m, self.receivers.position_m[:, 2].min()
        ground_m = shallowest_m if self.on_surface.any() else min(0.0, shallowest_m, self.model.top_m[0])
        corner = np.maximum(low - outer_m, [-np.inf, -np.inf, ground_m])
        return np.array([np.minimum(corner, reach_low), np.maximum(high + outer_m, reach_high)])

    @property
    def calibrated(self) -> bool:
        """Whether any receiver's sensitivity is known, without which there are no sizes."""
        instruments = self.instruments
        return bool(self.settings.sensor.counts_per_m_s or instruments.declared or instruments.has_responses)

    @property
    def on_surface(self) -> np.ndarray:
        """Which receivers feel the free surface."""
        depth = self.receivers.position_m[:, 2]
        if self.settings.sensor.free_surface is not None:
            return np.full(len(depth), self.settings.sensor.free_surface)
        width = np.ptp(self.receivers.position_m[:, :2], axis=0).max()
        burial = depth - self.model.top_m[0] if self.receivers.burial_m is None else self.receivers.burial_m
        shallow = burial < _SHALLOW_M + _SHALLOW_SHARE * width
        return shallow & (shallow.sum() >= 3) & (width > _SPREAD_OUT_M)
