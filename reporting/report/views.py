"""A cloud in map view, and in sections along and across the well."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.typing import ColorType

from reporting.stages.layout import Heading, Layout
from reporting.stages.study import Part
from reporting.units import Unit

MOST_VECTORS = 100  # points, beyond which they are drawn as one image
OUTSIDE_COLOUR, WELL_COLOUR, _RECEIVER_COLOUR = "#c2410c", "#1f2937", "#15803d"
_FRAMED = (0.005, 0.995)  # quantiles of the placed events that the frame holds
_LEAST_FRAME_M, _RIM = 60.0, 0.08


@dataclass(frozen=True)
class Scene:
    """What the three views show."""

    part: Part
    colours: np.ndarray  # (events, 4)
    perforations: Sequence[tuple[np.ndarray, ColorType]]  # of each stage: their places (points, 3), and a colour
    layout: Layout
    heading: Heading
    length: Unit


def dot_areas(magnitude: np.ndarray) -> np.ndarray:
    """In square points. They grow with the magnitude, and shrink in a crowd."""
    smallest = np.nanquantile(magnitude, 0.02) if np.isfinite(magnitude).any() else 0.0
    crowding = np.clip(np.sqrt(400 / max(len(magnitude), 1)), 0.15, 1.6)
    return np.minimum(4 * crowding * 4 ** np.clip(np.nan_to_num(magnitude - smallest), 0, 4), 110)


def _frame(cloud: np.ndarray, fixed: np.ndarray, least: float) -> np.ndarray:
    """The lowest and highest corner (2, 2) around nearly all of `cloud` and all of `fixed`."""
    held = np.vstack([np.quantile(cloud, _FRAMED, axis=0), fixed]) if len(cloud) else fixed
    middle = (held.min(axis=0) + held.max(axis=0)) / 2
    half = np.maximum(np.ptp(held, axis=0), least) * (0.5 + _RIM)
    return np.array([middle - half, middle + half])


def _fit(axes: Axes, frame: np.ndarray, box: float, downward: bool) -> np.ndarray:
    """Widen a frame until its height over its width is `box`, so that both axes have one scale."""
    width, height = np.ptp(frame, axis=0)
    half = np.array([max(width, height / box), max(height, width * box)]) / 2
    low, high = frame.mean(axis=0) - half, frame.mean(axis=0) + half
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]) if downward else (low[1], high[1]))
    axes.set_box_aspect(box)
    return np.array([low, high])


def _draw(axes: Axes, scene: Scene, heading: Heading, columns: list[int], box: float) -> np.ndarray:
    """One view, in two of a heading's three axes. Gives which events lie beyond its frame."""

    def seen(place_m: np.ndarray) -> np.ndarray:
        return heading.project(np.reshape(place_m, (-1, 3)))[:, columns] / scene.length.size

    cloud = scene.part.cloud
    places, located = seen(cloud.place_m), np.isfinite(cloud.place_m).all(axis=1)
    for path_m in scene.layout.wells.values():
        axes.plot(*seen(path_m).T, color=WELL_COLOUR, linewidth=1.1, zorder=3)
    axes.plot(
        *seen(np.array([*scene.layout.receivers.values()])).T, "v", color=_RECEIVER_COLOUR, markersize=4, zorder=3
    )
    for places_m, colour in scene.perforations:
        axes.plot(*seen(places_m).T, "D", markersize=3.4, mfc=colour, mec=WELL_COLOUR, mew=0.6, zorder=4)
    areas, placed, many = dot_areas(cloud.magnitude), cloud.placed, len(cloud) > MOST_VECTORS
    (across, up), doubtful = places.T, located & ~placed
    axes.scatter(
        across[placed], up[placed], s=areas[placed], c=scene.colours[placed], linewidths=0, alpha=0.75, rasterized=many
    )
    axes.scatter(across[doubtful], up[doubtful], s=16, c=OUTSIDE_COLOUR, marker="x", linewidths=0.8, rasterized=many)
    framed = places[placed if placed.any() else located]
    frame = _frame(framed, seen(scene.part.perforations_m), _LEAST_FRAME_M / scene.length.size)
    low, high = _fit(axes, frame, box, downward=columns[1] == 2)
    axes.locator_params(nbins=5)
    return np.asarray(((places < low) | (places > high)).any(axis=1))


def _draw_long_axis(axes: Axes, scene: Scene) -> None:
    if shape := scene.part.shape:
        cloud, azimuth_rad = scene.part.cloud, np.radians(shape.azimuth_deg)
        middle_m = np.median(cloud.place_m[cloud.placed, :2], axis=0)
        half_m = shape.length_m / 2 * np.array([np.sin(azimuth_rad), np.cos(azimuth_rad)])
        ends = np.array([middle_m - half_m, middle_m + half_m]) / scene.length.size
        axes.plot(*ends.T, "--", color="#b91c1c", linewidth=1, zorder=5)


def draw_views(figure: SubFigure, scene: Scene, long_axis: bool) -> int:
    """The map and the sections. Gives how many events lie beyond the frame of any."""
    panels = figure.subplot_mosaic([["map", "along"], ["map", "across"]])
    unit, well = scene.length.name, scene.heading.well is not None
    beyond = _draw(panels["map"], scene, Heading(), [0, 1], 0.9)
    beyond |= _draw(panels["along"], scene, scene.heading, [0, 2], 0.38)
    beyond |= _draw(panels["across"], scene, scene.heading, [1, 2], 0.38)
    if long_axis:
        _draw_long_axis(panels["map"], scene)
    along = f"along the well, towards {scene.heading.azimuth_deg:.0f}°" if well else "east"
    across = f"across the well, towards {(scene.heading.azimuth_deg - 90) % 360:.0f}°" if well else "north"
    panels["map"].set(xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    panels["along"].set(xlabel=f"{along} ({unit})", ylabel=f"depth ({unit})")
    panels["across"].set(xlabel=f"{across} ({unit})", ylabel=f"depth ({unit})")
    return int(beyond.sum())
