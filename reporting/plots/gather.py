"""An event's waveforms with its picks and the ensemble's uncertainty."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edge.catalogue.records import Event
from edge.catalogue.rows import event_row, summary
from edge.processing.detection.picking.gather import Gather
from edge.site.velocity import PHASES
from firmware_bridge.frames import NS
from reporting.plots.canvas import PHASE_COLOURS, new_figure, save

_COMPONENT_COLOURS = ("#7a9e3b", "#c98a2b", "#222222")


def plot_gather(row: Event, names: Sequence[str], gather: Gather, path: Path) -> Path:
    """Traces on the left, and each member's mean and deviation on the right."""
    figure = new_figure(14, 2 + 0.42 * min(len(names), 60), summary(event_row(row)))
    waves, opinions = figure.subplots(1, 2, sharex=True, sharey=True, width_ratios=[3, 2])
    ms, first_ms = 1e3 / gather.rate_hz, (gather.start_ns - row.time_ns) / 1e6
    time = first_ms + ms * np.arange(gather.traces.shape[-1])
    for receiver, traces in enumerate(gather.traces):
        for trace, colour, label in zip(traces, _COMPONENT_COLOURS, ("1", "2", "Z"), strict=True):
            waves.plot(
                time, receiver - 0.55 * trace, color=colour, linewidth=0.6, label=label if receiver == 0 else None
            )
        for phase, colour in enumerate(PHASE_COLOURS):
            span = first_ms + ms * (gather.starts[phase, receiver] + np.arange(gather.mean.shape[-1]))
            for mean, deviation in zip(
                gather.mean[:, phase, receiver], gather.deviation[:, phase, receiver], strict=True
            ):
                low, high = (receiver + 0.4 - 0.8 * np.clip(mean + sign * deviation, 0, 1) for sign in (-1, 1))
                opinions.fill_between(span, low, high, color=colour, alpha=0.18, linewidth=0)
                opinions.plot(span, receiver + 0.4 - 0.8 * mean, color=colour, linewidth=0.5)
    for pick in (pick for pick in row.picks if pick.station in names):
        at, receiver = (pick.time_ns - row.time_ns) / NS * 1e3, names.index(pick.station)
        colour, reach = PHASE_COLOURS[PHASES.index(pick.phase)], 1645 * (pick.sigma_s or 0)
        waves.fill_betweenx(
            [receiver - 0.45, receiver + 0.45], at - reach, at + reach, color=colour, alpha=0.3, linewidth=0
        )
        waves.vlines(at, receiver - 0.45, receiver + 0.45, color=colour, linewidth=1)
    waves.set_yticks(range(len(names)), names)
    waves.set(
        title="P (red) and S (blue) with 90% intervals",
        xlabel="ms from the event's time",
        xlim=time[[0, -1]],
        ylim=(len(names), -1),
    )
    waves.legend(title="component", loc="upper right")
    opinions.set(title="The three MD-Nets: mean and one deviation", xlabel="ms from the event's time")
    return save(figure, path)
