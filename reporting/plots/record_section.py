"""An event at a large array: its traces as an image in order of distance, and their stack."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from edge.catalogue.records import Event
from edge.catalogue.rows import event_row, summary
from edge.numerics import TINY
from edge.processing.waveforms.record_section import RecordSection
from edge.site.velocity import PHASES, P
from firmware_bridge.frames import NS
from reporting.plots.canvas import PHASE_COLOURS, new_figure, save

_MOST_ROWS = 400  # of an image; more would be finer than its pixels
_PARTIAL_STACKS = 12
_OFFSET_LABELS = 9
_LEAST_CLIP = 3.0  # times the noise, at which an image saturates
_CLIP_QUANTILE = 0.98  # of the amplitudes, at which it saturates in a strong event
_MOST_MARKED_PICKS = 200  # of each phase; more would hide the waves
_TRACE_AMPLITUDE = 0.7  # in units of the spacing of the rows
_LAG_LABEL = "ms from the computed P"


def _draw_image(axes: Axes, times_ms: np.ndarray, traces: np.ndarray) -> AxesImage:
    """A large array's rows are evenly thinned, since the mean of neighbours would cancel opposite polarities."""
    shown = np.linspace(0, len(traces) - 1, min(len(traces), _MOST_ROWS)).round().astype(int)
    clip = max(_LEAST_CLIP, float(np.quantile(np.abs(traces[shown]), _CLIP_QUANTILE)))
    extent = (times_ms[0], times_ms[-1], len(traces) - 0.5, -0.5)
    return axes.imshow(
        traces[shown], "gray_r", vmin=-clip, vmax=clip, aspect="auto", extent=extent, interpolation="nearest"
    )


def _draw_arrivals(axes: Axes, event: Event, names: Sequence[str], section: RecordSection) -> None:
    """The computed arrivals as a running median, which leaves out the statics, and some of the picks."""
    rows = np.arange(len(section.receivers))
    groups = np.array_split(rows, min(len(rows), 2 * _PARTIAL_STACKS))
    row_of = {names[receiver]: row for row, receiver in enumerate(section.receivers)}
    for phase, travel_s, colour in zip(PHASES, section.arrivals.travel_s, PHASE_COLOURS, strict=True):
        computed_ms = [1e3 * np.median(travel_s[section.receivers[group]]) for group in groups]
        axes.plot(computed_ms, [group.mean() for group in groups], "--", color=colour, label=f"computed {phase}")
        picks = [pick for pick in event.picks if pick.phase == phase and pick.station in row_of]
        if marked := picks[:: len(picks) // _MOST_MARKED_PICKS + 1]:
            picked_ms = [1e3 * (pick.time_ns - event.time_ns) / NS for pick in marked]
            marked_rows = [row_of[pick.station] for pick in marked]
            axes.plot(picked_ms, marked_rows, ".", color=colour, markersize=3, label=f"{phase} picks")
    axes.legend(loc="upper right")


def _label_offsets(axes: Axes, section: RecordSection) -> None:
    rows = np.linspace(0, len(section.receivers) - 1, _OFFSET_LABELS).round().astype(int)
    offsets_m = section.arrivals.offset_m[section.receivers[rows]]
    axes.set_yticks(rows, [f"{offset_m:.0f}" for offset_m in offsets_m])
    axes.set_ylabel("receivers, by distance from the epicentre (m)")


def _draw_stacks(whole_axes: Axes, partial_axes: Axes, section: RecordSection) -> None:
    stacks = section.stacks(_PARTIAL_STACKS)
    lag_ms = 1e3 * stacks.lag_s
    whole_axes.plot(lag_ms, stacks.whole, color="#222222", linewidth=1)
    whole_axes.set(title=f"Stack of all {len(section.receivers)} receivers", ylabel="times its noise")

    scale = _TRACE_AMPLITUDE / (np.abs(stacks.partial).max() + TINY)
    for row, trace in enumerate(stacks.partial):
        partial_axes.plot(lag_ms, row - scale * trace, color="#222222", linewidth=0.7)
    partial_axes.set_yticks(range(len(stacks.offset_m)), [f"{offset_m:.0f}" for offset_m in stacks.offset_m])
    partial_axes.set(title="Stacks by distance (m)", xlabel=_LAG_LABEL, ylim=(len(stacks.partial), -1))
    for axes in whole_axes, partial_axes:
        axes.axvline(0, color=PHASE_COLOURS[P], linestyle="--", linewidth=0.8)
        axes.set_xlim(lag_ms[0], lag_ms[-1])


def plot_record_section(event: Event, names: Sequence[str], section: RecordSection, path: Path) -> Path:
    """Draw the traces as recorded, then with P's moveout removed, and then stacked.

    Args:
        event: with its picks, if it has any.
        names: of all the array's receivers.
        section: of the event.
        path: of the picture, which is also returned.

    Raises:
        StateError: if the picture cannot be saved.
    """
    figure = new_figure(15, 9, summary(event_row(event)))
    panels = figure.subplot_mosaic("raw;rap", width_ratios=[5, 2.5, 3], height_ratios=[1, 3])
    image = _draw_image(panels["r"], 1e3 * section.time_s, section.traces)
    figure.colorbar(image, ax=panels["r"], label="times the noise", pad=0.01, shrink=0.5, aspect=30)
    _draw_arrivals(panels["r"], event, names, section)
    _label_offsets(panels["r"], section)
    panels["r"].set(title="Upward motion", xlabel="ms from the origin time")

    _draw_image(panels["a"], 1e3 * section.lag_s, section.along_p())
    polarities = "with the mechanism's polarities undone" if event.mechanism else "with the polarities as recorded"
    panels["a"].set(title=f"Aligned on P,\n{polarities}", xlabel=_LAG_LABEL, yticks=[])
    _draw_stacks(panels["w"], panels["p"], section)
    return save(figure, path)
