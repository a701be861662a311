"""The picture of `fracbox check`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from edge.processing.waveforms.traces import Traces
from edge.site.channel_table import COMPONENTS
from edge.site.site import Site
from edge.site.velocity import PHASES
from reporting.plots.canvas import PHASE_COLOURS, VIEWS, draw_view, new_figure, save

_HALF_SPACE_SHOWN_M = 50  # below the top of the last layer
_BAR_SPACING = 0.25  # of a receiver's width
_MOST_HORIZONTAL_LABELS = 24


def _draw_velocities(axes: Axes, site: Site) -> None:
    bottom_m = max(site.volume_m[1, 2], site.model.top_m[-1] + _HALF_SPACE_SHOWN_M)
    edges_m = np.append(site.model.top_m, bottom_m)
    for phase, speed_m_s, colour in zip(PHASES, site.model.speed_m_s, PHASE_COLOURS, strict=True):
        axes.stairs(speed_m_s, edges_m, orientation="horizontal", baseline=None, color=colour, label=phase)
    axes.axhspan(*site.volume_m[:, 2], color="0.93", zorder=0, label="volume")
    axes.set(xlabel="velocity (m/s)", ylabel="depth (m)", ylim=(bottom_m, edges_m[0]))
    axes.legend()


def _draw_noise(axes: Axes, site: Site, traces: Traces) -> None:
    receivers = np.arange(len(traces.noise))
    for index, component in enumerate(COMPONENTS):
        centres = receivers + (index - 1) * _BAR_SPACING
        noise = traces.noise[:, index]
        axes.bar(centres, noise, 0.96 * _BAR_SPACING, label=component)
        along_bottom = axes.get_xaxis_transform()
        for centre in centres[noise == 0]:
            axes.text(centre, 0.02, "dead or absent", rotation=90, ha="center", color="red", transform=along_bottom)
    rotation = 90 if len(receivers) > _MOST_HORIZONTAL_LABELS else 0
    axes.set_xticks(receivers, site.receivers.names, rotation=rotation)
    axes.set(ylabel="noise in the band (counts)")
    axes.legend(title="component")


def plot_site(site: Site, traces: Traces | None, path: Path) -> Path:
    """Draw a site's geometry and velocities.

    Args:
        site: to draw.
        traces: of a recording; if given, each channel's noise is drawn too.
        path: of the picture, which is also returned.

    Raises:
        StateError: if the picture cannot be saved.
    """
    figure = new_figure(14, 8 if traces else 4.5, f"Site {site.settings.name}")
    panels = figure.subplot_mosaic("abcv;nnnn" if traces else "abcv", width_ratios=[3, 3, 3, 2])
    for name, view in zip("abc", VIEWS, strict=True):
        draw_view(panels[name], view, site)
    panels["a"].legend()
    _draw_velocities(panels["v"], site)
    if traces:
        _draw_noise(panels["n"], site, traces)
    return save(figure, path)
