"""The wells, the receivers and the search volume; and the directions along and across the treatment well."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edge.catalogue.columns import POSITION_COLUMNS
from edge.catalogue.rows import Row
from edge.site.treatment import Stage

_LEAST_SINE_OF_INCLINATION = 0.3  # a well that is nearer to the vertical has no heading
_SHORTEST_SEGMENT_M = 1e-9  # keeps a repeated point of a path from dividing by zero


@dataclass(frozen=True)
class Layout:
    """The geometry of a job. Any part may be missing."""

    wells: dict[str, np.ndarray] = field(default_factory=dict)  # each one's path (points, 3)
    receivers: dict[str, Sequence[float]] = field(default_factory=dict)  # each one's position
    volume_m: np.ndarray | None = None  # its lowest and highest corner (2, 3)
    stages: tuple[Stage, ...] = ()

    @classmethod
    def of_outline(cls, outline: Row) -> "Layout":
        """From the payload of the site topic."""
        ranges_m = [outline["volume"][axis] for axis in POSITION_COLUMNS]
        return cls(
            wells={name: np.array(path) for name, path in outline["wells"].items() if len(path) > 1},
            receivers=outline["receivers"],
            volume_m=np.array(ranges_m).T,
            stages=tuple(Stage(**stage) for stage in outline.get("stages", ())),
        )

    def __or__(self, other: "Layout") -> "Layout":
        """Both together. Where they differ, the other holds."""
        return Layout(
            wells=self.wells | other.wells,
            receivers=self.receivers | other.receivers,
            volume_m=self.volume_m if other.volume_m is None else other.volume_m,
            stages=self.stages + other.stages,
        )


@dataclass(frozen=True)
class Heading:
    """The horizontal axes of the two sections. With no `well` they are east and north."""

    well: str | None = None
    origin_m: tuple[float, float] = (0.0, 0.0)  # east and north
    azimuth_deg: float = 90.0  # towards the toe

    def project(self, position_m: np.ndarray) -> np.ndarray:
        """Positions (points, 3) as distance along the well, distance to the left of it, and depth."""
        sine = np.sin(np.radians(self.azimuth_deg))
        cosine = np.cos(np.radians(self.azimuth_deg))
        east_m, north_m = (position_m[:, :2] - self.origin_m).T
        along_m = east_m * sine + north_m * cosine
        left_m = north_m * sine - east_m * cosine
        return np.column_stack([along_m, left_m, position_m[:, 2]])


def _closest_approach(path_m: np.ndarray, position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point of a path (points, 3) that is nearest to a position, and the path's unit direction there."""
    starts_m = path_m[:-1]
    segments_m = np.diff(path_m, axis=0)
    lengths_m = np.maximum(np.linalg.norm(segments_m, axis=1), _SHORTEST_SEGMENT_M)
    projections_m2 = ((position_m - starts_m) * segments_m).sum(axis=1)
    fractions = np.clip(projections_m2 / lengths_m**2, 0, 1)
    points_m = starts_m + fractions[:, None] * segments_m
    nearest = np.linalg.norm(points_m - position_m, axis=1).argmin()
    return points_m[nearest], segments_m[nearest] / lengths_m[nearest]


def heading_at(layout: Layout, centre_m: np.ndarray | None) -> Heading:
    """The heading of the nearest treatment well, or else of the nearest of any, where it passes a position."""
    if centre_m is None or not layout.wells:
        return Heading()
    treated = {stage.well for stage in layout.stages}
    wells = [name for name in layout.wells if name in treated] or list(layout.wells)
    approaches = {name: _closest_approach(layout.wells[name], centre_m) for name in wells}
    distances_m = {name: float(np.linalg.norm(point_m - centre_m)) for name, (point_m, _) in approaches.items()}
    well = min(wells, key=distances_m.__getitem__)

    point_m, direction = approaches[well]
    to_east, to_north, _ = direction
    if np.hypot(to_east, to_north) < _LEAST_SINE_OF_INCLINATION:
        return Heading()
    east_m, north_m, _ = point_m.tolist()
    azimuth_deg = float(np.degrees(np.arctan2(to_east, to_north))) % 360
    return Heading(well, (east_m, north_m), azimuth_deg)
