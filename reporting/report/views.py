"""A cloud of events in map view, and in sections along and across the well."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.typing import ColorType

from edge.site.stacking import MOST_PICKED_WHOLE
from reporting.stages.analysis import EventGroup
from reporting.stages.layout import Heading, Layout
from reporting.units import Unit

MOST_VECTOR_POINTS = 100  # more are drawn as one image, which keeps the file small
OUTSIDE_COLOUR = "#c2410c"
FIT_COLOUR = "#b91c1c"
_WELL_COLOUR = "#1f2937"
_RECEIVER_COLOUR = "#15803d"

_FRAMED_QUANTILES = (0.005, 0.995)  # of the well-located events, which a frame holds
_SMALLEST_FRAME_M = 60.0
_MARGIN = 0.08  # on each side, as a share of a frame
_MAP_ASPECT = 0.9  # height over width
_SECTION_ASPECT = 0.38
_DEPTH = 2  # its index among a heading's axes

_SMALLEST_DOT_QUANTILE = 0.02  # of the magnitudes; smaller events get the same dot
_SMALLEST_DOT_PT2 = 4  # among `_USUAL_EVENT_COUNT` events
_LARGEST_DOT_PT2 = 110
_USUAL_EVENT_COUNT = 400
_CROWDING_LIMITS = (0.15, 1.6)  # of the factor by which the number of events scales the dots
_DOT_GROWTH = 4  # in area, for each unit of magnitude
_DOT_MAGNITUDE_RANGE = 4


@dataclass(frozen=True)
class Scene:
    """What the three views show."""

    group: EventGroup
    colours: np.ndarray  # (events, 4)
    perforations: Sequence[tuple[np.ndarray, ColorType]]  # of each stage: their positions (points, 3), and a colour
    layout: Layout
    heading: Heading  # of the sections
    length: Unit


def dot_areas(magnitude: np.ndarray) -> np.ndarray:
    """The events' markers in square points. They grow with the magnitude, and shrink where there are many."""
    has_magnitudes = np.isfinite(magnitude).any()
    smallest = np.nanquantile(magnitude, _SMALLEST_DOT_QUANTILE) if has_magnitudes else 0.0
    excess = np.clip(np.nan_to_num(magnitude - smallest), 0, _DOT_MAGNITUDE_RANGE)
    crowding = np.clip(np.sqrt(_USUAL_EVENT_COUNT / max(len(magnitude), 1)), *_CROWDING_LIMITS)
    return np.minimum(_SMALLEST_DOT_PT2 * crowding * _DOT_GROWTH**excess, _LARGEST_DOT_PT2)


def _frame_around(events: np.ndarray, perforations: np.ndarray, smallest: float) -> np.ndarray:
    """The lowest and highest corner (2, 2) around nearly all the events and all the perforations, both (points, 2)."""
    points = perforations
    if len(events):
        points = np.vstack([np.quantile(events, _FRAMED_QUANTILES, axis=0), perforations])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    half_size = np.maximum(np.ptp(points, axis=0), smallest) * (0.5 + _MARGIN)
    return np.array([centre - half_size, centre + half_size])


def _widened(frame: np.ndarray, aspect: float) -> np.ndarray:
    """A frame whose height over its width is `aspect`, so that both axes of such a panel have one scale."""
    width, height = np.ptp(frame, axis=0)
    half_size = np.array([max(width, height / aspect), max(height, width * aspect)]) / 2
    centre = frame.mean(axis=0)
    return np.array([centre - half_size, centre + half_size])


