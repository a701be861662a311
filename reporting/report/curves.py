"""A stage against time, and the three plots of its growth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from edge.catalogue.rows import Row
from firmware_bridge.frames import NS, from_iso
from reporting.report.views import MOST_VECTORS, OUTSIDE_COLOUR, dot_areas
from reporting.stages.record import Spell
from reporting.stages.sizes import BIN, binned
from reporting.stages.study import Part
from reporting.units import Style

LIGHT_COLOURS = {"green": "#17803d", "amber": "#f0a722", "red": "#d42a2a", "unknown": "#9ca3af"}
_HATCHES = {"green": "", "amber": "....", "red": "xxxx", "unknown": "////"}  # for a page printed in grey
_CURVE_COLOURS = ("#b91c1c", "#1d4ed8", "#a16207")
_INK = "#1f2937"
_CURVE_POINTS = 1200


def _days(time_ns: Any) -> np.ndarray:
    """Matplotlib counts days from 1970."""
    return np.asarray(time_ns, float) / (86400 * NS)


def say_instead(axes: Axes, words: str) -> None:
    """Why a plot is empty."""
    axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", va="center", color="0.45")
    axes.set(xticks=[], yticks=[])
    axes.grid(False)


def _draw_pumps(axes: Axes, part: Part, style: Style) -> None:
    pumps, units = part.pumps.thinned(_CURVE_POINTS), style.units
    curves = zip(("pressure", "rate", "proppant"), units[2:], pumps.values.T, _CURVE_COLOURS, strict=True)
    for index, (name, unit, values, colour) in enumerate(curve for curve in curves if np.isfinite(curve[2]).any()):
        its = axes.twinx() if index else axes
        its.plot(_days(pumps.time_ns), values / unit.size, color=colour, linewidth=0.9)
        headroom = {"pressure": 1.05, "rate": 1.3, "proppant": 2.2}[name]  # so that the three lie apart
        its.set_ylim(0, max(np.nanmax(values) / unit.size * headroom, 1e-3))
        its.set_ylabel(f"{name} ({unit.name})", color=colour)
        its.tick_params(axis="y", colors=colour)
        its.locator_params(axis="y", nbins=4)
        its.grid(index == 0)
        if index == 2:
            its.spines["right"].set_position(("outward", 32))


def _draw_lights(axes: Axes, lights: Sequence[Spell]) -> None:
    """A strip along the top, with a row for each box."""
    boxes = sorted({spell.box for spell in lights})
    for box, light in {(spell.box, spell.light or "unknown") for spell in lights}:
        its = [spell for spell in lights if (spell.box, spell.light) == (box, light)]
        bars = [(float(_days(spell.start_ns)), spell.seconds / 86400) for spell in its]
        row = 0.9 + 0.1 * boxes.index(box) / len(boxes), 0.1 / len(boxes)
        colour, hatch, along_time = LIGHT_COLOURS[light], _HATCHES[light], axes.get_xaxis_transform()
        axes.broken_barh(bars, row, transform=along_time, facecolor=colour, hatch=hatch, edgecolor="white", linewidth=0)


def _draw_magnitudes(axes: Axes, part: Part, colours: np.ndarray, motions: Sequence[Row], thresholds: Row) -> None:
    cloud, outside = part.cloud, part.cloud.flagged("edge")
    days, sized = _days(cloud.time_ns), np.isfinite(cloud.magnitude).any()
    height = cloud.magnitude if sized else np.arange(1, len(cloud) + 1)
    axes.scatter(days, height, dot_areas(cloud.magnitude), colours, linewidths=0, rasterized=len(cloud) > MOST_VECTORS)
    axes.scatter(days[outside], height[outside], 16, OUTSIDE_COLOUR, marker="x", linewidths=0.8)
    for motion in motions:
        axes.axvline(float(_days(from_iso(motion["time"]))), color=OUTSIDE_COLOUR, linewidth=1, linestyle=":")
    for light in ("amber", "red"):
        if (limit := thresholds.get(f"{light}_{cloud.magnitude_type.lower()}")) is not None:
            axes.axhline(limit, color=LIGHT_COLOURS[light], linewidth=0.8, linestyle="--")
    axes.set_ylabel(cloud.magnitude_type if sized else "events so far")
    axes.margins(y=0.2)


def draw_timeline(
    figure: SubFigure,
    part: Part,
    colours: np.ndarray,
    lights: Sequence[Spell],
    motions: Sequence[Row],
    thresholds: Row,
    style: Style,
) -> None:
    """The pumps above the events, on one time axis. `motions` are those that no event explains."""
    panels = figure.subplots(1 + bool(len(part.pumps)), sharex=True, squeeze=False)[:, 0]
    if len(part.pumps):
        _draw_pumps(panels[0], part, style)
    _draw_magnitudes(panels[-1], part, colours, motions, thresholds)
    _draw_lights(panels[-1], lights)
    start_ns, end_ns = part.span_ns or (0, 0)
    rim_ns = max((end_ns - start_ns) // 100, NS)
    panels[-1].set_xlim(_days([start_ns - rim_ns, end_ns + rim_ns]))
    locator = dates.AutoDateLocator(tz=style.zone, minticks=4, maxticks=9)
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=style.zone, show_offset=False))
    panels[-1].set_xlabel(f"time ({style.zone}), from {style.time(start_ns, '%Y-%m-%d %H:%M')}")


def _draw_moment(axes: Axes, part: Part, style: Style) -> None:
    volume_m3, moment_n_m = part.growth()
    if not (moment_n_m.any() and np.isfinite(volume_m3).any()):
        return say_instead(axes, "no pump rate" if moment_n_m.any() else "no magnitudes")
    axes.step(
        np.append(0, volume_m3) / style.units.volume.size, np.append(0, moment_n_m) / 1e6, color=_INK, where="post"
    )
    axes.set(xlabel=f"slurry pumped ({style.units.volume.name})", ylabel="total moment (MN m)")
    axes.locator_params(nbins=4)


def _draw_distance(axes: Axes, part: Part, colours: np.ndarray, style: Style) -> None:
    distance, span_ns = part.distance_m() / style.units.length.size, part.span_ns
    if not (span_ns and np.isfinite(distance).any()):
        return say_instead(axes, "no located events" if len(part.perforations_m) else "no perforations")
    minutes, areas = (part.cloud.time_ns - span_ns[0]) / (60 * NS), dot_areas(part.cloud.magnitude) / 2
    axes.scatter(minutes, distance, areas, colours, linewidths=0, rasterized=len(minutes) > MOST_VECTORS)
    axes.set(xlabel="minutes from the start", ylabel=f"from perforations ({style.units.length.name})")
    axes.set_ylim(bottom=0)


def _draw_distribution(axes: Axes, part: Part) -> None:
    middles, counts = binned(part.cloud.magnitude)
    if not len(counts):
        return say_instead(axes, "no magnitudes")
    axes.bar(middles, counts, 0.85 * BIN, color="#cbd5e1", log=True)
    axes.plot(middles - BIN / 2, np.cumsum(counts[::-1])[::-1], "o", color=_INK, markersize=2.2)
    if law := part.law:
        ends = np.array([law.complete, middles[-1]])
        axes.plot(ends, law.events * 10 ** (-law.b_value * (ends - law.complete)), color="#b91c1c", linewidth=1)
        axes.axvline(law.complete, color="0.4", linewidth=0.8, linestyle="--")
    axes.set(xlabel=part.cloud.magnitude_type, ylabel="events; and larger")
    axes.set_ylim(0.7, 2 * counts.sum())


def draw_growth(figure: SubFigure, part: Part, colours: np.ndarray, style: Style) -> None:
    """Moment against volume, distance against time, and the magnitudes' distribution."""
    moment, distance, distribution = figure.subplots(1, 3)
    _draw_moment(moment, part, style)
    _draw_distance(distance, part, colours, style)
    _draw_distribution(distribution, part)
