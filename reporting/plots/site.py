"""The picture of `fracbox check`."""

from pathlib import Path

import numpy as np

from edge.processing.waveforms.traces import Traces
from edge.site.channel_table import COMPONENTS
from edge.site.site import Site
from edge.site.velocity import PHASES
from reporting.plots.canvas import PHASE_COLOURS, VIEWS, draw_view, new_figure, save


def plot_site(site: Site, traces: Traces | None, path: Path) -> Path:
    """Geometry and velocities, and with `traces` each channel's noise."""
    figure = new_figure(14, 8 if traces else 4.5, f"Site {site.settings.name}")
    panels = figure.subplot_mosaic("abcv;hhhh" if traces else "abcv", width_ratios=[3, 3, 3, 2])
    for name, view in zip("abc", VIEWS, strict=True):
        draw_view(panels[name], view, site)
    panels["a"].legend()
    edges = np.append(site.model.top_m, max(site.volume_m[1, 2], site.model.top_m[-1] + 50))
    for phase, speed, colour in zip(PHASES, site.model.speed_m_s, PHASE_COLOURS, strict=True):
        panels["v"].stairs(speed, edges, orientation="horizontal", baseline=None, color=colour, label=phase)
    panels["v"].axhspan(*site.volume_m[:, 2], color="0.93", zorder=0, label="volume")
    panels["v"].set(xlabel="velocity (m/s)", ylabel="depth (m)", ylim=(edges[-1], edges[0]))
    panels["v"].legend()
    if traces:
        health, place = panels["h"], np.arange(len(traces.noise))
        for i, component in enumerate(COMPONENTS):
            health.bar(place + (i - 1) / 4, traces.noise[:, i], 0.24, label=component)
        for receiver, component in np.argwhere(traces.noise == 0):
            health.text(
                receiver + (component - 1) / 4,
                0.02,
                "dead or absent",
                rotation=90,
                ha="center",
                color="red",
                transform=health.get_xaxis_transform(),
            )
        health.set_xticks(place, site.receivers.names, rotation=90 * (len(place) > 24))
        health.set(ylabel="noise in the band (counts)")
        health.legend(title="component")
    return save(figure, path)
