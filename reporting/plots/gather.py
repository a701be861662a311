"""An event's waveforms, with its picks and the ensemble's phase probabilities."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from edge.catalogue.records import Event
from edge.catalogue.rows import event_row, summary
from edge.processing.detection.picking.gather import Gather
from edge.site.velocity import PHASES
from reporting.plots.canvas import PHASE_COLOURS, new_figure, save

_COMPONENT_COLOURS = {"1": "#7a9e3b", "2": "#c98a2b", "Z": "#222222"}
_SIGMAS_IN_90_PERCENT = 1.645  # of a normal distribution, on either side
_TIME_LABEL = "ms from the event's time"
_RECEIVER_HEIGHT_IN = 0.42
_MOST_AT_FULL_HEIGHT = 60  # receivers

# In units of the spacing of the receivers' rows.
_TRACE_AMPLITUDE = 0.55
_PROBABILITY_HEIGHT = 0.8
_PICK_HALF_HEIGHT = 0.45


def _times_ms(event: Event, gather: Gather, samples: np.ndarray) -> np.ndarray:
    """Of a gather's samples, from the event's time."""
    start_ms = (gather.start_ns - event.time_ns) / 1e6
    return start_ms + 1e3 / gather.rate_hz * samples


def _draw_traces(axes: Axes, event: Event, gather: Gather) -> None:
    times_ms = _times_ms(event, gather, np.arange(gather.traces.shape[-1]))
    for receiver, traces in enumerate(gather.traces):
        for trace, (component, colour) in zip(traces, _COMPONENT_COLOURS.items(), strict=True):
            label = component if receiver == 0 else None
            axes.plot(times_ms, receiver - _TRACE_AMPLITUDE * trace, color=colour, linewidth=0.6, label=label)
    axes.set_xlim(times_ms[0], times_ms[-1])


def _row_heights(receiver: int, probability: np.ndarray) -> np.ndarray:
    return receiver + _PROBABILITY_HEIGHT * (0.5 - np.clip(probability, 0, 1))


def _draw_probabilities(axes: Axes, event: Event, gather: Gather) -> None:
    """Each member's mean, in a band of one standard deviation."""
    members, phases, receivers, samples = gather.mean.shape
    for receiver, phase, member in np.ndindex(receivers, phases, members):
        times_ms = _times_ms(event, gather, gather.starts[phase, receiver] + np.arange(samples))
        mean = gather.mean[member, phase, receiver]
        deviation = gather.deviation[member, phase, receiver]
        low = _row_heights(receiver, mean - deviation)
        high = _row_heights(receiver, mean + deviation)
        colour = PHASE_COLOURS[phase]
        axes.fill_between(times_ms, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.plot(times_ms, _row_heights(receiver, mean), color=colour, linewidth=0.5)


def _draw_picks(axes: Axes, event: Event, names: Sequence[str]) -> None:
    for pick in [*event.picks, *(first.second for first in event.picks if first.second)]:
        if pick.station not in names:
            continue
        receiver = names.index(pick.station)
        heights = [receiver - _PICK_HALF_HEIGHT, receiver + _PICK_HALF_HEIGHT]
        time_ms = (pick.time_ns - event.time_ns) / 1e6
        error_ms = 1e3 * _SIGMAS_IN_90_PERCENT * (pick.sigma_s or 0)
        colour = PHASE_COLOURS[PHASES.index(pick.phase)]
        axes.fill_betweenx(heights, time_ms - error_ms, time_ms + error_ms, color=colour, alpha=0.3, linewidth=0)
        axes.vlines(time_ms, heights[0], heights[1], color=colour, linewidth=1)


def plot_gather(event: Event, names: Sequence[str], gather: Gather, path: Path) -> Path:
    """Draw the traces and picks on the left, and the phase probabilities on the right.

    Args:
        event: with its picks.
        names: of the gather's receivers.
        gather: of the event.
        path: of the picture, which is also returned.

    Raises:
        StateError: if the picture cannot be saved.
    """
    height_in = 2 + _RECEIVER_HEIGHT_IN * min(len(names), _MOST_AT_FULL_HEIGHT)
    figure = new_figure(14, height_in, summary(event_row(event)))
    trace_axes, probability_axes = figure.subplots(1, 2, sharex=True, sharey=True, width_ratios=[3, 2])
    _draw_traces(trace_axes, event, gather)
    _draw_picks(trace_axes, event, names)
    _draw_probabilities(probability_axes, event, gather)
    trace_axes.set_yticks(range(len(names)), names)
    trace_axes.set(title="P (red) and S (blue) with 90% intervals", xlabel=_TIME_LABEL, ylim=(len(names), -1))
    trace_axes.legend(title="component", loc="upper right")
    probability_axes.set(title="The three MD-Nets: mean and one deviation", xlabel=_TIME_LABEL)
    return save(figure, path)
