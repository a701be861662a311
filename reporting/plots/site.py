"""The picture of `fracbox check`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import LogLocator, NullFormatter

from edge.site.channel_table import COMPONENTS, VERTICAL
from edge.site.site import Site
from edge.site.stacking import MOST_PICKED_WHOLE
from edge.site.velocity import PHASES, P
from reporting.plots.canvas import PHASE_COLOURS, VIEWS, draw_view, new_figure, save

_HALF_SPACE_SHOWN_M = 50  # below the top of the last layer
_BAR_SPACING = 0.25  # of a receiver's width
_MOST_HORIZONTAL_LABELS = 24
_NAMED_OF_MANY = 16  # receivers along the axis of a large array
_NOISE_RANGE_DB = 15  # of the colours, on either side of the median
_MAP_INK_PT2 = 6000  # the area that the dots of a map share
_LEAST_DOT_PT2 = 10


def _draw_velocities(axes: Axes, site: Site) -> None:
    bottom_m = max(site.volume_m[1, 2], site.model.top_m[-1] + _HALF_SPACE_SHOWN_M)
    edges_m = np.append(site.model.top_m, bottom_m)
    for phase, speed_m_s, colour in zip(PHASES, site.model.speed_m_s, PHASE_COLOURS, strict=True):
        axes.stairs(speed_m_s, edges_m, orientation="horizontal", baseline=None, color=colour, label=phase)
    axes.axhspan(*site.volume_m[:, 2], color="0.93", zorder=0, label="volume")
    axes.set(xlabel="velocity (m/s)", ylabel="depth (m)", ylim=(bottom_m, edges_m[0]))
    axes.legend()


def _draw_noise(axes: Axes, site: Site, channel_noise: np.ndarray) -> None:
    receivers = np.arange(len(channel_noise))
    for index, component in enumerate(COMPONENTS):
        centres = receivers + (index - 1) * _BAR_SPACING
        if np.isnan(channel_noise[:, index]).all():
            continue
        noise = np.nan_to_num(channel_noise[:, index])
        axes.bar(centres, noise, 0.96 * _BAR_SPACING, label=component)
        along_bottom = axes.get_xaxis_transform()
        is_expected = np.isfinite(channel_noise[:, index]) | ~site.on_surface | (index == VERTICAL)
        for centre in centres[(noise == 0) & is_expected]:
            axes.text(centre, 0.02, "dead or absent", rotation=90, ha="center", color="red", transform=along_bottom)
    rotation = 90 if len(receivers) > _MOST_HORIZONTAL_LABELS else 0
    axes.set_xticks(receivers, site.receivers.names, rotation=rotation)
    axes.set(ylabel="noise in the band (counts)")
    axes.legend(title="component")


def _draw_noise_of_many(axes: Axes, site: Site, noise: np.ndarray) -> None:
    """Each channel as a dot, in the order of the receiver table."""
    receivers = np.arange(len(noise))
    for index, component in enumerate(COMPONENTS):
        if (is_alive := noise[:, index] > 0).any():
            axes.semilogy(receivers[is_alive], noise[is_alive, index], ".", markersize=3, label=component)
    lost = receivers[(noise == 0).any(axis=1) | np.isnan(noise).all(axis=1)]
    if len(lost):
        along_bottom = axes.get_xaxis_transform()
        axes.plot(lost, np.full(len(lost), 0.02), "x", color="red", transform=along_bottom, label="dead or absent")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    named = np.linspace(0, len(noise) - 1, _NAMED_OF_MANY).round().astype(int)
    axes.set_xticks(named, [site.receivers.names[receiver] for receiver in named], rotation=90)
    axes.set(ylabel="noise in the band (counts)")
    axes.legend(title="component", loc="upper right")


def _draw_map_of(axes: Axes, site: Site, values: np.ndarray, limit: float, label: str) -> None:
    """The receivers in colours from minus to plus `limit`. One whose value is NaN gets a cross."""
    east_m, north_m, _ = site.receivers.position_m.T
    area_pt2 = max(_MAP_INK_PT2 / len(values), _LEAST_DOT_PT2)
    dots = axes.scatter(east_m, north_m, area_pt2, values, cmap="coolwarm", vmin=-limit, vmax=limit, linewidths=0)
    is_unknown = np.isnan(values)
    axes.plot(east_m[is_unknown], north_m[is_unknown], "x", color="black", markersize=4)
    draw_view(axes, VIEWS[0], None)
    axes.figure.colorbar(dots, ax=axes, label=label)


def _draw_large_array(figure: FigureBase, site: Site, noise: np.ndarray | None) -> None:
    """Maps of the statics and of the noise, and the noise by receiver."""
    panels = figure.subplot_mosaic("s" if noise is None else "smn")
    static_ms = 1e3 * site.receivers.static_s[P]
    _draw_map_of(panels["s"], site, static_ms, np.abs(static_ms).max() or 1, "P static (ms)")
    if noise is None:
        return
    loudest = np.nan_to_num(noise).max(axis=1)
    is_alive = loudest > 0
    noise_db = np.full(len(loudest), np.nan)
    if is_alive.any():
        noise_db[is_alive] = 20 * np.log10(loudest[is_alive] / np.median(loudest[is_alive]))
    _draw_map_of(panels["m"], site, noise_db, _NOISE_RANGE_DB, "noise over the median (dB); a cross has none")
    _draw_noise_of_many(panels["n"], site, noise)


def plot_site(site: Site, noise: np.ndarray | None, path: Path) -> Path:
    """Draw a site's geometry and velocities.

    Args:
        site: to draw.
        noise: of each channel (receivers, 3) in a recording, to be drawn too. It is NaN where there is no channel.
        path: of the picture, which is also returned.

    Raises:
        StateError: if the picture cannot be saved.
    """
    is_large = len(site.receivers.names) > MOST_PICKED_WHOLE
    has_second_row = noise is not None or (is_large and site.receivers.static_s.any())
    figure = new_figure(14, 8 if has_second_row else 4.5, f"Site {site.settings.name}")
    rows = figure.subfigures(2 if has_second_row else 1, squeeze=False)[:, 0]
    panels = rows[0].subplot_mosaic("abcv", width_ratios=[3, 3, 3, 2])
    for name, view in zip("abc", VIEWS, strict=True):
        draw_view(panels[name], view, site)
    panels["a"].legend()
    _draw_velocities(panels["v"], site)
    if is_large and has_second_row:
        _draw_large_array(rows[1], site, noise)
    elif noise is not None:
        _draw_noise(rows[1].subplots(), site, noise)
    return save(figure, path)
