"""A stage's moment against volume, its events' distance against time, and its frequency-magnitude distribution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from firmware_bridge.frames import NS
from reporting.report.views import FIT_COLOUR, MOST_VECTOR_POINTS, dot_areas
from reporting.stages.analysis import EventGroup
from reporting.stages.magnitudes import BIN_WIDTH, binned
from reporting.units import Style

_LINE_COLOUR = "#1f2937"
_BAR_COLOUR = "#cbd5e1"


def draw_empty_panel(axes: Axes, reason: str) -> None:
    """Say why there is nothing to plot."""
    axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", va="center", color="0.45")
    axes.set(xticks=[], yticks=[])
    axes.grid(False)


def _draw_moment(axes: Axes, group: EventGroup, style: Style) -> None:
    volume_m3, moment_n_m = group.growth()
    if not moment_n_m.any():
        return draw_empty_panel(axes, "no magnitudes")
    if not np.isfinite(volume_m3).any():
        return draw_empty_panel(axes, "no pump rate")
    unit = style.units.volume
    volume = np.append(0, volume_m3) / unit.size
    moment_mn_m = np.append(0, moment_n_m) / 1e6
    axes.step(volume, moment_mn_m, color=_LINE_COLOUR, where="post")
    axes.set(xlabel=f"slurry pumped ({unit.name})", ylabel="total moment (MN m)")
    axes.locator_params(nbins=4)


def _draw_distance(axes: Axes, group: EventGroup, colours: np.ndarray, style: Style) -> None:
    unit = style.units.length
    distance = group.distance_m() / unit.size
    if not len(group.perforations_m):
        return draw_empty_panel(axes, "no perforations")
    if group.span_ns is None or not np.isfinite(distance).any():
        return draw_empty_panel(axes, "no located events")
    start_ns, _ = group.span_ns
    minutes = (group.cloud.time_ns - start_ns) / (60 * NS)
    areas = dot_areas(group.cloud.magnitude) / 2
    axes.scatter(minutes, distance, areas, colours, linewidths=0, rasterized=len(minutes) > MOST_VECTOR_POINTS)
    axes.set(xlabel="minutes from the start", ylabel=f"from perforations ({unit.name})")
    axes.set_ylim(bottom=0)


def _draw_distribution(axes: Axes, group: EventGroup) -> None:
    """Bars for the events in each bin, dots for those in it or above, and the Gutenberg-Richter fit."""
    centres, counts = binned(group.cloud.magnitude)
    if not len(counts):
        return draw_empty_panel(axes, "no magnitudes")
    cumulative = np.cumsum(counts[::-1])[::-1]
    axes.bar(centres, counts, 0.85 * BIN_WIDTH, color=_BAR_COLOUR, log=True)
    axes.plot(centres - BIN_WIDTH / 2, cumulative, "o", color=_LINE_COLOUR, markersize=2.2)
    if fit := group.gutenberg_richter:
        magnitudes = np.array([fit.complete, centres[-1]])
        predicted = fit.events * 10 ** (-fit.b_value * (magnitudes - fit.complete))
        axes.plot(magnitudes, predicted, color=FIT_COLOUR, linewidth=1)
        axes.axvline(fit.complete, color="0.4", linewidth=0.8, linestyle="--")
    axes.set(xlabel=group.cloud.magnitude_type, ylabel="events; and larger")
    axes.set_ylim(0.7, 2 * counts.sum())


def draw_growth(figure: SubFigure, group: EventGroup, colours: np.ndarray, style: Style) -> None:
    """Draw the three plots side by side.

    Args:
        figure: to draw in.
        group: the events, the pump curves and the perforations.
        colours: of the events (events, 4).
        style: the units.
    """
    moment_axes, distance_axes, distribution_axes = figure.subplots(1, 3)
    _draw_moment(moment_axes, group, style)
    _draw_distance(distance_axes, group, colours, style)
    _draw_distribution(distribution_axes, group)
