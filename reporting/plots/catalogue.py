"""Plots of a catalogue, alone and against a reference."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from edge.catalogue.arrays import covariance, position
from edge.catalogue.records import Event
from edge.site.site import Site
from edge.site.velocity import PHASES
from firmware_bridge.frames import NS, iso
from reporting.plots.canvas import PHASE_COLOURS, VIEWS, draw_view, new_figure, save
from reporting.scoring import Comparison
from reporting.stages.cloud import POORLY_LOCATED_FLAGS

_SIGMAS_IN_90_PERCENT = 2.146  # of a normal distribution in two dimensions
_MOST_ELLIPSES = 500
_ELLIPSE_POINTS = 40
_SIZE_IN = (14, 8)


def _positions_m(events: Sequence[Event]) -> np.ndarray:
    return np.array([position(event) for event in events]).reshape(-1, 3)


def _error_ellipse(event: Event, view: tuple[int, int]) -> np.ndarray:
    """The outline (points, 2) of the 90% region, on the two axes of a view."""
    covariance_m2 = np.nan_to_num(covariance(event))[np.ix_(view, view)]
    variances_m2, axes = np.linalg.eigh(covariance_m2)
    semi_axes_m = _SIGMAS_IN_90_PERCENT * np.sqrt(variances_m2.clip(0))
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return position(event)[list(view)] + (circle * semi_axes_m) @ axes.T


def plot_catalogue(events: Sequence[Event], site: Site | None, path: Path) -> Path:
    """Draw a map, two sections, and magnitude against time.

    Args:
        events: at least one, in time order.
        site: if given, its receivers, volume and layers are drawn.
        path: of the picture, which is also returned.

    Raises:
        StateError: if the picture cannot be saved.
    """
    start_ns = events[0].time_ns
    title = (
        f"{len(events)} events from {iso(start_ns)[:19]}Z, with 90% error ellipses; crosses are on the edge or"
        " unconstrained"
    )
    figure = new_figure(*_SIZE_IN, title)
    panels = figure.subplot_mosaic("abc;ttt", height_ratios=[2.4, 1])

    minutes = np.array([event.time_ns - start_ns for event in events]) / NS / 60
    positions_m = _positions_m(events)
    mw = np.array([event.mw for event in events], float)
    smallest_mw = np.nanmin(np.append(mw, np.inf))
    areas = 10 + 18 * np.nan_to_num(mw - smallest_mw) ** 2
    is_well_located = np.array([POORLY_LOCATED_FLAGS.isdisjoint(event.flags) for event in events])
    with_ellipses = [events[index] for index in np.flatnonzero(is_well_located)[:_MOST_ELLIPSES]]

    for name, view in zip("abc", VIEWS, strict=True):
        axes = panels[name]
        draw_view(axes, view, site, is_of_events=True)
        ellipses = [_error_ellipse(event, view) for event in with_ellipses]
        axes.add_collection(LineCollection(ellipses, colors="0.75", linewidths=0.5, zorder=1), autolim=False)
        x_m, y_m = positions_m[is_well_located][:, view].T
        axes.scatter(x_m, y_m, areas[is_well_located], minutes[is_well_located], vmin=0, vmax=minutes.max(), zorder=2)
        x_m, y_m = positions_m[~is_well_located][:, view].T
        axes.scatter(x_m, y_m, 14, "0.5", marker="x", linewidths=0.7)

    has_magnitudes = np.isfinite(mw).any()
    heights = mw if has_magnitudes else np.arange(1, len(events) + 1)
    panels["t"].scatter(minutes, heights, areas, minutes)
    panels["t"].set_xlabel("minutes (which also give the colour)")
    panels["t"].set_ylabel("Mw" if has_magnitudes else "events so far")
    return save(figure, path)


def _draw_shifts(axes: Axes, view: tuple[int, int], comparison: Comparison) -> None:
    """A line from each matched reference event to the one that was found."""
    true_m = _positions_m([true for true, _ in comparison.pairs])[:, view]
    found_m = _positions_m([found for _, found in comparison.pairs])[:, view]
    reference_m = _positions_m(comparison.reference)[:, view]
    shifts = list(np.stack([true_m, found_m], axis=1))
    draw_view(axes, view, None)
    axes.add_collection(LineCollection(shifts, colors="0.7", linewidths=0.6))
    axes.plot(*reference_m.T, "k+", markersize=5, label="reference")
    axes.plot(*found_m.T, ".", color=PHASE_COLOURS[0], markersize=5, label="found")


def _draw_location_errors(axes: Axes, comparison: Comparison) -> None:
    """Their cumulative distribution for each grade."""
    for grade in sorted({event.annotations.grade or "" for event in comparison.reference}):
        distances_m = np.sort(np.linalg.norm(comparison.offsets_m(grade or None), axis=1))
        shares = np.arange(1, len(distances_m) + 1) / max(len(distances_m), 1)
        axes.plot(distances_m, shares, drawstyle="steps-post", label=grade or "all")
    axes.set_xscale("symlog", linthresh=1)
    axes.set(xlabel="distance from the reference (m)", ylabel="share of matched events", xlim=(0, None))
    axes.legend()


def _draw_pick_errors(axes: Axes, comparison: Comparison) -> None:
    for phase, colour in zip(PHASES, PHASE_COLOURS, strict=True):
        errors_ms = 1e3 * comparison.pick_errors_s(phase)[:, 0]
        axes.hist(errors_ms[np.isfinite(errors_ms)], 50, histtype="step", color=colour, label=phase)
    axes.set(xlabel="pick minus reference (ms)", ylabel="picks")
    axes.legend()


def _draw_magnitudes(axes: Axes, comparison: Comparison) -> None:
    magnitudes = [(true.mw, found.mw) for true, found in comparison.pairs]
    true_mw, found_mw = np.array(magnitudes, float).reshape(-1, 2).T
    axes.plot(true_mw, found_mw, "k.")
    axes.plot(true_mw, true_mw, "0.7")
    axes.set(xlabel="reference Mw", ylabel="found Mw")


def plot_comparison(comparison: Comparison, path: Path) -> Path:
    """Draw where the matched events moved, and the errors of positions, picks and magnitudes. Raises StateError."""
    matched = len(comparison.pairs)
    unmatched = len(comparison.found) - matched
    title = f"{matched} of {len(comparison.reference)} reference events found, and {unmatched} others"
    figure = new_figure(*_SIZE_IN, title)
    panels = figure.subplot_mosaic("abc;epm")
    for name, view in zip("abc", VIEWS, strict=True):
        _draw_shifts(panels[name], view, comparison)
    panels["a"].legend()
    _draw_location_errors(panels["e"], comparison)
    _draw_pick_errors(panels["p"], comparison)
    _draw_magnitudes(panels["m"], comparison)
    return save(figure, path)