class _View:
    """One panel, which shows two of a heading's three axes."""

    def __init__(self, axes: Axes, scene: Scene, heading: Heading, shown_axes: list[int]) -> None:
        self._axes = axes
        self._scene = scene
        self._heading = heading
        self._shown_axes = shown_axes

    def _projected(self, position_m: np.ndarray) -> np.ndarray:
        """As coordinates (points, 2) of the panel."""
        projected_m = self._heading.project(np.reshape(position_m, (-1, 3)))
        return projected_m[:, self._shown_axes] / self._scene.length.size

    def _draw_layout(self) -> None:
        layout = self._scene.layout
        for path_m in layout.wells.values():
            self._axes.plot(*self._projected(path_m).T, color=_WELL_COLOUR, linewidth=1.1, zorder=3)
        receivers = self._projected(np.array(list(layout.receivers.values())))
        are_many = len(receivers) > MOST_PICKED_WHOLE  # they are then small, and lie under the events
        size, order = (2, 0.5) if are_many else (4, 3)
        self._axes.plot(*receivers.T, "v", color=_RECEIVER_COLOUR, markersize=size, zorder=order, rasterized=are_many)
        for perforations_m, colour in self._scene.perforations:
            perforations = self._projected(perforations_m)
            self._axes.plot(*perforations.T, "D", markersize=3.4, mfc=colour, mec=_WELL_COLOUR, mew=0.6, zorder=4)

    def _draw_events(self, points: np.ndarray) -> None:
        """Dots for the well-located ones, and crosses for the others."""
        cloud = self._scene.group.cloud
        is_dot = cloud.is_well_located
        is_cross = cloud.has_position & ~is_dot
        is_image = len(cloud) > MOST_VECTOR_POINTS
        areas = dot_areas(cloud.magnitude)[is_dot]
        colours = self._scene.colours[is_dot]
        x, y = points[is_dot].T
        self._axes.scatter(x, y, s=areas, c=colours, linewidths=0, alpha=0.75, rasterized=is_image)
        x, y = points[is_cross].T
        self._axes.scatter(x, y, s=16, c=OUTSIDE_COLOUR, marker="x", linewidths=0.8, rasterized=is_image)

    def draw(self, aspect: float) -> np.ndarray:
        """Draw the panel with this height over its width, and return which events lie beyond its frame."""
        group = self._scene.group
        cloud = group.cloud
        points = self._projected(cloud.position_m)
        self._draw_layout()
        self._draw_events(points)

        is_framed = cloud.is_well_located if cloud.is_well_located.any() else cloud.has_position
        smallest = _SMALLEST_FRAME_M / self._scene.length.size
        frame = _frame_around(points[is_framed], self._projected(group.perforations_m), smallest)
        low, high = _widened(frame, aspect)
        is_section = self._shown_axes[1] == _DEPTH
        self._axes.set_xlim(low[0], high[0])
        self._axes.set_ylim((high[1], low[1]) if is_section else (low[1], high[1]))
        self._axes.set_box_aspect(aspect)
        self._axes.locator_params(nbins=5)
        return np.asarray(((points < low) | (points > high)).any(axis=1))


def _draw_long_axis(axes: Axes, scene: Scene) -> None:
    shape = scene.group.shape
    if shape is None:
        return
    azimuth_rad = np.radians(shape.azimuth_deg)
    direction = np.array([np.sin(azimuth_rad), np.cos(azimuth_rad)])
    centre_m = np.median(scene.group.cloud.well_located_m[:, :2], axis=0)
    half_axis_m = shape.length_m / 2 * direction
    ends = np.array([centre_m - half_axis_m, centre_m + half_axis_m]) / scene.length.size
    axes.plot(*ends.T, "--", color=FIT_COLOUR, linewidth=1, zorder=5)


def _section_labels(heading: Heading) -> tuple[str, str]:
    if heading.well is None:
        return "east", "north"
    left_deg = (heading.azimuth_deg - 90) % 360
    return f"along the well, towards {heading.azimuth_deg:.0f}°", f"across the well, towards {left_deg:.0f}°"


def draw_views(figure: SubFigure, scene: Scene, with_long_axis: bool) -> int:
    """Draw the map and the two sections, and return how many events lie beyond the frame of any.

    Args:
        figure: to draw in.
        scene: what to draw. At least one event must have a position.
        with_long_axis: whether the map shows the cloud's azimuth and length.
    """
    panels = figure.subplot_mosaic([["map", "along"], ["map", "across"]])
    is_beyond = _View(panels["map"], scene, Heading(), [0, 1]).draw(_MAP_ASPECT)
    is_beyond |= _View(panels["along"], scene, scene.heading, [0, _DEPTH]).draw(_SECTION_ASPECT)
    is_beyond |= _View(panels["across"], scene, scene.heading, [1, _DEPTH]).draw(_SECTION_ASPECT)
    if with_long_axis:
        _draw_long_axis(panels["map"], scene)
    unit = scene.length.name
    along, across = _section_labels(scene.heading)
    panels["map"].set(xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    panels["along"].set(xlabel=f"{along} ({unit})", ylabel=f"depth ({unit})")
    panels["across"].set(xlabel=f"{across} ({unit})", ylabel=f"depth ({unit})")
    return int(is_beyond.sum())
