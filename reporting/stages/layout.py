"""The wells, the receivers and the volume; and the directions along and across the treatment well."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edge.catalogue.columns import AXES
from edge.catalogue.rows import Row
from edge.site.treatment import Stage

_LEAST_LEAN = 0.3  # the sine of the inclination from which a well has a heading


@dataclass(frozen=True)
class Layout:
    """Any part may be missing."""

    wells: dict[str, np.ndarray] = field(default_factory=dict)  # each one's path (points, 3)
    receivers: dict[str, Sequence[float]] = field(default_factory=dict)
    volume_m: np.ndarray | None = None  # its lowest and highest corner (2, 3)
    stages: tuple[Stage, ...] = ()

    @classmethod
    def of_outline(cls, outline: Row) -> "Layout":
        """From the payload of the site topic."""
        return cls(
            wells={name: np.array(path) for name, path in outline["wells"].items() if len(path) > 1},
            receivers=outline["receivers"],
            volume_m=np.array([outline["volume"][f"{axis}_m"] for axis in AXES]).T,
            stages=tuple(Stage(**stage) for stage in outline.get("stages", ())),
        )

    def __or__(self, other: "Layout") -> "Layout":
        """Both together. Where they differ, the other holds."""
        volume_m = self.volume_m if other.volume_m is None else other.volume_m
        return Layout(self.wells | other.wells, self.receivers | other.receivers, volume_m, self.stages + other.stages)


@dataclass(frozen=True)
class Heading:
    """The axes of the two sections. With no `well` they are east and north."""

    well: str | None = None
    origin_m: tuple[float, float] = (0.0, 0.0)
    azimuth_deg: float = 90.0  # towards the toe

    def project(self, place_m: np.ndarray) -> np.ndarray:
        """Places (points, 3) as distance along the well, distance to the left of it, and depth."""
        sine, cosine = np.sin(np.radians(self.azimuth_deg)), np.cos(np.radians(self.azimuth_deg))
        east_m, north_m = (place_m[:, :2] - self.origin_m).T
        return np.column_stack([east_m * sine + north_m * cosine, north_m * sine - east_m * cosine, place_m[:, 2]])


def _nearest_on(path_m: np.ndarray, place_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point of a path that is nearest to a place, and the path's direction there."""
    legs_m = np.diff(path_m, axis=0)
    lengths_m = np.maximum(np.linalg.norm(legs_m, axis=1), 1e-9)
    shares = np.clip(((place_m - path_m[:-1]) * legs_m).sum(axis=1) / lengths_m**2, 0, 1)
    points_m = path_m[:-1] + shares[:, None] * legs_m
    leg = np.linalg.norm(points_m - place_m, axis=1).argmin()
    return points_m[leg], legs_m[leg] / lengths_m[leg]


def heading_at(layout: Layout, centre_m: np.ndarray | None) -> Heading:
    """Of the treated well, or failing that of any, where it passes nearest to a place."""
    treated = {stage.well for stage in layout.stages if stage.well in layout.wells}
    if centre_m is None or not layout.wells:
        return Heading()
    passes = {
        name: _nearest_on(path, centre_m) for name, path in layout.wells.items() if name in treated or not treated
    }
    well = min(passes, key=lambda name: float(np.linalg.norm(passes[name][0] - centre_m)))
    (east_m, north_m, _), (to_east, to_north, _) = passes[well]
    if np.hypot(to_east, to_north) < _LEAST_LEAN:
        return Heading()
    return Heading(well, (float(east_m), float(north_m)), float(np.degrees(np.arctan2(to_east, to_north))) % 360)
