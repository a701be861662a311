"""What all plots share: figures, colours, and the axes of a map or a section."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edge.site.site import Site
from edge.site.stacking import MOST_PICKED_WHOLE
from firmware_bridge.errors import StateError

mpl.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False, "axes.formatter.limits": (-5, 8)}
)
PHASE_COLOURS = ("#d1342f", "#1f63c6")
VIEWS = ((0, 1), (0, 2), (1, 2))  # the map and two sections, as pairs of axes
_LABELS = ("east (m)", "north (m)", "depth (m)")
_AMONG_MANY: dict[str, Any] = {"markersize": 2, "alpha": 0.5, "zorder": 0.5}  # so that events show between receivers
_DEPTH = 2  # its index among the axes


def new_figure(width: float, height: float, title: str) -> Figure:
    """A figure with a title. Its width and height are in inches."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure


def save(figure: Figure, path: Path) -> Path:
    """Save a figure as a picture, and return its path. Raises StateError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise StateError(f"{path}: {error.strerror}; choose a folder that can be written") from error
    return path


def _draw_site(axes: Axes, view: tuple[int, int], site: Site) -> None:
    """Its receivers and search volume, and in a section the tops of the layers among them."""
    x_axis, y_axis = view
    receivers_m = site.receivers.position_m
    style = {"markersize": 6, "zorder": 3} if len(receivers_m) <= MOST_PICKED_WHOLE else _AMONG_MANY
    axes.plot(*receivers_m[:, view].T, "v", color="#1b7f4b", label="receivers", **style)
    outline_x_m = site.volume_m[[0, 1, 1, 0, 0], x_axis]
    outline_y_m = site.volume_m[[0, 0, 1, 1, 0], y_axis]
    axes.plot(outline_x_m, outline_y_m, "--", color="0.5", linewidth=0.8, label="volume")
    if y_axis != _DEPTH:
        return
    depths_m = np.append(receivers_m[:, _DEPTH], site.volume_m[:, _DEPTH])
    for top_m in site.model.top_m:
        if depths_m.min() < top_m < depths_m.max():
            axes.axhline(top_m, color="0.88", linewidth=0.8, zorder=0)


def draw_view(axes: Axes, view: tuple[int, int], site: Site | None) -> None:
    """Make a panel a map or a section, with one scale on both axes.

    Args:
        axes: the panel.
        view: one of `VIEWS`.
        site: if given, its receivers, search volume and layers are drawn.
    """
    x_axis, y_axis = view
    if site:
        _draw_site(axes, view, site)
    axes.set(xlabel=_LABELS[x_axis], ylabel=_LABELS[y_axis])
    axes.set_aspect("equal", adjustable="datalim")
    axes.yaxis.set_inverted(y_axis == _DEPTH)
