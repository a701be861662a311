"""The report's pictures, each as an address that holds it."""

import base64
import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from edge.catalogue.rows import Row
from reporting.report.curves import draw_growth, draw_timeline, say_instead
from reporting.report.views import Scene, draw_views
from reporting.stages.record import Spell
from reporting.stages.study import Part, Study
from reporting.units import Style

_WIDTH_IN = 7.4
_VIEWS_IN, _TIMELINE_IN, _PUMPS_IN, _GROWTH_IN = 3.15, 1.25, 0.95, 1.6
_STYLE: Any = {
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
_drawing = threading.Lock()  # matplotlib's settings are shared by all threads


class Plate(NamedTuple):
    """A picture, and how many events lie beyond the frames of its views."""

    address: str
    beyond: int


def part_colour(study: Study, part: Part) -> str:
    """Neighbouring stages differ."""
    index = next(index for index, its in enumerate(study.parts) if its is part)
    return _STAGE_COLOURS[index % len(_STAGE_COLOURS)] if part.stage else _NO_STAGE_COLOUR


def time_colours(count: int = 8) -> list[str]:
    """From a stage's first event to its last, for the legend."""
    return [to_hex(colour) for colour in _by_time(np.arange(count))]


def _by_time(time_ns: np.ndarray) -> np.ndarray:
    since = time_ns - time_ns[:1]
    return np.asarray(mpl.colormaps["viridis"](0.92 * since / max(since.max(initial=1), 1)))


@contextmanager
def _figure(heights_in: Sequence[float]) -> Iterator[Figure]:
    with _drawing, mpl.rc_context(_STYLE):
        yield Figure((_WIDTH_IN, sum(heights_in)), layout="constrained")


def _address(figure: Figure) -> str:
    figure.savefig(picture := io.BytesIO(), format="svg", dpi=220, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _plate(
    study: Study, scene: Scene, lights: Sequence[Spell], motions: Sequence[Row], style: Style, whole: bool
) -> Plate:
    part, located = scene.part, np.isfinite(scene.part.cloud.place_m).all(axis=1).any()
    heights_in = [_VIEWS_IN if located else 0.4, _TIMELINE_IN + _PUMPS_IN * bool(len(part.pumps))]
    heights_in += [] if whole else [_GROWTH_IN]
    with _figure(heights_in) as figure:
        rows, beyond = figure.subfigures(len(heights_in), squeeze=False, height_ratios=heights_in)[:, 0], 0
        if located:
            beyond = draw_views(rows[0], scene, long_axis=not whole)
        else:
            say_instead(rows[0].subplots(), "no located events")
        draw_timeline(rows[1], part, scene.colours, lights, motions, study.dossier.thresholds, style)
        if not whole:
            draw_growth(rows[2], part, scene.colours, style)
        return Plate(_address(figure), beyond)


def stage_plate(study: Study, part: Part, lights: Sequence[Spell], motions: Sequence[Row], style: Style) -> Plate:
    """One part's views, timeline and growth. Its events are coloured by time."""
    others = [(study.whole.perforations_m, "white"), (part.perforations_m, "#ef4444")]
    scene = Scene(
        part, _by_time(part.cloud.time_ns), others, study.dossier.layout, study.heading(part), style.units.length
    )
    return _plate(study, scene, lights, motions, style, whole=False)


def job_plate(study: Study, lights: Sequence[Spell], motions: Sequence[Row], style: Style) -> Plate:
    """The views and the timeline of all stages. Events and perforations are coloured by stage."""
    colours = np.tile(mpl.colors.to_rgba(_NO_STAGE_COLOUR), (len(study.cloud), 1))
    perforations = [(study.whole.perforations_m, "white")]
    for part in (part for part in study.parts if part.stage):
        colours[slice(*np.searchsorted(study.cloud.time_ns, part.limits_ns))] = mpl.colors.to_rgba(
            part_colour(study, part)
        )
        perforations.append((part.perforations_m, part_colour(study, part)))
    scene = Scene(
        study.whole, colours, perforations, study.dossier.layout, study.heading(study.whole), style.units.length
    )
    return _plate(study, scene, lights, motions, style, whole=True)
