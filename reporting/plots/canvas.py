"""What all pictures share."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edge.site.site import Site
from firmware_bridge.errors import StateError

mpl.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False, "axes.formatter.limits": (-5, 8)}
)
PHASE_COLOURS = ("#d1342f", "#1f63c6")
VIEWS = ((0, 1), (0, 2), (1, 2))  # the map and two sections, as pairs of axes
_LABELS = ("east (m)", "north (m)", "depth (m)")


def new_figure(width: float, height: float, title: str) -> Figure:
    """Sizes are in inches."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure


def save(figure: Figure, path: Path) -> Path:
    """Raises StateError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise StateError(f"{path}: {error.strerror}; choose a folder that can be written") from error
    return path


def draw_view(axes: Axes, view: tuple[int, int], site: Site | None) -> None:
    """Make `axes` a map or a section, with the site's receivers, volume and layers."""
    across, up = view
    if site:
        (low, high), position = site.volume_m, site.receivers.position_m
        axes.plot(position[:, across], position[:, up], "v", color="#1b7f4b", markersize=6, label="receivers", zorder=3)
        axes.plot(
            np.array([low, high, high, low, low])[:, across],
            np.array([low, low, high, high, low])[:, up],
            "--",
            color="0.5",
            linewidth=0.8,
            label="volume",
        )
        for top in site.model.top_m if up == 2 else ():
            if min(low[2], position[:, 2].min()) < top < max(high[2], position[:, 2].max()):
                axes.axhline(top, color="0.88", linewidth=0.8, zorder=0)
    axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
    axes.set_aspect("equal", adjustable="datalim")
    axes.yaxis.set_inverted(up == 2)
