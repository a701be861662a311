"""A stage against time: its pump curves, its events' magnitudes, strong motion and the traffic light."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from numpy.typing import ArrayLike

from edge.catalogue.records import Motion
from edge.catalogue.rows import Row
from firmware_bridge.frames import NS
from reporting.report.views import MOST_VECTOR_POINTS, OUTSIDE_COLOUR, dot_areas
from reporting.stages.analysis import EventGroup
from reporting.stages.cloud import Cloud
from reporting.stages.history import Period
from reporting.units import Style

_LIGHT_COLOURS = {"green": "#17803d", "amber": "#f0a722", "red": "#d42a2a", "unknown": "#9ca3af"}
_LIGHT_HATCHES = {"green": "", "amber": "....", "red": "xxxx", "unknown": "////"}  # for a page printed in grey
_LIGHT_STRIP_HEIGHT = 0.1  # as a share of the panel's
_CURVE_COLOURS = {"pressure": "#b91c1c", "rate": "#1d4ed8", "proppant": "#a16207"}  # in the order of `Pumps.values`
_CURVE_HEADROOM = {"pressure": 1.05, "rate": 1.3, "proppant": 2.2}  # an axis over its peak, so that the three lie apart
_CURVE_POINTS = 1200
_THIRD_AXIS_OFFSET_PT = 32
_DAY_S = 86400


@dataclass(frozen=True)
class Safety:
    """What a timeline shows beside the events and the pumps."""

    lights: Sequence[Period]
    motions: Sequence[Motion]  # that no event explains
    thresholds: Row  # the traffic light's, by their keys in the site file


def _days(time_ns: ArrayLike) -> np.ndarray:
    """Matplotlib counts days from 1970."""
    return np.asarray(time_ns, float) / (_DAY_S * NS)


def _draw_pumps(first_axes: Axes, group: EventGroup, style: Style) -> None:
    """Each curve that has a value gets an axis of its own."""
    pumps = group.pumps.thinned(_CURVE_POINTS)
    curves = dict(zip(_CURVE_COLOURS, pumps.values.T, strict=True))
    shown = [name for name, values in curves.items() if np.isfinite(values).any()]
    for index, name in enumerate(shown):
        axes = first_axes.twinx() if index else first_axes
        colour = _CURVE_COLOURS[name]
        unit = getattr(style.units, name)
        values = curves[name] / unit.size
        top = np.nanmax(values) * _CURVE_HEADROOM[name]
        axes.plot(_days(pumps.time_ns), values, color=colour, linewidth=0.9)
        axes.set_ylim(0, max(top, 1e-3))
        axes.set_ylabel(f"{name} ({unit.name})", color=colour)
        axes.tick_params(axis="y", colors=colour)
        axes.locator_params(axis="y", nbins=4)
        axes.grid(index == 0)
        if index == 2:
            axes.spines["right"].set_position(("outward", _THIRD_AXIS_OFFSET_PT))


def _draw_lights(axes: Axes, lights: Sequence[Period]) -> None:
    """A strip along the top, with a row for each box."""
    boxes = sorted({period.box for period in lights})
    bars: dict[tuple[str, str], list[tuple[float, float]]] = {}  # by box and light: starts and lengths in days
    for period in lights:
        bar = float(_days(period.start_ns)), period.seconds / _DAY_S
        bars.setdefault((period.box, period.light or "unknown"), []).append(bar)
    for (box, light), spans in bars.items():
        height = _LIGHT_STRIP_HEIGHT / len(boxes)
        bottom = 1 - _LIGHT_STRIP_HEIGHT + boxes.index(box) * height
        axes.broken_barh(
            spans,
            (bottom, height),
            transform=axes.get_xaxis_transform(),
            facecolor=_LIGHT_COLOURS[light],
            hatch=_LIGHT_HATCHES[light],
            edgecolor="white",
            linewidth=0,
        )


def _draw_magnitudes(axes: Axes, cloud: Cloud, colours: np.ndarray) -> None:
    """With no magnitudes, the events are counted instead."""
    days = _days(cloud.time_ns)
    has_magnitudes = np.isfinite(cloud.magnitude).any()
    heights = cloud.magnitude if has_magnitudes else np.arange(1, len(cloud) + 1)
    is_image = len(cloud) > MOST_VECTOR_POINTS
    is_outside = cloud.flagged("edge")
    axes.scatter(days, heights, dot_areas(cloud.magnitude), colours, linewidths=0, rasterized=is_image)
    axes.scatter(days[is_outside], heights[is_outside], 16, OUTSIDE_COLOUR, marker="x", linewidths=0.8)
    axes.set_ylabel(cloud.magnitude_type if has_magnitudes else "events so far")


def _draw_motions_and_thresholds(axes: Axes, safety: Safety, magnitude_type: str) -> None:
    for motion in safety.motions:
        axes.axvline(float(_days(motion.start_ns)), color=OUTSIDE_COLOUR, linewidth=1, linestyle=":")
    for light in ("amber", "red"):
        threshold = safety.thresholds.get(f"{light}_{magnitude_type.lower()}")
        if threshold is not None:
            axes.axhline(threshold, color=_LIGHT_COLOURS[light], linewidth=0.8, linestyle="--")


def _set_time_axis(axes: Axes, span_ns: tuple[int, int], style: Style) -> None:
    start_ns, end_ns = span_ns
    margin_ns = max((end_ns - start_ns) // 100, NS)
    axes.set_xlim(*_days([start_ns - margin_ns, end_ns + margin_ns]))
    locator = dates.AutoDateLocator(tz=style.zone, minticks=4, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=style.zone, show_offset=False))
    axes.set_xlabel(f"time ({style.zone}), from {style.time(start_ns, '%Y-%m-%d %H:%M')}")


def draw_timeline(figure: SubFigure, group: EventGroup, colours: np.ndarray, safety: Safety, style: Style) -> None:
    """Draw the pump curves above the events, on one time axis.

    Args:
        figure: to draw in.
        group: the events and the pump curves.
        colours: of the events (events, 4).
        safety: the traffic light and the strong motions of the same time.
        style: the units and the time zone.
    """
    has_pumps = len(group.pumps) > 0
    panels = figure.subplots(2 if has_pumps else 1, sharex=True, squeeze=False)[:, 0]
    if has_pumps:
        _draw_pumps(panels[0], group, style)
    event_axes = panels[-1]
    _draw_magnitudes(event_axes, group.cloud, colours)
    _draw_motions_and_thresholds(event_axes, safety, group.cloud.magnitude_type)
    event_axes.margins(y=0.2)
    _draw_lights(event_axes, safety.lights)
    _set_time_axis(event_axes, group.span_ns or (0, 0), style)
