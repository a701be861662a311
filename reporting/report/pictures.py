"""The report's pictures, each as a data URL."""

import base64
import io
import threading
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure

from reporting.report.growth import draw_empty_panel, draw_growth
from reporting.report.timeline import Safety, draw_timeline
from reporting.report.views import Scene, draw_views
from reporting.stages.analysis import EventGroup, StageAnalysis
from reporting.units import Style

_WIDTH_IN = 7.4  # fits both A4 and Letter
_VIEWS_HEIGHT_IN = 3.15
_EMPTY_VIEWS_HEIGHT_IN = 0.4
_TIMELINE_HEIGHT_IN = 1.25
_PUMPS_HEIGHT_IN = 0.95
_GROWTH_HEIGHT_IN = 1.6
_IMAGE_DPI = 220  # of the points that are not drawn as vectors
_MATPLOTLIB_SETTINGS: Any = {
    "font.size": 7,
    "text.parse_math": True,  # for the powers of ten; no user's text is drawn
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.5,
    "axes.edgecolor": "0.45",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "grid.color": "0.93",
    "xtick.major.size": 2,
    "ytick.major.size": 2,
    "hatch.linewidth": 0.4,
    "svg.hashsalt": "fracbox",
}
_STAGE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c564b", "#7c3aed", "#a3a300")
_NO_STAGE_COLOUR = "#9ca3af"
_OWN_PERFORATION_COLOUR = "#ef4444"
_OTHER_PERFORATION_COLOUR = "white"
_USED_COLOUR_RANGE = 0.92  # of the colour map, whose end is too pale on white
_LEGEND_COLOURS = 8

_drawing = threading.Lock()  # matplotlib's settings are shared by all threads


class Picture(NamedTuple):
    """One figure of the report."""

    url: str
    events_beyond: int  # the frames of its views


def group_colour(analysis: StageAnalysis, group: EventGroup) -> str:
    """A stage's colour, which differs from its neighbours'."""
    if group.stage is None:
        return _NO_STAGE_COLOUR
    index = next(index for index, other in enumerate(analysis.groups) if other is group)
    return _STAGE_COLOURS[index % len(_STAGE_COLOURS)]


def _colours_by_time(time_ns: np.ndarray) -> np.ndarray:
    """Colours (events, 4) of times that are in order."""
    elapsed_ns = time_ns - time_ns[:1]
    duration_ns = elapsed_ns.max(initial=1)
    return np.asarray(mpl.colormaps["viridis"](_USED_COLOUR_RANGE * elapsed_ns / duration_ns))


def time_colours() -> list[str]:
    """From a stage's first event to its last, for the legend."""
    return [to_hex(colour) for colour in _colours_by_time(np.arange(_LEGEND_COLOURS))]


def _data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=_IMAGE_DPI, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _picture(scene: Scene, safety: Safety, style: Style, is_overview: bool) -> Picture:
    """The views above the timeline; and unless it is the overview of a job, the growth plots below."""
    group = scene.group
    has_positions = group.cloud.has_position.any()
    heights_in = [
        _VIEWS_HEIGHT_IN if has_positions else _EMPTY_VIEWS_HEIGHT_IN,
        _TIMELINE_HEIGHT_IN + (_PUMPS_HEIGHT_IN if len(group.pumps) else 0),
    ]
    if not is_overview:
        heights_in.append(_GROWTH_HEIGHT_IN)
    with _drawing, mpl.rc_context(_MATPLOTLIB_SETTINGS):
        figure = Figure((_WIDTH_IN, sum(heights_in)), layout="constrained")
        rows = figure.subfigures(len(heights_in), squeeze=False, height_ratios=heights_in)[:, 0]
        events_beyond = 0
        if has_positions:
            events_beyond = draw_views(rows[0], scene, with_long_axis=not is_overview)
        else:
            draw_empty_panel(rows[0].subplots(), "no located events")
        draw_timeline(rows[1], group, scene.colours, safety, style)
        if not is_overview:
            draw_growth(rows[2], group, scene.colours, style)
        return Picture(_data_url(figure), events_beyond)


def stage_picture(analysis: StageAnalysis, group: EventGroup, safety: Safety, style: Style) -> Picture:
    """One group's views, timeline and growth plots. Its events are coloured by time.

    Args:
        analysis: of the whole job.
        group: one of its groups.
        safety: the traffic light and the strong motions of the group's time.
        style: the units and the time zone.
    """
    scene = Scene(
        group=group,
        colours=_colours_by_time(group.cloud.time_ns),
        perforations=[
            (analysis.whole.perforations_m, _OTHER_PERFORATION_COLOUR),
            (group.perforations_m, _OWN_PERFORATION_COLOUR),
        ],
        layout=analysis.job.layout,
        heading=analysis.heading(group),
        length=style.units.length,
    )
    return _picture(scene, safety, style, is_overview=False)


def job_picture(analysis: StageAnalysis, safety: Safety, style: Style) -> Picture:
    """The views and the timeline of all stages, with events and perforations coloured by stage.

    The arguments are those of `stage_picture`.
    """
    colours = np.tile(to_rgba(_NO_STAGE_COLOUR), (len(analysis.cloud), 1))
    perforations = [(analysis.whole.perforations_m, _OTHER_PERFORATION_COLOUR)]
    for group in analysis.groups:
        if group.stage:
            colour = group_colour(analysis, group)
            first, end = np.searchsorted(analysis.cloud.time_ns, group.limits_ns)
            colours[first:end] = to_rgba(colour)
            perforations.append((group.perforations_m, colour))
    scene = Scene(
        group=analysis.whole,
        colours=colours,
        perforations=perforations,
        layout=analysis.job.layout,
        heading=analysis.heading(analysis.whole),
        length=style.units.length,
    )
    return _picture(scene, safety, style, is_overview=True)
