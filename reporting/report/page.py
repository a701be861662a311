"""Rendering the report's HTML."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np

from calibration.sitefile.treatment import stage_key
from edge.catalogue.arrays import position, standard_errors
from edge.catalogue.causes import cause_in_words
from edge.catalogue.records import BY_STACK, Event
from edge.service.operator.commands import action_in_words
from edge.site.channels import listed
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import from_iso
from reporting.report.pictures import job_picture, time_colours
from reporting.report.sections import section_of
from reporting.stages.analysis import EventGroup, StageAnalysis
from reporting.stages.magnitudes import FEWEST_COMPLETE
from reporting.stages.shape import FEWEST_LOCATED
from reporting.units import MISSING, Style, Unit

_MOST_LISTED = 40  # rows of a table
_LONGEST_IN_SECONDS_S = 90
_LONGEST_IN_MINUTES_S = 7200


def _chosen_groups(analysis: StageAnalysis, names: Sequence[str]) -> list[EventGroup]:
    """All, if no names are given. Raises FracboxError."""
    by_key = {stage_key(group.name): group for group in analysis.groups}
    for name in names:
        if stage_key(name) not in by_key:
            choices = listed([group.name for group in analysis.groups])
            raise FracboxError(f"no stage is called {name!r}; choose from {choices}")
    keys = set(map(stage_key, names))
    return [group for key, group in by_key.items() if key in keys] or analysis.groups


def _duration(seconds: float) -> str:
    if seconds < _LONGEST_IN_SECONDS_S:
        return f"{seconds:.0f} s"
    if seconds < _LONGEST_IN_MINUTES_S:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def _title(group: EventGroup) -> str:
    is_numbered_stage = group.stage and re.match(r"\d", group.name)
    return f"Stage {group.name}" if is_numbered_stage else group.name


def _coordinates(event: Event) -> list[tuple[float | None, float | None]]:
    """East, north and depth in metres, each with its standard error. None is unknown."""
    values = np.column_stack([position(event), standard_errors(event)])
    return np.where(np.isnan(values), np.array(None), values).tolist()


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"duration": _duration, "ns": from_iso, "title_of": _title, "coordinates": _coordinates}
    environment.filters |= {"cause_in_words": cause_in_words, "action_in_words": action_in_words}
    return environment.get_template("report.html.jinja")


def render_report(analysis: StageAnalysis, style: Style, only: Sequence[str] = ()) -> str:
    """The report's HTML.

    Args:
        analysis: of the job.
        style: the units and the time zone.
        only: the names of the stages to report, with no summary of the job. All, if it is empty.

    Raises:
        FracboxError: if no stage has one of those names.
    """
    job = analysis.job
    groups = _chosen_groups(analysis, only)
    sections = [section_of(analysis, group, style) for group in groups]
    has_stages = analysis.groups[0] is not analysis.whole
    whole = section_of(analysis, analysis.whole, style, with_picture=False) if has_stages else sections[0]
    has_overview = has_stages and not only and len(analysis.cloud) > 0
    reported = sections if only else [whole]
    events = [event for group in groups for event in group.cloud.events]
    picked = [event for event in events if BY_STACK not in event.flags]
    return _template().render(
        job=job,
        warnings=analysis.warnings(),
        sections=sections,
        whole=None if only else whole,
        overview=job_picture(analysis, whole.safety, style) if has_overview else None,
        outside=[event for event in events if "edge" in event.flags],
        rejected=[event for event in job.events if "rejected" in event.flags],
        motions=[motion for section in reported for motion in section.safety.motions],
        in_doubt=[pair for section in reported for pair in section.in_doubt],
        lights=[period for section in reported for period in section.safety.lights],
        models=Counter(event.model_version for event in events if event.model_version),
        stacked_count=len(events) - len(picked),
        picked_count=len(picked),
        locators=sorted({event.locator for event in picked if event.locator}),
        reviewed_count=sum("reviewed" in event.flags for event in events),
        magnitude_type=analysis.cloud.magnitude_type,
        style=style,
        units=style.units,
        unitless=Unit(""),
        missing=MISSING,
        time_colours=time_colours(),
        fewest_located=FEWEST_LOCATED,
        fewest_complete=FEWEST_COMPLETE,
        most_listed=_MOST_LISTED,
        made=style.time(time.time_ns(), "%Y-%m-%d %H:%M"),
        version=version("fracbox"),
    )
