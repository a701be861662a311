"""What all plots share: figures, colours, and the axes of a map or a section."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from edge.site.site import Site
from edge.site.stacking import MOST_PICKED_WHOLE
from firmware_bridge.errors import StateError

mpl.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False, "axes.formatter.limits": (-5, 8)}
)
PHASE_COLOURS = ("#d1342f", "#1f63c6")
VIEWS = ((0, 1), (0, 2), (1, 2))  # the map and two sections, as pairs of axes
_LABELS = ("east (m)", "north (m)", "depth (m)")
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


def _draw_site(axes: Axes, view: tuple[int, int], site: Site, is_of_events: bool) -> None:
    """Its receivers and search volume, and in a section the tops of the layers among them."""
    x_axis, y_axis = view
    receivers_m = site.receivers.position_m
    is_large = len(receivers_m) > MOST_PICKED_WHOLE
    marks = Line2D(*receivers_m[:, view].T, marker="v", linestyle="", color="#1b7f4b", label="receivers", zorder=3)
    depths_m = site.volume_m[:, _DEPTH]
    if is_large:
        marks.set(markersize=2, alpha=0.5, zorder=0.5)
    if is_large and is_of_events:
        axes.add_artist(marks)  # which leaves the frame as it is
    else:
        axes.add_line(marks)
        depths_m = np.append(receivers_m[:, _DEPTH], depths_m)
    outline_x_m = site.volume_m[[0, 1, 1, 0, 0], x_axis]
    outline_y_m = site.volume_m[[0, 0, 1, 1, 0], y_axis]
    axes.plot(outline_x_m, outline_y_m, "--", color="0.5", linewidth=0.8, label="volume")
    if y_axis != _DEPTH:
        return
    for top_m in site.model.top_m:
        if depths_m.min() < top_m < depths_m.max():
            axes.axhline(top_m, color="0.88", linewidth=0.8, zorder=0)


def draw_view(axes: Axes, view: tuple[int, int], site: Site | None, is_of_events: bool = False) -> None:
    """Make a panel a map or a section, with one scale on both axes.

    Args:
        axes: the panel.
        view: one of `VIEWS`.
        site: if given, its receivers, search volume and layers are drawn.
        is_of_events: whether the frame may leave out a large array, which would shrink the events to a spot.
    """
    x_axis, y_axis = view
    if site:
        _draw_site(axes, view, site, is_of_events)
    axes.set(xlabel=_LABELS[x_axis], ylabel=_LABELS[y_axis])
    axes.set_aspect("equal", adjustable="datalim")
    axes.yaxis.set_inverted(y_axis == _DEPTH)
